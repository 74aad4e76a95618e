import numpy as np
import orjson
import pytest

from mtwatch.config import Estimate
from mtwatch.estimation.modes.analysis import array_modes
from mtwatch.estimation.modes.results import BandModes, can_judge, verdicts
from mtwatch.model.samples import CHANNELS
from mtwatch.simulator import simulate
from tests.support.recordings import coverage, cut, estimate, misfit, record, scores

SAMPLES, LEVELS = 8192, 3


def modes_of(survey, since=0):
    recordings = cut(survey, record(survey, LEVELS), since, survey.samples)
    return array_modes(recordings, survey.rate_hz, Estimate(), 4)


def sounding_of(survey, recordings=None, method="array"):
    return estimate(survey, recordings or record(survey, LEVELS), method)


def test_quiet_sites_show_two_modes_although_their_responses_slope_differently():
    survey = simulate("ABC", SAMPLES, noise=0.002)
    found = modes_of(survey)
    assert can_judge(found.bands)
    assert not verdicts(found.bands)
    for band in found.bands:
        assert band.eigenvalues[1] > 1e4
        assert band.eigenvalues[2] < 10
    band = found.near(16)
    maps = band.maps[:2].T.reshape(3, 5, 2)
    assert maps[:, :2].mean(axis=0) == pytest.approx(np.eye(2), abs=1e-9)
    truth = survey.earths["B"].impedance(16.0)[0]
    assert maps[1, 3:] @ np.linalg.inv(maps[1, :2]) == pytest.approx(truth, rel=0.05)
    again = BandModes.from_document(orjson.loads(orjson.dumps(band.document())))
    assert again.document() == band.document()


def test_a_noisy_channel_and_a_flat_one_are_named():
    survey = simulate("ABC", SAMPLES, seed=1)
    survey.add_noise("A", ["ey"], 0.5)
    survey.values["C"][2] = 7.0
    found = modes_of(survey)
    band = found.near(8)
    assert band.channels[np.argmax(band.noise)] == "A.ey"
    assert band.set_aside == {"C.hz": "absent or flat"}
    assert not verdicts(found.bands)


