from dataclasses import replace

import numpy as np
import orjson
import pytest

from mtwatch.config import Estimate
from mtwatch.sounding import Sounding
from mtwatch.streams.modes.analysis import array_modes
from mtwatch.streams.modes.responses import array_responses, prefer_array
from mtwatch.streams.modes.results import BandModes, can_judge, verdicts
from mtwatch.streams.simulator import simulate
from tests.recordings import coverage, cut, misfit, record, scores
from tests.soundings import END, START, make_sounding, with_row, without_row

SAMPLES, LEVELS = 8192, 3


def modes_of(survey, since=None):
    since_s = since and survey.first + since
    return array_modes(record(survey, LEVELS), survey.rate_hz, Estimate(), 4, since_s)


def sounding_of(survey, recordings=None):
    local, *others = recordings or record(survey, LEVELS)
    rows = array_responses(local, others, survey.rate_hz, Estimate())
    return Sounding(local.site, START, END, rows)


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


def test_band_width_and_gains_leave_no_bias_in_any_row():
    survey = simulate("ABC", SAMPLES, seed=5, noise=0.001)
    survey.values["A"][4] /= -20
    local, *others = record(survey, LEVELS)
    sounding = sounding_of(survey, [replace(local, gains=(1, 1, 1, 1, -20)), *others])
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
    assert {row.reason for row in rows} == {"too few windows are shared with another site"}
    assert array_modes(apart, survey.rate_hz, Estimate(), 4) is None


def test_the_array_is_preferred_only_where_it_fills_a_gap_or_agrees_and_is_surer():
    array = make_sounding()
    array = replace(array, responses=tuple(replace(r, method="array") for r in array.responses))
    usual = without_row(make_sounding(), 10.0, "ex")
    for period_s, factor in ((100.0, 1), (316.0, 3)):
        row = usual.response(period_s, "ey")
        usual = with_row(
            usual, period_s, "ey", covariance=4 * row.covariance, value=factor * row.value
        )
    chosen = prefer_array(usual.responses, array.responses)
    taken = [(row.period_s, row.output) for row in chosen if row.method == "array"]
    assert taken == [(10.0, "ex"), (100.0, "ey")]
