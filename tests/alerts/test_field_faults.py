"""Faults as real sites have them: rails, failing electrodes, clocks, storms and timetables."""

import re
from fractions import Fraction

import numpy as np
import pytest

from mtwatch.alerts.frames import Scales
from mtwatch.alerts.recurrence import DAY_S
from mtwatch.model.samples import EX, EY, HX, HY
from mtwatch.simulator import simulate
from mtwatch.simulator.field import simulate_field
from tests.support.alerting import HOUR, MINUTE, on_engine, on_samples, outline
from tests.support.offline import run_offline
from tests.support.product import config_for


def fired(found, kind):
    return [event for event in found if (event.kind, event.phase) == (kind, "firing")]


@pytest.mark.parametrize(("rate_hz", "row"), [(1, EY), (32, HX)])
def test_a_rail_that_carries_converter_noise_is_clipping(rate_hz, row):
    survey = simulate_field("AB", 2 * HOUR, rate_hz=rate_hz, seed=1)
    values, span = survey.values["A"][row], slice(HOUR * rate_hz, 83 * MINUTE * rate_hz)
    noise = 0.05 * np.diff(values).std() * np.random.default_rng(0).normal(size=len(values))
    values[span] = (values.max() + 20 * np.ptp(values) + noise)[span]
    alert, ended = (event for event in on_samples(survey) if event.kind == "dead_channel")
    assert (alert.cause, ended.phase) == ("clipped", "resolved")
    assert HOUR < alert.time_s < HOUR + 12 * MINUTE


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("rows", [[EX], [HX, HY, EX, EY]], ids=["noise", "storm"])
def test_a_channel_that_goes_back_to_its_quiet_is_not_at_a_rail(rows, seed):
    survey = simulate_field("A", 6 * HOUR, seed=seed)
    values = survey.values["A"]
    steps = np.diff(values[rows], prepend=values[rows, :1])
    loud = 20 * steps[:, HOUR : 3 * HOUR][:, :: 1 if HX in rows else -1]
    # It ends with the level at its highest, where a rail would hold it.
    steps[:, HOUR : 3 * HOUR] = loud + 0.3 * np.abs(loud).mean(axis=1, keepdims=True)
    values[rows] = steps.cumsum(axis=1)
    assert fired(on_samples(survey), "dead_channel") == []


def test_a_dipole_that_loses_its_gain_is_a_dead_channel():
    survey = simulate("AB", 8 * HOUR, seed=2)
    survey.fail_electrode("A", "ey", (4 * HOUR, survey.samples), gain=0.3)
    (alert,) = fired(on_samples(survey), "dead_channel")
    assert "ey" in alert.message and "ex" not in alert.message.split(" since")[0].split()


def test_growing_drift_is_told_and_a_daily_swing_is_not():
    survey = simulate("A", 5 * DAY_S, seed=3)
    days = np.arange(survey.samples) / DAY_S
    swing = 100 * np.ptp(survey.values["A"][EX])
    survey.values["A"][[EX, EY]] += swing * np.sin(2 * np.pi * days)
    survey.values["A"][EX] += 60 * swing * np.maximum(days - 3.5, 0) ** 2
    (alert,) = fired(on_samples(survey), "electrode_drift")
    assert "of ex" in alert.message and 3.5 * DAY_S < alert.time_s < 4.5 * DAY_S


def test_noise_is_found_where_only_long_periods_are_coherent():
    survey = simulate("AB", 24 * HOUR, seed=4)
    rng = np.random.default_rng(4)
    for values in survey.values.values():  # white noise, as a poor fluxgate has
        size = 12 * np.diff(values[:3]).std(axis=1, keepdims=True)
        values[:3] += size * rng.normal(size=(3, survey.samples))
    assert on_samples(survey) == []
    survey.add_noise("A", ["ex"], 8, (16 * HOUR, survey.samples))
    (alert,) = fired(on_samples(survey), "noise_onset")
    assert 16 * HOUR < alert.time_s < 19 * HOUR and "in ex " in alert.message


def test_a_storm_with_an_uneven_source_is_not_local_noise():
    storm = 4 * HOUR, 7 * HOUR
    survey = simulate("ABC", 8 * HOUR, seed=5, storm=storm)
    survey.add_uneven_source(3.0, (5 * HOUR, 6 * HOUR))
    assert [fired(on_samples(survey, site), "noise_onset") for site in "ABC"] == [[]] * 3


