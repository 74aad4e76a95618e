"""What takes the place of spikes, steps and gaps."""

import numpy as np
import pytest

from mtwatch.model.samples import CHANNELS, EX, EY, HX
from tests.support.despiking import HORIZONTAL, despike, survey_of

PLACES = range(2500, 15_000, 1111)


def kinds(outcome):
    return [flag.kind for flag in outcome.flags]


def level_error(outcome, row):
    """In deviations of the clean differences."""
    truth = np.diff(outcome.survey.clean["A"][row])
    return np.cumsum(outcome.cleaned.differences[row, 1:] - truth) / truth.std()


def error_where_replaced(outcome):
    """As a share of what was lost; a straight line would score about 1."""
    truth, made = np.diff(outcome.survey.clean["A"]), outcome.cleaned.replaced[:, 1:]
    scale = truth.std(axis=1, keepdims=True)
    wrong = (outcome.cleaned.differences[:, 1:] - truth) / scale
    return np.linalg.norm(wrong[made]) / np.linalg.norm((truth / scale)[made])


@pytest.mark.parametrize("sites", ["A", "AB"])
@pytest.mark.parametrize("length", [(1, 80), (150, 240)])
def test_replacements_follow_the_natural_field(sites, length):
    survey = survey_of(sites, 80, seed=1)
    survey.add_spikes("A", at=PLACES, length=length, size=(200, 1000))
    outcome = despike(survey)
    assert all(flag.replaced for flag in outcome.flags)
    assert error_where_replaced(outcome) < 0.2
    assert outcome.error(256) < 0.15


@pytest.mark.parametrize("electrics", [True, False])
def test_a_remote_supplies_all_channels_at_once(electrics):
    survey = survey_of("AB", 80, seed=2)
    if not electrics:
        survey.values["B"][EX:] = np.nan
    for channel in HORIZONTAL:
        survey.add_spikes("A", at=PLACES, channels=[channel])
    assert error_where_replaced(despike(survey)) < 0.15


def test_a_remotes_spikes_reach_neither_filters_nor_replacements():
    survey = survey_of("AB", 80, seed=3)
    survey.add_spikes("B", 40, at=PLACES)
    survey.add_spikes("A", at=PLACES)
    assert error_where_replaced(despike(survey)) < 0.15


def test_a_natural_burst_survives_a_spike_on_top_of_it():
    survey = survey_of("AB", seed=4)
    at = [first + 5 for first, _ in survey.bursts if first > 2000]
    survey.add_spikes("A", at=at, size=(1000, 2000), length=(5, 10))
    outcome = despike(survey)
    assert outcome.missed == outcome.false == []
    assert error_where_replaced(outcome) < 0.15


@pytest.mark.parametrize("gain", [-1, 1e-3, 1e3])
def test_filters_recover_after_a_channel_changes(gain):
    survey = survey_of("AB", 260, seed=5)
    for levels in (survey.values["A"], survey.clean["A"]):
        levels[HX, 6000:] = levels[HX, 6000] + gain * (levels[HX, 6000:] - levels[HX, 6000])
    late = np.arange(45_000, 49_000, 500)
    survey.values["A"][HX, late[:, None] + np.arange(30)] += abs(gain) * 20 * np.cos(np.arange(30))
    assert error_where_replaced(despike(survey)) < 0.5


@pytest.mark.parametrize("sites", ["A", "AB"])
def test_steps_are_removed(sites):
    survey = survey_of(sites, 80, seed=6)
    survey.add_steps("A", at=PLACES)
    outcome = despike(survey)
    assert kinds(outcome) == ["step"] * len(PLACES)
    assert outcome.missed == []
    assert max(np.abs(level_error(outcome, row)).max() for row in range(5)) < 1


@pytest.mark.parametrize("first", range(3000, 3192, 48))
@pytest.mark.parametrize(
    "shape",
    [np.ones(10), np.ones(200), np.exp(-np.arange(400) / 35)],
    ids=["brief", "long", "decay"],
)
def test_a_jump_that_comes_back_is_one_spike_and_leaves_no_step(shape, first):
    survey = survey_of("AB", 30, seed=7)
    survey.values["A"][EY, first : first + len(shape)] += (
        60 * np.diff(survey.clean["A"][EY]).std() * shape
    )
    outcome = despike(survey)
    assert kinds(outcome) == ["spike"]
    error = level_error(outcome, EY)
    assert abs(error[-1]) < 1e-6
    assert np.abs(error).max() < 3


