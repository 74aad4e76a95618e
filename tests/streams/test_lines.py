import numpy as np
import pytest

from mtwatch.kernels.spectra import BANDS
from mtwatch.model.corrections import describe
from mtwatch.model.samples import EX, HX, HY
from mtwatch.simulator import Earth, simulate, simulate_field
from mtwatch.streams.corrections import summarise
from tests.support.fields import packet, sound
from tests.support.pipelines import (
    assert_same_windows,
    config_of,
    excess_db,
    run_pipeline,
    tapered,
)

SAMPLES = 256 * 192


def survey_at(rate_hz, sites="A", samples=SAMPLES, **options):
    return simulate_field(sites, samples / rate_hz, rate_hz=rate_hz, first=0, **options)


def lines_of(pipeline):
    return summarise([pipeline]).get("lines", [])


@pytest.mark.parametrize(
    ("rate_hz", "line_hz", "size", "options"),
    [
        (1, 1 / 17.3, 10, {"channels": ["hy", "ex"]}),
        (1, 1 / 140, 1, {"channels": ["ey"]}),
        (10, 1.37, 30, {"harmonics": (1, 0.3, 0.1), "wander": 2e-3}),
        (128, 16.7, 30, {"wander": 1e-3, "load_swing": 0.7}),
        (128, 23.4, 10, {"wander": 0.004}),
        (150, 9.1, 100, {"span": (11_000, SAMPLES)}),
        (512, 47.3, 100, {"harmonics": (1, 0, 0.3, 0, 0.1, 0, 0.1), "wander": 3e-4}),
        (2048, 16.7, 10, {}),
    ],
)
def test_a_line_is_removed_and_named(rate_hz, line_hz, size, options):
    survey = survey_at(rate_hz, seed=1)
    survey.add_line("A", line_hz, size, **options)
    clean = run_pipeline(survey, clean=True)[0]
    kept = run_pipeline(survey, config=config_of(survey, despike={"notch_lines": False}))[0]
    notched = run_pipeline(survey)[0]
    assert excess_db(kept, clean) > 15
    assert excess_db(notched, clean) < 5  # what is left of a notched band is raised by 3 dB
    strongest = max(lines_of(notched), key=lambda line: line["prominence_db"])
    assert strongest["fundamental_hz"] == pytest.approx(line_hz, rel=0.02)
    assert set(strongest["channels"]) >= set(options.get("channels", ["hx", "ey"]))


def test_the_impedance_beside_a_line_is_right():
    earth = Earth.half_space(100)
    survey = simulate({"A": earth}, SAMPLES, noise=0.01)
    survey.add_line("A", 1 / 27.1, 10, channels=["hx", "ey"])
    sounding = sound([packet("A", survey.values["A"])], {"A": {}}, longest_period_s=100)
    truth = earth.impedance(sounding.period_s)
    errors = np.linalg.norm(sounding.z - truth, axis=(1, 2)) / np.linalg.norm(truth, axis=(1, 2))
    assert errors.max() < 0.02


def test_a_site_s_notches_do_not_show_in_its_response_to_another():
    survey = simulate("A", SAMPLES, first=0)
    survey.add_line("A", 1 / 11, 300, wander=1e-3)
    notched, clean = (run_pipeline(survey, clean=each)[0] for each in (False, True))
    for level in range(4):
        for band in BANDS:
            own, other = (tapered(p.buffers[level].windows, band)[HX] for p in (notched, clean))
            assert abs(np.vdot(other, own) / np.vdot(other, other) - 1) < 0.05


def test_aliases_of_the_mains_are_named_as_such():
    survey = survey_at(256)
    survey.add_line("A", 60.3, 100, harmonics=(1, 0, 0.3, 0, 0.1))
    pipeline = run_pipeline(survey)[0]
    found = {(line["source"], line["harmonic"], line["aliased"]) for line in lines_of(pipeline)}
    assert found == {("mains", 1, False), ("mains", 3, True), ("mains", 5, True)}
    (sentence,) = describe(summarise([pipeline]))
    assert "mains at 60.3 Hz, aliased to 45.5, 75.1 Hz" in sentence


@pytest.mark.parametrize("rate_hz", [1, 64, 1024])
def test_resonances_lightning_and_pulsations_are_no_lines(rate_hz):
    survey = survey_at(rate_hz, seed=2, active=[(20_000, 24_000)])
    age = np.arange(-600, 600)
    packet_of_waves = np.exp(-((age / 130) ** 2)) * np.sin(2 * np.pi * age / 27)
    for first in range(3000, SAMPLES - 1200, 5000):
        for row in (HY, EX):
            values = survey.values["A"][row]
            values[first : first + 1200] += 30 * np.diff(values).std() * packet_of_waves
    assert lines_of(run_pipeline(survey)[0]) == []


def test_a_notch_is_lifted_when_its_line_has_gone_and_leaves_no_step():
    survey = simulate("A", 2 * SAMPLES, first=0)
    age = np.arange(8000)
    survey.values["A"][HX, 5000:13_000] += 3 * np.sin(np.pi * age / 8000) ** 0.5 * np.sin(0.7 * age)
    config = config_of(survey, despike={"mode": "off"})
    notched, clean = (run_pipeline(survey, config=config, clean=each)[0] for each in (False, True))
    assert len(lines_of(notched)) == 1
    late, slow = (
        [p.buffers[level].windows.coefficients for p in (notched, clean)] for level in (0, 7)
    )
    np.testing.assert_array_equal(late[0][-100:], late[1][-100:])
    assert np.nanmax(np.abs(slow[0] - slow[1])) < 0.1 * np.nanmean(np.abs(slow[1][:, HX]))


@pytest.mark.parametrize(("rate_hz", "seed"), [(1, 0), (10, 1), (256, 2)])
def test_cuts_and_restarts_change_no_bit(rate_hz, seed):
    survey, rng = survey_at(rate_hz, samples=200 * 192, seed=seed), np.random.default_rng(seed)
    survey.add_line("A", 0.195 * rate_hz, 100, harmonics=(1, 0.1, 0.1), wander=0.004)
    survey.add_line("A", 0.011 * rate_hz, 3, span=(4000, 30_000))
    for first, length in ((9000, 30), (15_000, 300), (21_000, 2500)):
        survey.add_gap("A", first, first + length)
    survey.add_gap("A", 30_000, 33_000, ["ex"])
    whole, cut = (run_pipeline(survey, cuts=cuts)[0] for cuts in ((), rng.integers(0, 200, 60)))
    assert len(lines_of(whole)) >= 3
    assert lines_of(whole) == lines_of(cut)
    assert_same_windows(whole, cut)