def test_noise_that_comes_each_day_is_told_once_with_its_timetable():
    survey = simulate("AB", 6 * DAY_S, seed=6)
    on_time = [(day * DAY_S + 6 * HOUR, day * DAY_S + 9 * HOUR) for day in range(6)]
    survey.add_near_field("A", 3, [*on_time, (5 * DAY_S + 18 * HOUR, 5 * DAY_S + 19 * HOUR)])
    alerts = fired(on_samples(survey), "noise_onset")
    assert [int(alert.time_s // DAY_S) for alert in alerts] == [0, 1, 2, 5]
    assert alerts[2].cause == "daily" and re.search("from 0[56]:.0 to 09:.0 UTC", alerts[2].message)
    assert alerts[3].time_s > 5 * DAY_S + 18 * HOUR


def test_a_drifting_clock_is_one_alert_with_its_rate():
    survey = simulate("ABC", 2 * DAY_S, seed=7)
    survey.drift_clock("A", 12)
    found = [event for event in on_samples(survey) if event.kind == "clock_offset"]
    assert {event.phase for event in found} == {"firing"} and found[-1].cause == "drifting"
    assert float(re.search(r"gains ([\d.]+) s a day", found[-1].message)[1]) == pytest.approx(
        12, 0.25
    )


@pytest.mark.parametrize(
    ("offset_s", "words"), [(18, "the 18 leap seconds"), (2 * HOUR, "by 2 h, as in local time")]
)
def test_gps_time_and_local_time_are_recognised(offset_s, words):
    survey = simulate("ABC", 30 * HOUR, seed=8)
    survey.slip_clock("A", offset_s)
    assert words in fired(on_samples(survey), "clock_offset")[-1].message


def test_a_rhythm_that_the_loggers_share_is_no_clock_offset():
    survey = simulate("AB", 3 * HOUR * 10, rate_hz=10, seed=9, noise=1.0)
    for n, values in enumerate(survey.values.values()):
        ticks = (np.arange(survey.samples) + 217 * n) % 601 < 3
        values[[HX, HY]] += 30 * np.diff(values[HX]).std() * ticks
    assert fired(on_samples(survey), "clock_offset") == []


@pytest.mark.slow
def test_a_change_of_the_size_that_a_noisy_site_states_is_found():
    def survey_of(hours):
        survey = simulate("AB", 60 * HOUR, seed=10, noise=0.4)
        for site in "AB":
            survey.add_gap(site, hours * HOUR, survey.samples)
        return survey

    before = survey_of(30)
    engine = run_offline(config_for(before), before.packets(HOUR), "A").engine
    stated = engine.stations["A"].change_watch.smallest_changes()[-1]
    assert 3 < stated["percent"] < 30 and stated["within_s"] <= 25 * HOUR
    changed = survey_of(60)
    changed.mix("A", ["ex", "ey"], np.sqrt(1 + stated["percent"] / 100) * np.eye(2), 30 * HOUR)
    (alert,) = fired(on_engine(changed), "transfer_change")
    assert 0 < alert.time_s - 30 * HOUR <= stated["within_s"] + MINUTE


@pytest.mark.slow
def test_a_change_between_stations_is_watched():
    survey = simulate("ABC", 60 * HOUR, seed=11)
    survey.mix("A", ["hx", "hy", "hz", "ex", "ey"], 1.08 * np.eye(5), 30 * HOUR)
    assert outline(on_engine(survey)) == [("transfer_change", "firing", "intersite")]


@pytest.mark.slow
def test_lightning_is_not_noise_in_the_dead_band():
    survey = simulate_field("ABC", HOUR, rate_hz=256, seed=1001, active=[(460_800, 576_000)])
    assert on_samples(survey, "C") == []


def test_a_storm_of_lightning_is_not_noise_at_a_site_alone():
    storm = 30 * MINUTE * 256, 75 * MINUTE * 128
    assert on_samples(simulate_field("A", HOUR, rate_hz=256, seed=1053, active=[storm])) == []


def test_a_few_spikes_that_are_replaced_are_not_noise_at_long_periods():
    survey = simulate("AB", 10 * HOUR, seed=12)
    survey.add_spikes(
        "A", at=[7 * HOUR + 1100 * n for n in range(4)], channels=["ex"], length=(40, 80)
    )
    assert on_engine(survey) == []


@pytest.mark.parametrize("line_hz", [15.5, 50.2, 63.6])
def test_short_periods_do_not_fold_into_the_dead_band(line_hz):
    """At 256 Hz the coarsest scale runs at 8 Hz, where these would come out near 2 or 0.5 Hz."""
    scales = Scales(Fraction(256), 2)
    time_s = np.arange(256 * 300) / 256
    steps = scales.push(np.sin(2 * np.pi * np.outer([0.5, line_hz], time_s)), 0)[-1].steps
    wanted, folded = steps[:, -1024:].std(axis=1)
    assert wanted == pytest.approx(np.sqrt(2) * np.sin(np.pi * 0.5 / 8), rel=0.05)
    assert folded < 1e-5 * wanted