def test_a_lone_outlier_is_flagged_to_the_sample():
    survey = survey_of("AB", 20, seed=8)
    survey.values["A"][EX, 15 * 192 - 1] += 1e9
    outcome = despike(survey)
    assert [(f.channel, f.first, f.stop) for f in outcome.flags] == [("ex", 2879, 2880)]
    assert np.flatnonzero(outcome.cleaned.replaced[EX]).tolist() == [2879, 2880]
    assert outcome.error() < 0.02


def test_no_replacement_raises_the_variance():
    """With its floor at nothing, the paper's test flags windows that hold no spike."""
    survey = survey_of("AB", 80, seed=9)
    outcome = despike(survey, mode="windows", threshold_floor=1e-9, magnetic_deviations=0.5)
    assert {flag.replaced for flag in outcome.flags} == {True, False}
    power = (outcome.cleaned.differences[:, 1:] ** 2 - np.diff(survey.values["A"]) ** 2).sum(axis=1)
    assert (power[:3] < 0).all()
    for flag in outcome.flags:
        middle = (flag.first + flag.stop) // 2
        assert outcome.cleaned.replaced[CHANNELS.index(flag.channel), middle] == flag.replaced


@pytest.mark.parametrize("mode", ["samples", "off"])
def test_short_gaps_are_filled_from_the_remote(mode):
    survey = survey_of("AB", 80, seed=10)
    for first, length in zip(PLACES, range(64, 0, -5), strict=False):
        survey.add_gap("A", first, first + length)
    outcome = despike(survey, mode=mode)
    assert {(f.channel, f.first, f.stop, f.kind) for f in outcome.flags} == {
        gap[1:] for gap in survey.implanted
    }
    assert not outcome.cleaned.missing[:, 1:].any()
    assert error_where_replaced(outcome) < 0.15
    assert abs(level_error(outcome, EX)[-1]) < 1e-6


def test_a_single_lost_sample_lies_between_its_neighbours():
    survey = survey_of("A", 10, seed=11)
    survey.add_gap("A", 1000, 1001, ["hx"])
    before, _, after = survey.values["A"][HX, 999:1002]
    assert despike(survey).cleaned.differences[HX, 1000:1002] == pytest.approx((after - before) / 2)


@pytest.mark.parametrize(
    ("length", "settings"), [(65, {}), (500, {}), (1, {"longest_fill_samples": 0})]
)
def test_a_long_gap_stays_one(length, settings):
    survey = survey_of("AB", 30, seed=12)
    survey.add_gap("A", 3000, 3000 + length, ["ex"])
    outcome = despike(survey, **settings)
    assert [(f.first, f.stop, f.replaced) for f in outcome.flags] == [(3000, 3000 + length, False)]
    assert outcome.cleaned.missing[EX, 1:].sum() == length + 1
    assert not outcome.cleaned.replaced.any()


def test_gaps_with_lone_samples_between_them_are_one_gap():
    survey = survey_of("A", 10, seed=13)
    survey.values["A"][HX, 1000:1101:2] = np.nan
    assert [(f.first, f.stop, f.replaced) for f in despike(survey).flags] == [(1000, 1101, False)]


@pytest.mark.parametrize("length", [1, 20])
def test_a_step_hidden_in_a_short_gap_is_removed(length):
    survey = survey_of("AB", 30, seed=14)
    survey.add_gap("A", 3000, 3000 + length, ["ex"])
    survey.add_steps("A", at=[3000], channels=["ex"], size=(500, 500))
    outcome = despike(survey)
    assert sorted(kinds(outcome)) == ["gap", "step"]
    assert np.abs(level_error(outcome, EX)).max() < 1


def test_when_off_no_recorded_sample_is_touched():
    survey = survey_of("AB", 30, seed=15)
    survey.add_spikes("A", 5)
    survey.add_gap("A", 3000, 3010, ["ex"])
    survey.values["A"][EX, 3005:] += 1e4
    outcome = despike(survey, mode="off")
    assert kinds(outcome) == ["gap"]
    levels = survey.values["A"][:, :1] + outcome.cleaned.differences.cumsum(axis=1)
    assert np.nanmax(np.abs(levels - survey.values["A"])) < 1e-6
