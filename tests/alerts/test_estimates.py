"""Alerts on interval estimates: changes of the earth, wiring, and a third mode."""

import re
import tomllib
from dataclasses import replace

import numpy as np
import pytest

from mtwatch.config import parse_config
from mtwatch.model.samples import EX
from mtwatch.simulator import Earth, simulate
from tests.support.alerting import HOUR, on_engine, outline
from tests.support.offline import run_offline
from tests.support.product import config_for

pytestmark = pytest.mark.slow

AT = 4 * HOUR + 1500
EARTH = Earth.anisotropic([100, 300, 30], [160, 120, 60], [3e3, 7e3], strike_deg=30)
SWAP = [[0, 1], [1, 0]]


def quiet(sites="A", hours=10, **options):
    return simulate(dict.fromkeys(sites, EARTH), hours * HOUR, seed=5, noise=0.05, **options)


def turn(degrees):
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return [[cos, sin], [-sin, cos]]


def of_kind(found, kind):
    return [event for event in found if event.kind == kind]


@pytest.mark.parametrize("sites", ["A", "AB"])
def test_five_per_cent_by_gain_fires_within_six_hours(sites):
    survey = quiet(sites)
    survey.mix("A", ["ex"], [[1.05**0.5]], AT)
    (fired,) = on_engine(survey)
    assert (fired.kind, fired.cause) == ("transfer_change", "gain")
    assert AT < fired.time_s <= AT + 6 * HOUR
    changes = [float(each) for each in re.findall(r"(\S+) % in", fired.message)]
    assert changes == pytest.approx([5, 0], abs=1)


def test_a_change_at_depth_is_told_from_a_static_shift():
    survey = quiet()
    deeper = replace(EARTH, along_ohm_m=(100, 300, 33.5), across_ohm_m=(160, 120, 67))
    ratio = np.abs(deeper.impedance([4, 45]) / EARTH.impedance([4, 45]))[:, 0, 1] ** 2
    assert ratio == pytest.approx([1.0, 1.07], abs=0.015)
    survey.change_earth("A", deeper, AT)
    (fired,) = on_engine(survey)
    assert fired.cause == "depth" and fired.time_s <= AT + 6 * HOUR


def test_slow_drift_is_caught_and_a_return_resolves_it():
    survey = quiet(hours=68)
    shifted = replace(
        EARTH,
        along_ohm_m=tuple(1.06 * rho for rho in EARTH.along_ohm_m),
        across_ohm_m=tuple(1.06 * rho for rho in EARTH.across_ohm_m),
    )
    survey.change_earth("A", shifted, 12 * HOUR, ramp=38 * HOUR)
    survey.values["A"][:, 50 * HOUR :] = survey.clean["A"][:, 50 * HOUR :]
    fired, resolved = on_engine(survey)
    assert fired.kind == "transfer_change" and 24 * HOUR < fired.time_s < 50 * HOUR
    assert resolved.phase == "resolved" and resolved.time_s > 50 * HOUR


def test_a_baseline_that_starts_after_a_change_accepts_it():
    survey = quiet(hours=13)
    survey.mix("A", ["ex"], [[1.1]], AT)
    pinned = {"baselines": {"A": {"start": "2024-01-01T05:00:00Z"}}}
    assert on_engine(survey) and not on_engine(survey, config=config_for(survey, alerts=pinned))


def test_a_site_without_dipoles_watches_its_tipper():
    survey = quiet()
    survey.mix("A", ["hx", "hz"], [[1, 0], [0.1, 1]], AT)
    survey.values["A"][EX:] = np.nan
    assert outline(on_engine(survey)) == [("transfer_change", "firing", "tipper")]


@pytest.mark.parametrize(
    "source", [{"storm": (5 * HOUR, 14 * HOUR)}, {"daily_cycle": 10.0}], ids=["storm", "cycle"]
)
def test_the_strength_of_the_source_changes_nothing(source):
    assert not on_engine(quiet(hours=24, **source))


def test_a_lost_remote_and_its_change_of_method_change_nothing():
    survey = quiet("AB", hours=11)
    survey.add_noise("A", ["hx", "hy"], 0.2)
    survey.add_gap("B", 5 * HOUR, survey.samples)
    found = run_offline(config_for(survey), survey.packets(survey.samples), "A").findings
    before, after = found.intervals[1:4], found.intervals[6:10]
    assert {s.response(8.0, "ex").method for s in before} != {"ss"}
    assert {s.response(8.0, "ex").method for s in after} == {"ss"}
    old, new = (np.mean([np.abs(s.z[:4, 0, 1]) ** 2 for s in some]) for some in (before, after))
    assert new < 0.97 * old, "there is no bias to be misled by"
    assert not found.alerts


def test_noise_is_not_a_change_of_the_earth_or_of_the_wiring():
    survey = quiet(hours=14)
    survey.add_near_field("A", 1, [(AT, survey.samples)], direction_deg=120)
    assert [event.kind for event in on_engine(survey)] == ["noise_onset"]


