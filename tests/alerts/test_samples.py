"""Alerts on raw samples: each fault, how soon it is told, and what must not be taken for one."""

import re
from fractions import Fraction

import numpy as np
import pytest

from mtwatch.alerts.sample_watch import SampleWatch
from mtwatch.config import parse_config
from mtwatch.db.checkpoints import pack_state, unpack_state
from mtwatch.model.samples import CHANNELS, EX, EY, Stream
from mtwatch.simulator import simulate
from tests.support.alerting import HOUR, MINUTE, events, on_engine, on_samples, outline, packets_of
from tests.support.product import config_for

AT, UNTIL = HOUR + 500, 2 * HOUR


def quiet(sites="AB", hours=3, seed=1, **options):
    return simulate(list(sites), hours * HOUR, seed=seed, noise=0.05, **options)


def without_dipoles(survey):
    for values in survey.values.values():
        values[EX:] = np.nan
    return survey


def with_site(survey, **keys):
    sites = {site: {"sample_rate": str(survey.rate_hz)} for site in survey.values}
    return parse_config({"sites": sites | {"A": sites["A"] | keys}})


@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.parametrize("sites", ["A", "AB", "ABC"])
@pytest.mark.parametrize("strength", [1, 20])
def test_near_field_noise_fires_within_ten_minutes_and_clears(sites, seed, strength):
    survey = quiet(sites, seed=seed)
    survey.add_near_field("A", strength, [(AT, UNTIL)])
    fired, resolved = on_samples(survey)
    assert (fired.kind, resolved.phase) == ("noise_onset", "resolved")
    assert AT < fired.time_s <= AT + 10 * MINUTE < UNTIL < resolved.time_s
    assert "near-field" in fired.message and "from 2.4 to" in fired.message
    assert not any(on_samples(survey, remote) for remote in sites[1:])


@pytest.mark.parametrize("sites", ["A", "AB"])
def test_polarised_noise_has_its_direction_from_north_however_the_sensors_lie(sites):
    survey = quiet(sites)
    survey.add_near_field("A", 2, [(AT, UNTIL)], direction_deg=70)
    survey.mix("A", ["hx"], [[-1]])
    fired = on_samples(survey, config=with_site(survey, channels={"hx": {"gain": -1.0}}))[0]
    assert "polarised" in fired.message
    assert int(re.search(r"along (\d+) degrees", fired.message)[1]) == pytest.approx(70, abs=10)


@pytest.mark.parametrize("sites", ["A", "AB"])
@pytest.mark.parametrize("channel", ["hx", "ey"])
def test_noise_in_one_channel_names_it_alone(sites, channel):
    survey = quiet(sites)
    survey.add_noise("A", [channel], 1, (AT, UNTIL))
    fired = on_samples(survey)[0]
    assert f"noise in {channel} from" in fired.message and "near-field" not in fired.message


def test_of_two_magnetic_sites_only_the_noisy_one_is_blamed():
    survey = quiet()
    survey.add_noise("A", ["hx", "hy"], 1, (AT, UNTIL))
    without_dipoles(survey)
    assert on_samples(survey)[0].time_s <= AT + 10 * MINUTE
    assert not on_samples(survey, "B")


def test_pulses_are_impulsive():
    survey = quiet()
    survey.add_pulses("A", every=100, span=(AT, UNTIL))
    fired = on_samples(survey)[0]
    assert "impulsive" in fired.message and fired.time_s <= AT + 10 * MINUTE


def test_spikes_at_a_site_with_no_reference_are_told_from_their_flags():
    survey = quiet("A", hours=4)
    survey.values["A"][2:] = np.nan
    survey.add_spikes("A", 20, channels=["hy"], span=(AT, UNTIL), length=(1, 10))
    found = on_engine(survey)
    assert outline(found) == [("noise_onset", phase, "spikes") for phase in ("firing", "resolved")]
    assert (
        "impulsive noise in hy " in found[0].message and "since 2024-01-01T01:1" in found[0].message
    )


@pytest.mark.parametrize(("rate_hz", "line_hz"), [(128, 50), (128, 60), (1024, 150)])
def test_mains_are_named(rate_hz, line_hz):
    survey = simulate(["A"], 360 * rate_hz, rate_hz=rate_hz, seed=1)
    survey.add_hum("A", line_hz, 2, (240 * rate_hz, survey.samples))
    (fired,) = on_samples(survey)
    assert fired.cause == "mains" and f"a line at {line_hz} Hz" in fired.message