def test_near_field_noise_is_laid_at_its_site_until_it_stops():
    survey = simulate("ABC", SAMPLES, seed=2)
    survey.add_near_field("B", 1.0, [(0, SAMPLES // 2)])
    (verdict,) = verdicts(modes_of(survey).bands)
    assert (verdict.kind, verdict.sites) == ("coherent_noise", ("B",))
    assert verdict.message.startswith("coherent noise at B: ")
    later = modes_of(survey, since=SAMPLES // 2 + 200)
    assert can_judge(later.bands)
    assert not verdicts(later.bands)


@pytest.mark.parametrize("absent", [(), ("ex", "ey")])
def test_sites_that_share_next_to_nothing_give_finite_modes_or_none(absent):
    survey = simulate("AB", 3600, seed=3, noise=0.05)
    survey.add_near_field("A", 10, impulsive=True)
    for site in "AB":
        survey.add_gap(site, 0, 3600, absent)
    found = modes_of(survey)
    assert found is None or all(np.isfinite(band.noise).all() for band in found.bands)


def test_a_source_with_a_gradient_is_not_a_plane_wave():
    survey = simulate("ABC", SAMPLES, seed=3)
    other = simulate(survey.earths, SAMPLES, seed=4, noise=0)
    survey.values["A"] += 0.4 * other.values["A"]
    survey.values["C"] -= 0.4 * other.values["C"]
    assert [verdict.kind for verdict in verdicts(modes_of(survey).bands)] == ["source_field"]


def test_responses_are_unbiased_by_magnetic_noise_and_their_errors_cover():
    found = []
    for seed in range(4):
        survey = simulate("ABC", SAMPLES, seed=seed)
        survey.add_noise("A", ["hx", "hy"], 0.5)
        survey.add_gap("B", 0, SAMPLES // 2)
        sounding = sounding_of(survey)
        assert misfit(survey, sounding) < 0.07
        found.append(scores(survey, sounding))
    assert 0.89 < coverage(found) < 0.995


def test_band_width_leaves_no_bias_in_any_row():
    survey = simulate("ABC", SAMPLES, seed=5, noise=0.001)
    sounding = sounding_of(survey)
    assert {row.method for row in sounding.responses} == {"array"}
    assert misfit(survey, sounding) < 0.002
    here, there = (survey.earths[site].magnetic(sounding.period_s) for site in "AB")
    assert sounding.values("hx", "hy") == pytest.approx(here @ np.linalg.inv(there), abs=0.002)
    assert sounding.response(8.0, "hx").remotes == ("B",)
    assert np.linalg.eigvalsh(sounding.covariance()).min() > 0


def test_huge_glitches_in_the_other_sites_do_no_harm():
    survey = simulate("ABC", SAMPLES, seed=6)
    survey.add_spikes("B", 6, size=(1e3, 1e4), length=(1, 5))
    assert misfit(survey, sounding_of(survey)) < 0.01


def test_a_site_with_no_company_has_reasons_and_no_values():
    survey = simulate("AB", 2048)
    local, other = record(survey, LEVELS)
    apart = [*cut(survey, [local], 0, 1000), *cut(survey, [other], 1000, 2048)]
    rows = sounding_of(survey, apart).responses
    assert not any(row.available for row in rows)
    assert rows[0].reason.startswith("array needs more windows in common with a site")
    assert array_modes(apart, survey.rate_hz, Estimate(), 4) is None


def take_turns(survey):
    for n, remote in enumerate("BCD"):
        survey.add_gap(remote, 0, n * survey.samples // 3)
        survey.add_gap(remote, (n + 1) * survey.samples // 3, survey.samples)


def hiss(survey):
    for remote in "BCD":
        survey.add_noise(remote, CHANNELS, 2)


@pytest.mark.parametrize("spoil", [take_turns, hiss])
def test_auto_takes_the_array_where_it_beats_any_one_remote(spoil):
    survey = simulate("ABCD", 2 * SAMPLES, seed=7)
    survey.add_noise("A", ["hx", "hy"], 0.7)
    spoil(survey)
    recordings = record(survey, 2)
    auto, plain = (sounding_of(survey, recordings, method) for method in ("auto", "rr"))
    for row in auto.responses:
        assert row.output != "ex" or (sorted(row.remotes) == [*"BCD"] and "array" in row.reason)
    assert np.mean(auto.z_err / plain.z_err) < 0.8 and scores(survey, auto).max() < 2.7
    assert misfit(survey, auto) < misfit(survey, plain)


def test_auto_keeps_to_one_remote_where_others_only_repeat_it():
    survey = simulate("ABC", SAMPLES, seed=8)
    survey.add_noise("A", ["hx", "hy"], 1)
    assert "array" not in {row.method for row in sounding_of(survey, method="auto").responses}


def test_noise_that_the_whole_array_shares_is_not_given_as_the_earth():
    survey = simulate("ABC", SAMPLES, seed=9)
    survey.add_near_field("A", 8)
    for remote in "BC":
        survey.values[remote] += survey.values["A"] - survey.clean["A"]
    sounding = sounding_of(survey)
    assert {sounding.grade(period_s) for period_s in sounding.period_s} == {"untrustworthy"}


def test_auto_finds_the_field_in_a_remotes_electric_channels_if_its_magnetic_ones_are_noisy():
    survey = simulate("AB", 2 * SAMPLES, seed=10)
    survey.add_noise("A", ["hx", "hy"], 1)
    survey.add_noise("B", ["hx", "hy"], 3)
    auto, plain = (sounding_of(survey, record(survey, 2), method) for method in ("auto", "rr"))
    assert {row.method for row in auto.responses if row.output == "ex"} == {"array"}
    assert misfit(survey, auto) < 0.7 * misfit(survey, plain)