def mended(survey, message):
    """The config with the first lines that the message gives."""
    lines = re.findall("`(.+?)`", message.partition(". But")[0])
    sites = {site: {"sample_rate": 1} for site in survey.values}
    sites["A"] |= tomllib.loads("\n".join(lines))
    return parse_config({"sites": sites})


@pytest.mark.parametrize(
    ("sites", "channels", "matrix", "cause"),
    [
        ("A", ["ex"], [[-1]], "reversed"),
        ("A", ["ex", "ey"], SWAP, "swapped"),
        ("A", ["ex", "ey"], 1e-6 * np.eye(2), "units"),
        ("AB", ["hy"], [[-1]], "reversed"),
        ("AB", ["ex", "ey"], -np.eye(2), "reversed"),
        ("AB", ["hx", "hy"], SWAP, "swapped"),
        ("AB", ["hx", "hy"], turn(-25), "turned"),
        ("AB", ["hx", "hy"], [[1, 0], turn(-30)[1]], "turned"),
        ("AB", ["hx", "hy", "hz"], 1e3 * np.eye(3), "units"),
        ("ABC", ["hx", "hy", "ex", "ey"], np.kron(np.eye(2), turn(30)), "turned"),
    ],
)
def test_the_config_line_for_a_miswired_site_mends_it(sites, channels, matrix, cause):
    survey = simulate(dict.fromkeys(sites, EARTH), 4400, seed=5)
    survey.mix("A", channels, matrix)
    (fired,) = on_engine(survey, sites)
    assert (fired.site, fired.kind, fired.cause) == ("A", "polarity", cause)
    again = run_offline(mended(survey, fired.message), survey.packets(survey.samples), "A")
    assert not again.findings.alerts
    best = again.best("A")
    truth = EARTH.impedance(best.period_s[:4])
    assert np.linalg.norm(best.z[:4] - truth) < 0.06 * np.linalg.norm(truth)


@pytest.mark.parametrize(
    ("channels", "matrix", "line"),
    [
        (["hy"], [[-1]], "channels.hy.changes = [{at = 2024-01-01T05:00:00Z, gain = -1.0}]"),
        (["hz"], [[-1]], "channels.hz.changes = [{at = 2024-01-01T05:00:00Z, gain = -1.0}]"),
        (["ex", "ey"], turn(20), "{at = 2024-01-01T05:00:00Z, azimuth_deg = 110.0}"),
    ],
)
def test_a_sensor_that_is_moved_later_is_known_from_the_past_of_the_site(channels, matrix, line):
    survey = quiet()
    survey.mix("A", channels, matrix, 5 * HOUR)
    (fired,) = on_engine(survey)
    assert fired.kind == "polarity" and "at = 2024-01-01T04:" in fired.message
    exact = re.sub("at = 2024-01-01T04:.....", "at = 2024-01-01T05:00:00", fired.message)
    exact = exact.replace("= 19.0", "= 20.0").replace("= 109.0", "= 110.0")
    assert line in exact and not on_engine(survey, config=mended(survey, exact))


def test_a_sensor_that_the_crew_puts_right_ends_its_alert_and_starts_no_other():
    survey = quiet(hours=12)
    survey.mix("A", ["ey"], [[-1]])
    survey.mix("A", ["ey"], [[-1]], AT)
    assert outline(on_engine(survey)) == [
        ("polarity", phase, "reversed") for phase in ("firing", "resolved")
    ]


def test_a_slipped_clock_is_neither_wiring_nor_a_third_mode():
    survey = quiet("AB", hours=4)
    survey.slip_clock("A", 2)
    assert [event.kind for event in on_engine(survey)] == ["clock_offset"]


@pytest.mark.parametrize(("sites", "strength"), [("ABC", 1), ("AB", 4)])
def test_coherent_noise_is_a_third_mode_of_its_site_alone(sites, strength):
    survey = simulate(list(sites), 2 * HOUR + 800, seed=3)
    survey.add_near_field("A", strength)
    (fired,) = of_kind(on_engine(survey, "AB"), "third_mode")
    assert (fired.site, fired.cause) == ("A", "coherent_noise") and "at A:" in fired.message


def test_a_site_that_is_always_noisy_does_not_seem_to_change():
    survey = quiet("AB", hours=16, daily_cycle=5.0)
    survey.add_noise("A", ["hx", "hy"], 0.5)
    assert not of_kind(on_engine(survey), "transfer_change")


def test_a_source_that_is_not_plane_holds_back_a_change():
    survey = quiet("AB")
    survey.add_uneven_source(3, (AT, survey.samples))
    found = on_engine(survey)
    (fired,) = of_kind(found, "third_mode")
    assert fired.cause == "source_field" and "across A, B" in fired.message
    assert not of_kind(found, "transfer_change")
    unheld = on_engine(survey, config=config_for(survey, modes={"enabled": False}))
    assert of_kind(unheld, "transfer_change")