@pytest.mark.parametrize("rate_hz", [Fraction(1, 60), Fraction(10)])
def test_noise_is_found_at_other_rates(rate_hz):
    survey = simulate(["A", "B"], 32_000, rate_hz=rate_hz, seed=2)
    survey.add_near_field("A", 1, [(25_000, 32_000)])
    (fired,) = on_samples(survey)
    assert 0 < fired.time_s - 25_000 / rate_hz <= 10 * MINUTE / min(rate_hz, 1)


NOT_NOISE = {
    "an outage of the last site": lambda s: s.add_gap(list(s.values)[-1], AT, 9 * HOUR),
    "a spike now and then": lambda s: s.add_spikes("A", 12, length=(40, 100)),
    "a new gain": lambda s: s.mix("A", ["hy", "hx"], [[3, 0], [0, 1]], AT),
    "a reversed sensor": lambda s: s.mix("A", ["hx"], [[-1]], AT),
    "swapped sensors": lambda s: s.mix("A", ["hx", "hy"], [[0, 1], [1, 0]], AT),
}


@pytest.mark.parametrize("sites", ["A", "AB", "ab"])
@pytest.mark.parametrize("case", ["a storm", "a daily cycle", *NOT_NOISE])
def test_what_is_not_noise_raises_nothing(sites, case):
    source = {"a storm": {"storm": (3 * HOUR, 9 * HOUR)}, "a daily cycle": {"daily_cycle": 10.0}}
    survey = quiet(sites.upper(), hours=24 if case in source else 12, **source.get(case, {}))
    NOT_NOISE.get(case, lambda _: None)(survey)
    found = on_samples(without_dipoles(survey) if sites.islower() else survey)
    assert [event.kind for event in found] == ["polarity"] * ("sensor" in case)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("period_s", [9, 25])
def test_strong_natural_pulsations_are_not_noise(period_s, seed):
    survey, time_s = quiet("A", seed=seed), np.arange(3 * HOUR)
    wave = 3 * np.clip((time_s - AT) / 300, 0, 1) * np.exp(2j * np.pi * time_s / period_s)
    earth, magnetic = survey.earths["A"], np.array([0.9, 0.4])
    others = np.concatenate([earth.tipper(period_s), earth.impedance(period_s)[0]]) @ magnetic
    survey.values["A"] += np.outer([*magnetic, *others], wave).real
    assert not on_samples(survey)


def flatten(values):
    values[:] = values[0]


def lose(values):
    values[:] = np.nan


def clip(values):
    values -= np.convolve(values, np.ones(101), "same") / np.convolve(
        values * 0 + 1, np.ones(101), "same"
    )
    np.clip(values, *np.quantile(values, [0.2, 0.8]), out=values)


def fade(values):
    values[:] = values[0] + 1e-3 * np.diff(values).std() * np.random.default_rng(0).normal(
        size=len(values)
    )


@pytest.mark.parametrize("sites", ["A", "AB"])
@pytest.mark.parametrize(
    ("spoil", "cause"), [(flatten, "flat"), (lose, "missing"), (clip, "clipped"), (fade, "flat")]
)
def test_a_dead_channel_fires_within_ten_minutes_and_is_not_taken_for_noise(sites, spoil, cause):
    survey = quiet(sites)
    survey.values["A"][EY, AT - 1500 : AT - 300] += 20 * np.sin(np.arange(1200) * np.pi / 600)
    spoil(survey.values["A"][EY, AT:UNTIL])
    found = on_samples(survey)
    assert outline(found) == [("dead_channel", phase, cause) for phase in ("firing", "resolved")]
    assert AT < found[0].time_s <= AT + 10 * MINUTE and found[0].message.startswith("A: ey is")


def test_only_channels_that_are_expected_can_be_missing():
    survey = without_dipoles(quiet("A"))
    survey.values["A"][2] = 0.0
    config = with_site(survey, channels={"hz": {"ignore": True}, "ex": {"gain": 2.0}})
    assert [event.message[:16] for event in on_samples(survey, config=config)] == [
        "A: ex is missing"
    ]


