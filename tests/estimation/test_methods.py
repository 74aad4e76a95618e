"""Each method against the simpler one, in the case that it is for."""

from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mtwatch.simulator import Earth, simulate
from tests.support.recordings import coverage, cut, estimate, misfit, record, scores

SAMPLES = 32768
MAGNETIC = ("hx", "hy")


def rows(sounding, output="ex"):
    return [sounding.response(period_s, output) for period_s in sounding.period_s]


@pytest.mark.parametrize("rate_hz", [Fraction(1, 10), 1, 150])
def test_a_half_space_at_every_level(rate_hz):
    survey = simulate({"A": Earth.half_space(100)}, SAMPLES, rate_hz=rate_hz, noise=0.001)
    sounding = estimate(survey, record(survey, levels=7))
    assert len(sounding.period_s) == 14
    z = sounding.z[:, [0, 1], [1, 0]]
    assert_allclose(0.2 * sounding.period_s[:, None] * np.abs(z) ** 2, 100, rtol=0.003)
    assert_allclose(np.angle(z, deg=True), np.tile([45, -135], (14, 1)), atol=0.1)


def test_the_robust_stack_withstands_bursts():
    survey = simulate("A", SAMPLES, rate_hz=8, seed=1)
    survey.add_spikes("A", 20, channels=("ex", "ey"))
    assert misfit(survey, estimate(survey, record(survey, 3), selection="off")) < 0.003


def test_distance_removes_a_cluster_that_misleads_the_stack():
    survey = simulate("A", SAMPLES, rate_hz=32, seed=2, noise=0.02)
    survey.add_near_field("A", 4, share=0.3)
    recordings = record(survey, 3)
    selected = estimate(survey, recordings, selection="paper", polarisation=False)
    assert misfit(survey, selected) < 0.01
    assert misfit(survey, estimate(survey, recordings, selection="off")) > 0.3
    assert 0.25 < rows(selected)[0].counts.distance / rows(selected)[0].counts.events < 0.45


def test_polarisation_removes_a_majority_that_misleads_distance():
    survey = simulate("A", SAMPLES, rate_hz=128, seed=3, noise=0.02)
    survey.add_near_field("A", 40, share=0.7, direction_deg=-35.5)
    recordings = record(survey, 2)
    selected = estimate(survey, recordings, selection="paper")
    assert misfit(survey, selected) < 0.02
    assert misfit(survey, estimate(survey, recordings, selection="paper", polarisation=False)) > 0.3
    assert rows(selected)[0].counts.polarisation > 0.6 * rows(selected)[0].counts.events


def test_an_upper_coherence_bound_removes_coherent_noise():
    survey = simulate("A", SAMPLES, seed=4, noise=0.5)
    survey.add_near_field("A", 100, share=0.3, direction_deg=20)
    recordings = record(survey, 1)
    # A source in this direction puts next to nothing into ex.
    upper, lower = (
        rows(estimate(survey, recordings, **{bound: 0.98}), "ey")[0].counts
        for bound in ("coherence_max", "coherence_min")
    )
    assert upper.coherence / upper.events == pytest.approx(0.3, abs=0.04)
    assert upper.coherence + lower.coherence == lower.events


def test_intervals_found_at_short_periods_protect_the_long_ones():
    survey = simulate("A", 2 * SAMPLES, rate_hz=Fraction(1, 2), seed=5, noise=0.05)
    survey.add_near_field("A", 5, share=0.7)
    recordings = record(survey)
    adaptive = estimate(survey, recordings)
    assert misfit(survey, adaptive) < 0.02
    assert misfit(survey, estimate(survey, recordings, selection="paper")) > 0.5
    assert rows(adaptive)[-1].counts.spell > 0.6 * rows(adaptive)[-1].counts.events


def test_quiet_data_loses_next_to_nothing():
    survey = simulate("AB", SAMPLES, seed=6, storm=(9000, 13000))
    counts = [row.counts for row in estimate(survey).responses]
    assert sum(each.used for each in counts) > 0.99 * sum(each.events for each in counts)


