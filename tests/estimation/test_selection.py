"""Selection favours signal, and a minority prevails only on physical evidence."""

import numpy as np
import pytest

from mtwatch.simulator import simulate, simulate_field
from tests.support.disturbances import disturbed_survey, trusted_but_wrong
from tests.support.recordings import bounded, coverage, estimate, misfit, record, scores

SAMPLES = 32768
MAGNETIC = ("hx", "hy")


@pytest.mark.parametrize("seed", [*range(40), 242])
def test_no_trusted_row_is_far_outside_its_errors_whatever_disturbs_part_of_a_record(seed):
    survey, disturbances = disturbed_survey(seed)
    recordings = record(survey, 6)
    sounding = estimate(survey, bounded(recordings, 512) if seed % 2 else recordings)
    wrong = [(row.period_s, row.output) for row in trusted_but_wrong(survey, sounding)]
    assert not wrong, disturbances
    assert any(row.grade in ("good", "fair") for row in sounding.responses)


@pytest.mark.parametrize(
    ("sites", "rate_hz", "channel", "gain", "span"),
    [
        ("A", 1, "ey", 0.2, (0, 4000)),
        ("AB", 16, "ex", 0.5, (27_000, SAMPLES)),
        ("A", 128, "ex", 4.0, (9000, 13_000)),
        ("AB", 1, "ey", 0.05, (15_000, 22_000)),
    ],
)
def test_a_change_of_gain_is_no_evidence(sites, rate_hz, channel, gain, span):
    survey = simulate(sites, SAMPLES, rate_hz=rate_hz, seed=1, noise=0.05, storm=span)
    survey.fail_electrode("A", channel, span, gain=gain)
    sounding = estimate(survey, record(survey, 4))
    assert misfit(survey, sounding) < 0.01 and not trusted_but_wrong(survey, sounding)


def test_a_lull_that_leaves_only_a_weak_source_is_no_evidence():
    survey = simulate("A", SAMPLES, rate_hz=4, seed=2, noise=0.005)
    source = simulate("A", SAMPLES, rate_hz=4, seed=3, noise=0.0)
    change = np.diff(survey.values["A"], prepend=survey.values["A"][:, :1])
    change[:, 5000:9000] *= 0.05
    survey.values["A"] = change.cumsum(axis=1) + 0.15 * source.values["A"]
    sounding = estimate(survey, record(survey, 4))
    assert misfit(survey, sounding) < 0.04 and not trusted_but_wrong(survey, sounding)


@pytest.mark.parametrize("capacity", [512, 8192])
def test_active_hours_carry_a_lone_site_whose_field_is_mostly_under_its_noise(capacity):
    survey = simulate("A", 2 * SAMPLES, rate_hz=2, seed=4, noise=0.02)
    activity = np.where(np.arange(survey.samples) % 9000 < 1200, 10.0, 0.3)
    survey.values["A"] = (
        np.diff(survey.values["A"], prepend=survey.values["A"][:, :1]) * activity
    ).cumsum(axis=1)
    survey.add_noise("A", MAGNETIC, 1.0)
    recordings = record(survey, 3)
    sounding = estimate(survey, bounded(recordings, capacity))
    assert misfit(survey, sounding) < 0.03 and coverage(scores(survey, sounding)) > 0.85
    assert misfit(survey, estimate(survey, recordings, selection="paper")) > 0.5


def test_strokes_of_lightning_carry_a_lone_site():
    survey = simulate_field("A", 1000, rate_hz=128, seed=5, strokes_per_s=0.3, noise=30)
    recordings = record(survey, 2)
    plain = misfit(survey, estimate(survey, recordings, selection="off"))
    sounding = estimate(survey, recordings)
    assert misfit(survey, sounding) < 0.3 * plain and not trusted_but_wrong(survey, sounding)


def test_steady_noise_in_b_gains_no_false_certainty_from_chance_strong_events():
    survey = simulate_field("A", 3600, rate_hz=16, seed=6, strokes_per_s=1000, noise=3)
    sounding = estimate(survey, record(survey, 5))
    assert misfit(survey, sounding) > 0.1 and np.nanmax(scores(survey, sounding)[:, :2]) < 2.5


@pytest.mark.parametrize("direction_deg", [None, 20])
def test_quiet_nights_carry_periods_whose_windows_only_just_fit_into_them(direction_deg):
    survey = simulate("A", 4 * SAMPLES, seed=7, noise=0.03)
    days = [(first + 1500, first + 8192) for first in range(0, survey.samples, 8192)]
    survey.add_near_field("A", 20, days, direction_deg=direction_deg)
    sounding = estimate(survey, record(survey, 5))
    assert misfit(survey, sounding) < 0.03 and not trusted_but_wrong(survey, sounding)
    assert np.nanmax(scores(survey, sounding)) < 4