@pytest.mark.parametrize("digit", [0.01, 0.1])
def test_coarse_digits_are_neither_flat_nor_clipped(digit):
    survey = without_dipoles(quiet("A", hours=24))
    survey.values["A"][:2] = np.round(survey.values["A"][:2] / digit) * digit
    assert not [event for event in on_samples(survey) if event.kind == "dead_channel"]


def test_an_alert_has_no_data_while_its_site_is_silent():
    survey = quiet("A", hours=4)
    flatten(survey.values["A"][EY, HOUR:])
    survey.add_gap("A", 2 * HOUR, 3 * HOUR)
    assert [event.phase for event in on_samples(survey)] == ["firing", "no_data", "firing"]


def test_periodic_gaps_are_named_and_random_ones_are_not():
    survey = quiet(rate_hz=10, hours=30)
    for first in range(12_000, 40_000, 110):
        survey.add_gap("A", first, first + 10)
    for first in np.random.default_rng(0).integers(0, survey.samples, 300):
        survey.add_gap("B", first, first + 10)
    fired, resolved = on_samples(survey)
    assert "periodic gaps, of 1 s every 11 s" in fired.message and resolved.phase == "resolved"
    assert not on_samples(survey, "B")


@pytest.mark.parametrize("samples", [2, -2, 18, -600])
def test_a_slipped_clock_is_found_within_an_hour_at_its_site_alone(samples):
    survey = without_dipoles(quiet("ABC"))
    survey.slip_clock("A", samples, AT)
    (fired,) = on_samples(survey)
    assert fired.kind == "clock_offset" and AT < fired.time_s <= AT + HOUR
    assert float(re.search(r"offset of (\S+) s", fired.message)[1]) == pytest.approx(samples, 0.06)
    assert not on_samples(survey, "B") and not on_samples(survey, "C")


def test_the_delay_that_the_alert_asks_for_ends_it():
    survey = quiet()
    survey.slip_clock("A", 3)
    (fired,) = on_samples(survey)
    assert "that of B, which may be the one at fault" in fired.message
    delay = {"delay_s": float(re.search(r"add (\S+) to", fired.message)[1])}
    assert not on_samples(survey, config=with_site(survey, channels=dict.fromkeys(CHANNELS, delay)))


def test_a_remote_with_a_field_of_its_own_raises_nothing():
    survey = quiet(hours=12, storm=(6 * HOUR, 10 * HOUR))
    survey.values["B"] = quiet("B", hours=12, seed=9).values["B"]
    assert not on_samples(survey)


@pytest.mark.parametrize("rate_hz", [1, 4])
def test_chunks_skips_and_checkpoints_change_nothing(rate_hz):
    hour = 19 * 192 * rate_hz
    survey = simulate(["A", "B"], 12 * hour, rate_hz=rate_hz, seed=4, first=192 * 10**7 + 192)
    survey.add_near_field("A", 2, [(hour + 77, 2 * hour)])
    survey.slip_clock("A", 40, 3 * hour)
    flatten(survey.values["A"][EY, 4 * hour :])
    survey.add_gap("A", 5 * hour + 5, 9 * hour + 11)
    survey.values["A"][:, 10 * hour :: 50] = np.nan
    config, stream, rng = config_for(survey), Stream("A", survey.rate_hz), np.random.default_rng(0)
    whole, pieces = (SampleWatch(config, stream, survey.first) for _ in range(2))
    own, *remotes = packets_of(survey, config, "A", 0, survey.samples)
    expected, found, first = whole.see(own, remotes, ()), [], 0
    while first < survey.samples:
        stop = min(first + 192 * int(rng.choice([1, 1, 2, 7, 40])), survey.samples)
        own, *remotes = packets_of(survey, config, "A", first, stop)
        is_silent = np.isnan(own.values).all()
        found += pieces.skip_to(own.stop) if is_silent else pieces.see(own, remotes, ())
        saved, first = pack_state(pieces.state()), stop
        pieces = SampleWatch(config, stream, own.stop)
        pieces.restore(unpack_state(saved))
    assert len({each.kind for each in expected}) == 4
    assert events(survey, found) == events(survey, expected)
    np.testing.assert_equal(pieces.state(), whole.state())