def test_a_remote_removes_the_bias_of_noisy_inputs():
    survey = simulate("AB", SAMPLES, rate_hz=4, seed=7)
    survey.add_noise("A", MAGNETIC, 0.8)
    recordings = record(survey, 4)
    single, remote, auto = (
        misfit(survey, estimate(survey, recordings, m)) for m in ("ss", "rr", "auto")
    )
    assert auto < remote < 0.04 and single > 0.1


@pytest.fixture(scope="module")
def railway():
    survey = simulate("ABC", SAMPLES, rate_hz=20, seed=8, noise=0.05)
    survey.add_near_field("A", 2, impulsive=True)
    return survey, record(survey, 5)


@pytest.mark.parametrize(
    ("method", "sites", "remotes"),
    [
        ("auto", 3, ("B",)),
        ("sns-ls-ls", 2, ("B",)),
        ("sns-rr-ls", 3, ("B", "C")),
        ("sns-rr-rr", 3, ("B", "C")),
        ("sns-rr-ls", 2, ("B", "B:electric")),
        ("sns-rr-rr", 2, ("B", "B:electric")),
    ],
)
def test_separation_beats_remote_reference_in_noise_that_never_stops(
    railway, method, sites, remotes
):
    survey, recordings = railway
    sounding = estimate(survey, recordings[:sites], method)
    assert misfit(survey, sounding) < 0.6 * misfit(survey, estimate(survey, recordings, "rr"))
    assert np.max(scores(survey, sounding)) < 3.5
    for row in rows(sounding):
        assert (row.method, row.remotes) == (method.replace("auto", "sns-ls-ls"), remotes)
        assert row.noise.near_field and row.noise.noise_coherence > row.noise.signal_coherence
        assert_allclose(row.noise.value, survey.near_field_impedance("A")[0], rtol=0.05)


def test_a_second_reference_removes_the_bias_that_a_noisy_remote_gives_the_noises_response():
    survey = simulate("ABC", SAMPLES, seed=9)
    survey.add_near_field("A", 1)
    for remote in "BC":
        survey.add_noise(remote, MAGNETIC, 0.7)
    recordings, truth = record(survey, 2), survey.near_field_impedance("A")[0]
    plain, referenced = (
        np.linalg.norm(
            [row.noise.value - truth for row in rows(estimate(survey, recordings, method))]
        )
        for method in ("sns-ls-ls", "sns-rr-rr")
    )
    assert referenced < 0.3 * plain


def test_separation_holds_with_the_remotes_clock_a_sample_out():
    survey = simulate("AB", SAMPLES, seed=8, noise=0.05)
    survey.add_near_field("A", 2, impulsive=True)
    survey.values["B"] = np.roll(survey.values["B"], 1, axis=1)
    recordings = record(survey, 5)
    separated, plain = (misfit(survey, estimate(survey, recordings, m)) for m in ("auto", "rr"))
    assert separated < 0.6 * plain


def test_incoherent_noise_is_not_called_a_dipole():
    survey = simulate("AB", SAMPLES, seed=10)
    survey.add_noise("A", ("hx", "hy", "ex", "ey"), 0.5)
    assert not any(row.noise.near_field for row in rows(estimate(survey, method="sns-ls-ls")))


def test_the_inter_station_tensor():
    survey = simulate("AB", SAMPLES, seed=11)
    sounding = estimate(survey)
    local, remote = (survey.earths[site].magnetic(sounding.period_s) for site in "AB")
    error = np.abs(sounding.values(*MAGNETIC) - local @ np.linalg.inv(remote))
    assert error.max() < 0.02 and coverage(error / sounding.errors(*MAGNETIC)) > 0.88


def test_a_site_as_its_own_remote_gives_the_single_site_result():
    survey = simulate("A", SAMPLES, seed=12)
    (local,) = record(survey, 4)
    single = estimate(survey, [local], "ss")
    for method in ("rr", "auto"):
        assert_allclose(estimate(survey, [local, local], method).z, single.z, rtol=1e-6)
    separated = estimate(survey, [local, local], "sns-ls-ls")
    assert np.all(np.abs(separated.z - single.z) < single.z_err)


