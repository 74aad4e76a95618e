"""What is flagged, on which channel, and what is kept."""

import numpy as np
import pytest

from mtwatch.model.samples import EX, HX
from tests.support.despiking import HORIZONTAL, despike, survey_of

PLACES = range(1500, 30_000, 1900)


@pytest.mark.parametrize("sites", ["A", "AB", "ABC"])
@pytest.mark.parametrize("noise", [0.01, 0.3, 2.0])
def test_natural_bursts_and_a_storm_pass_untouched(sites, noise):
    survey = survey_of(sites, noise=noise, storm=(9000, 20_000), seed=len(sites))
    outcome = despike(survey)
    assert len(survey.bursts) >= 4
    assert outcome.flags == []
    assert np.array_equal(outcome.cleaned.differences[:, 1:], np.diff(survey.values["A"]))


@pytest.mark.parametrize(("sites", "basis"), [("A", "own history"), ("AB", "activity ratio")])
@pytest.mark.parametrize("noise", [0.03, 0.5])
def test_spikes_are_named_by_channel(sites, basis, noise):
    survey = survey_of(sites, noise=noise, seed=3)
    survey.add_spikes("A", 40, channels=[*HORIZONTAL, "hz"])
    outcome = despike(survey)
    assert outcome.missed == outcome.false == []
    assert {flag.basis for flag in outcome.flags} == {basis}


def test_a_remotes_spikes_are_not_ours():
    survey = survey_of("AB", seed=4)
    survey.add_spikes("B", 60, at=[first for first, _ in survey.bursts])
    assert despike(survey).flags == []


@pytest.mark.parametrize(("sites", "hit"), [("A", "A"), ("AB", "A"), ("AB", "AB"), ("ABC", "ABC")])
def test_spikes_in_every_channel_and_at_several_sites_at_once(sites, hit):
    survey = survey_of(sites, seed=5)
    # With every reference disturbed, a natural burst at the same time could not be told apart.
    at = [place for place in PLACES if all(abs(place - first) > 100 for first, _ in survey.bursts)]
    for site in hit:
        for channel in HORIZONTAL:
            survey.add_spikes(site, at=at, channels=[channel], size=(200, 1000))
    outcome = despike(survey)
    assert outcome.missed == outcome.false == []


def test_one_sure_reference_outweighs_a_neighbour_with_the_same_spikes():
    survey = survey_of("ABC", seed=6)
    survey.add_spikes("A", at=PLACES, channels=["hx"])
    survey.values["B"] += survey.values["A"] - survey.clean["A"]
    assert despike(survey).missed == []


def test_spikes_in_the_first_minutes():
    survey = survey_of("AB", 8, seed=7)
    for channel in HORIZONTAL:
        survey.add_spikes("A", at=[70, 330, 600], channels=[channel], length=(1, 30))
    outcome = despike(survey)
    assert outcome.missed == outcome.false == []


def test_pipeline_pulses_from_the_very_start():
    survey = survey_of("AB", 28, seed=8)  # too short for them to be learnt as a train
    survey.add_pulses("A", every=120, length=30)
    outcome = despike(survey)
    assert outcome.missed == outcome.false == []
    assert np.mean([flag.kind == "spike" for flag in outcome.flags]) > 0.95
    assert outcome.cleaned.replaced.mean() < 0.1  # the edges, and not what lies between
    assert outcome.error(256) < 0.3


@pytest.mark.parametrize("strength", [3, 10, 300])
def test_lasting_noise_is_left_to_selection(strength):
    survey = survey_of("AB", seed=9)
    survey.add_noise("A", ["ex", "hy"], strength, (10_100, 20_050))
    assert not despike(survey).cleaned.replaced.any()


def test_spikes_are_found_on_top_of_noise_that_never_stops():
    survey = survey_of("AB", seed=10)
    survey.add_near_field("A", 5, [(5000, survey.samples)])
    survey.add_spikes("A", 20, size=(500, 2000), span=(6000, survey.samples))
    outcome = despike(survey)
    assert outcome.missed == outcome.false == []


def test_ceaseless_clicks_are_lasting_noise():
    survey = survey_of("AB", 40, seed=11)
    survey.values["A"][EX, 2000::15] += 100
    assert max(flag.first for flag in despike(survey).flags) < 2600


@pytest.mark.parametrize("fault", ["unrelated", "absent", "stuck", "fails"])
def test_a_useless_remote_causes_no_flags_and_hides_none(fault):
    survey = survey_of("AB", seed=12)
    remote, unrelated = survey.values["B"], survey_of("B", seed=99).values["B"]
    if fault == "fails":
        remote[:, 9000:] = unrelated[:, 9000:]
    else:
        remote[:] = {"unrelated": unrelated, "absent": np.nan, "stuck": 7.0}[fault]
    survey.add_spikes("A", at=PLACES)
    outcome = despike(survey)
    assert outcome.missed == outcome.false == []
    assert outcome.error() < 0.1


def test_a_lone_magnetic_site_keeps_its_bursts():
    survey = survey_of("A", seed=13)
    survey.values["A"][EX:] = np.nan
    survey.add_spikes("A", at=PLACES, channels=["hx", "hy"], size=(100, 1000))
    outcome = despike(survey)
    assert outcome.missed == outcome.false == []


def test_a_sensor_that_sticks_now_and_then_makes_no_spikes():
    survey = survey_of("AB", 60, seed=14)
    changes = np.diff(survey.values["A"][HX], prepend=0)
    changes[1000:][np.arange(len(changes) - 1000) % 300 < 170] = 0
    survey.values["A"][HX] = changes.cumsum()
    assert despike(survey).flags == []


def test_the_papers_windows_with_half_of_them_disturbed():
    survey = survey_of("AB", 120, seed=15)
    survey.add_spikes(
        "A", at=range(20 * 192 + 70, 118 * 192, 2 * 192), length=(20, 100), size=(200, 1000)
    )
    outcome = despike(survey, mode="windows")
    assert outcome.missed == outcome.false == []
    assert {flag.stop - flag.first for flag in outcome.flags} == {256}
    assert outcome.error() < 0.1


def test_the_windows_threshold_follows_its_settings():
    survey = survey_of("AB", 40, seed=16)
    survey.add_spikes("A", at=[4900], channels=["ex"], size=(50, 50), length=(1, 1))
    assert [flag.channel for flag in despike(survey, mode="windows").flags] == ["ex"]
    assert despike(survey, mode="windows", magnetic_deviations=1e3).missed == []
    assert despike(survey, mode="windows", electric_deviations=1e3).flags == []
    assert despike(survey, mode="windows", threshold_floor=4.0).flags == []


def test_the_windows_recover_from_a_lasting_change_of_gain():
    survey = survey_of("AB", 260, seed=17)
    survey.values["A"][EX, 100 * 192 :] *= 10
    survey.add_spikes("A", at=[250 * 192 + 90], channels=["ex"], size=(3000, 3000), length=(20, 30))
    places = [flag.first // 192 for flag in despike(survey, mode="windows").flags]
    assert places[-1] == 249
    assert 99 <= min(places) <= max(places[:-1]) <= 116
