"""Error bars cover the truth, and the response of the noise is never given as the earth's."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mtwatch.estimation import grading
from mtwatch.estimation.rotation import rotate
from mtwatch.simulator import simulate
from tests.support.recordings import coverage, cut, estimate, misfit, record, scores

SAMPLES = 32768


def grades(sounding, output="ex"):
    return [sounding.response(period_s, output).grade for period_s in sounding.period_s]


def add_inductive_noise(survey, strength, share=1.0, periods=(0, np.inf)):
    """Correlated noise with the phase of a half-space, which nothing marks as near-field."""
    survey.add_near_field("A", strength, share=share)
    noise, cycles = survey.values["A"] - survey.clean["A"], np.fft.rfftfreq(survey.samples)
    spectrum = np.fft.rfft(noise) * (cycles * periods[0] < 1) * (cycles > 1 / periods[1])
    spectrum[3:] *= np.sqrt(16j * cycles)
    survey.values["A"] = survey.clean["A"] + np.fft.irfft(spectrum)


@pytest.mark.parametrize(
    ("sites", "noise", "settings"),
    [("A", 0.04, {}), ("AB", 0.1, {}), ("AB", 0.5, {}), ("AB", 0.1, {"selection": "paper"})],
)
def test_coverage(sites, noise, settings):
    surveys = (simulate(sites, 16384, seed=seed, noise=noise) for seed in range(6))
    found = [scores(survey, estimate(survey, **settings)) for survey in surveys]
    assert 0.91 < coverage(found) < 0.995


@pytest.mark.parametrize("sites", ["A", "AB"])
def test_short_spans_are_covered_too_in_quiet_and_in_noise(sites):
    survey = simulate(sites, 20 * 3600, seed=1, noise=0.05)
    survey.add_near_field("A", 3, share=0.4)
    recordings = record(survey, 4)
    spans = (cut(survey, recordings, n, n + 3600) for n in range(0, survey.samples, 3600))
    found = np.array([scores(survey, estimate(survey, span)) for span in spans])
    assert coverage(found) > 0.91 and np.nanmax(found) < 4.5


def test_errors_do_not_depend_on_units():
    survey = simulate("AB", 8192, seed=2)
    survey.add_near_field("A", 2)
    field = estimate(survey, record(survey, 3))
    for values in survey.values.values():
        values *= np.array([1e-9] * 3 + [1e-6] * 2)[:, None]
    si = estimate(survey, record(survey, 3))
    assert_allclose(si.z, 1e3 * field.z, rtol=1e-3)
    assert_allclose(si.z_err, 1e3 * field.z_err, rtol=1e-2)


def test_replaced_samples_widen_the_errors():
    survey = simulate("A", 8192, seed=3)
    (whole,) = record(survey, 3)
    levels = {k: replace(w, replaced=w.replaced + 0.3) for k, w in whole.levels.items()}
    patched = estimate(survey, [replace(whole, levels=levels)])
    assert np.all(patched.z_err > 1.1 * estimate(survey, [whole]).z_err)
    assert patched.responses[0].replaced_share == pytest.approx(0.3)


def test_noise_that_two_outputs_share_correlates_their_errors():
    survey = simulate("A", 8192, seed=4, noise=0.01)
    survey.add_noise("A", ["ex"], 0.3)
    survey.values["A"][4] -= survey.values["A"][3] - survey.clean["A"][3]
    sounding = estimate(survey, record(survey, 2))
    assert_allclose(sounding.responses[0].correlation, [1, -1, 0], atol=0.15)
    assert np.linalg.eigvalsh(sounding.covariance()).min() > 0


@pytest.mark.parametrize("channels", [("hx", "hy"), ("hx",)])
def test_the_bias_of_noisy_inputs_is_within_a_single_sites_errors(channels):
    survey = simulate("A", SAMPLES, seed=5)
    survey.add_noise("A", channels, 0.5)
    sounding = estimate(survey, record(survey, 3))
    assert misfit(survey, sounding) > 0.015 and scores(survey, sounding).max() < 2.3


def test_a_tenth_of_quiet_time_is_enough_beside_a_source_close_by():
    survey = simulate("A", SAMPLES, seed=6)
    survey.add_near_field("A", 5, share=0.9)
    recordings = record(survey, 7)
    assert misfit(survey, estimate(survey, recordings, longest_period_s=50)) < 0.015
    assert np.nanmax(scores(survey, estimate(survey, recordings))) < 3


def test_two_responses_that_could_each_be_an_earth_are_not_trusted():
    survey = simulate("A", SAMPLES, seed=6)
    add_inductive_noise(survey, 5, share=0.9)
    sounding = estimate(survey, record(survey, 7))
    assert set(grades(sounding)) == {"untrustworthy"}
    assert sounding.responses[0].reason.startswith(grading.AMBIGUOUS)


@pytest.mark.parametrize("direction_deg", [None, 50])
def test_a_near_field_that_never_stops_is_untrustworthy(direction_deg):
    survey = simulate("A", SAMPLES, seed=7)
    survey.add_near_field("A", 8, direction_deg=direction_deg)
    sounding = estimate(survey)
    assert {row.grade for row in sounding.responses} == {"untrustworthy"}
    assert scores(survey, sounding).max() < 1.7


def test_a_remote_that_shares_the_noise_does_not_vouch_for_it():
    survey = simulate("AB", SAMPLES, seed=8)
    survey.add_near_field("A", 8)
    survey.values["B"] += survey.values["A"] - survey.clean["A"]
    sounding = estimate(survey, record(survey, 4))
    assert {*grades(sounding), *grades(sounding, "hz")} == {"untrustworthy"}


def test_noise_in_one_band_breaks_from_its_neighbours():
    survey = simulate("A", SAMPLES, seed=9)
    add_inductive_noise(survey, 10, periods=(30, 34))
    sounding = estimate(survey)
    assert sounding.response(32.0, "ex").reason.startswith(grading.BREAK)
    assert grades(sounding)[:4] == ["good"] * 4 and scores(survey, sounding).max() < 3


def test_history_exposes_noise_that_looks_like_an_earth_but_lets_a_change_of_gain_pass():
    survey = simulate("A", 8192, seed=10)
    past = estimate(survey, record(survey, 3)).responses
    history = {(r.period_s, r.output): grading.Memory(r.value, r.residual_power) for r in past}
    survey.values["A"][3:] *= 4
    assert set(grades(estimate(survey, record(survey, 3), history=history))) == {"good"}
    survey.values["A"] = survey.clean["A"].copy()
    add_inductive_noise(survey, 10)
    recordings = record(survey, 3)
    assert "untrustworthy" not in grades(estimate(survey, recordings))
    assert set(grades(estimate(survey, recordings, history=history))) == {"untrustworthy"}


def test_grades_follow_the_relative_error():
    value = np.array([3, 4j])
    found = [grading.grade("ex", value, np.diag([error**2, 0j])) for error in (0.1, 0.4, 0.6)]
    assert found == ["good", "fair", "poor"]
    assert grading.grade("hz", 1e-6 * value, np.diag([1e-5, 0j])) == "good"


def test_one_input_that_noise_swamps_is_allowed_for():
    survey = simulate("A", 8192, seed=11)
    survey.add_noise("A", ["hx"], 4)
    sounding = estimate(survey, record(survey, 2))
    assert set(grades(sounding, "ey")) <= {"untrustworthy", "unavailable"}
    assert np.nanmax(scores(survey, sounding)[:, :2]) < 2


def test_noise_in_b_widens_the_error_of_amplitude_and_hardly_that_of_phase():
    survey = simulate("A", SAMPLES, seed=12)
    survey.add_noise("A", ("hx", "hy"), 2.5)
    sounding = estimate(survey, record(survey, 2))
    z, whole, of_phase = (a[:, 0, 1] for a in (sounding.z, sounding.z_err, sounding.z_phase_err))
    truth = survey.earths["A"].impedance(sounding.period_s)[:, 0, 1]
    assert np.all(of_phase < 0.5 * whole) and np.all(of_phase < 0.15 * np.abs(z))
    assert np.all(np.abs(np.angle(z / truth)) < 2 * of_phase / np.abs(z))
    turned = rotate(sounding, 90)
    assert_allclose(turned.z_phase_err[:, 1, 0], of_phase)


def test_a_spoilt_band_widens_no_band_but_the_next():
    survey = simulate("A", SAMPLES, seed=13, noise=0.15)
    clean = estimate(survey)
    add_inductive_noise(survey, 10, periods=(30, 34))
    spoilt = estimate(survey)
    far = (spoilt.period_s < 20) | (spoilt.period_s > 50)
    assert spoilt.grade(32.0) == "untrustworthy"
    assert np.all(spoilt.z_err[far] < 1.3 * clean.z_err[far])


def test_a_dipole_that_records_only_noise_has_no_value():
    survey = simulate("AB", 8192, seed=14)
    survey.values["A"][3] = simulate("A", 8192, seed=15).values["A"][3]
    for sites in (1, 2):
        sounding = estimate(survey, record(survey, 3)[:sites])
        assert set(grades(sounding)) == {"unavailable"} and set(grades(sounding, "ey")) == {"good"}
        assert sounding.response(4.0, "ex").reason.startswith(grading.INCOHERENT)


def test_the_longest_periods_come_from_a_few_windows_and_are_covered():
    found = []
    for seed in range(20):
        survey = simulate("A", 1500, seed=seed, noise=0.05)
        sounding = estimate(survey, record(survey, 5))
        assert [row.counts.events < 8 and row.grade for row in sounding.responses[-6:]] == [
            "poor"
        ] * 6
        found.append(scores(survey, sounding)[-2:, :2])
    assert coverage(found) > 0.93 and misfit(survey, sounding) < 0.05