def test_a_useless_remote_is_passed_over_and_one_without_electric_channels_serves():
    survey = simulate("ABC", SAMPLES, seed=13)
    survey.values["B"] = simulate("B", SAMPLES, seed=99).values["B"]
    survey.add_gap("C", 0, SAMPLES, ("hz", "ex", "ey"))
    recordings = record(survey, 4)
    assert {row.remotes for row in estimate(survey, recordings).responses} == {("C",)}
    for row in rows(estimate(survey, recordings[:2])):
        assert (row.method, row.reason) == ("ss", "no remote follows the local field")
    forced = rows(estimate(survey, recordings[:2], "rr"))
    assert {row.grade for row in forced} == {"unavailable"}
    assert forced[0].reason.startswith("the remote explains no more")
    lacking = rows(estimate(survey, recordings[::2], "sns-rr-rr"))[0]
    assert not lacking.available and "needs a second remote" in lacking.reason


def test_a_remote_that_falls_silent_changes_the_method_but_not_the_earth():
    survey = simulate("AB", 3 * 8192, seed=14, noise=0.1)
    survey.add_gap("B", 8192, 2 * 8192)
    recordings = record(survey, 4)
    whole = rows(estimate(survey, recordings))[0]
    assert whole.method == "rr" and whole.counts.events == pytest.approx(2 * 8192 / 64, abs=3)
    before, during = (estimate(survey, cut(survey, recordings, n, n + 8192)) for n in (0, 8192))
    assert {row.method for row in rows(before)} == {"rr"}
    assert {row.method for row in rows(during)} == {"ss"}
    assert np.max(np.abs(before.z - during.z) / np.hypot(before.z_err, during.z_err)) < 2.5


@pytest.mark.parametrize("strength", [0, 2])
def test_the_choice_does_not_flap_as_the_record_grows(strength):
    survey = simulate("ABC", 16384, seed=15)
    survey.add_near_field("A", strength)
    recordings = record(survey, 3)
    chosen = {
        (row.method, row.remotes)
        for stop in range(4096, 16384, 1000)
        for row in rows(estimate(survey, cut(survey, recordings, 0, stop)), "ey")
    }
    assert chosen == {("sns-ls-ls" if strength else "rr", ("B",))}


def filtered(series, gain):
    """`gain` is a function of cycles a sample."""
    cycles = np.maximum(np.fft.rfftfreq(series.shape[-1]), 1e-9)
    return np.fft.irfft(np.fft.rfft(series - series[..., :1]) * gain(cycles))


@pytest.mark.parametrize(("seed", "period", "quality"), [(16, 11, 3), (17, 27, 6)])
def test_separation_frees_t_where_pulsations_resonate_at_one_site(seed, period, quality):
    survey = simulate("AB", 2 * SAMPLES, rate_hz=2, seed=seed, noise=0.05)
    survey.values["A"] += filtered(
        survey.clean["A"], lambda f: 0.4 / (1 + 1j * quality * (f * period - 1 / (f * period)))
    )
    survey.add_near_field("A", 2, impulsive=True)
    sounding = estimate(survey, record(survey, 5), "sns-ls-ls")
    assert np.max(scores(survey, sounding)) < 3.5 and misfit(survey, sounding) < 0.15


@pytest.mark.parametrize("sites", ["AB", "ABC"])
def test_separation_is_not_misled_by_a_dead_band_at_the_remote(sites):
    survey = simulate(sites, 2 * SAMPLES, seed=18, noise=0.03)
    survey.add_near_field("A", 2, impulsive=True)
    for remote in sites[1:]:
        before = survey.values[remote].copy()
        survey.add_noise(remote, MAGNETIC, 0.7)
        noise = survey.values[remote] - before
        survey.values[remote] = before + filtered(noise, lambda f: (f > 1 / 14) & (f < 1 / 7))
    recordings = record(survey, 5)
    for method in ("sns-ls-ls", "sns-rr-ls", "auto"):
        sounding = estimate(survey, recordings, method)
        assert np.max(scores(survey, sounding)[:, :2]) < 3.5
    assert sounding.response(8.0, "ex").method == "sns-rr-rr"
    assert misfit(survey, sounding) < 0.7 * misfit(survey, estimate(survey, recordings, "rr"))
