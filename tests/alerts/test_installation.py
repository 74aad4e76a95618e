"""The installation check, from the first samples to `status`."""

import numpy as np
import pytest

from mtwatch.alerts.sample_watch import SampleWatch
from mtwatch.config import parse_config
from mtwatch.db.store import Store
from mtwatch.model.samples import EX, EY, Stream
from mtwatch.simulator.field import simulate_field
from mtwatch.web.documents import Documents
from tests.support.alerting import HOUR, MINUTE, on_samples, packets_of
from tests.support.product import ask, config_for, process


def checks(survey, config=None):
    config, first = config or config_for(survey), -survey.first % 192
    stop = survey.samples - (survey.samples - first) % 192
    own, *remotes = packets_of(survey, config, "A", first, stop)
    watch = SampleWatch(config, Stream("A", survey.rate_hz), own.first)
    watch.see(own, remotes, ())
    return {each["check"]: each for each in watch.installation()}


def those(found, state):
    return [name for name, each in found.items() if each["state"] == state]


@pytest.mark.parametrize(("rate_hz", "within_s"), [(1, HOUR), (256, 5 * MINUTE)])
def test_a_sound_site_passes_soon(rate_hz, within_s):
    found = checks(simulate_field("AB", within_s, rate_hz=rate_hz, seed=3))
    assert those(found, "unknown") == those(found, "failed") == []
    assert len(those(found, "passed")) >= 8


@pytest.mark.parametrize(("sign", "state"), [(1, "passed"), (-1, "failed")])
@pytest.mark.parametrize("line_hz", [50, 16.7])
def test_heavy_hum_neither_hides_a_reversed_dipole_nor_feigns_a_fault(line_hz, sign, state):
    survey = simulate_field("AB", 2 * MINUTE, rate_hz=1024, seed=1)
    for site in survey.values:
        survey.add_line(site, line_hz, 3000, harmonics=(1, 0, 0.3, 0, 0.1), wander=0.0004)
    survey.values["A"][EX] *= sign
    found = checks(survey)
    assert found["electric_orientation"]["state"] == state
    assert found["levels"]["state"] == found["magnetic_orientation"]["state"] == "passed"


def test_nothing_passes_on_too_few_samples_or_on_noise():
    assert "electric_orientation" in those(checks(simulate_field("AB", 200)), "unknown")
    survey = simulate_field("A", 2 * HOUR)
    survey.values["A"][[EX, EY]] = np.random.default_rng(1).normal(size=(2, survey.samples))
    assert {"electric_orientation", "coherence"} <= set(those(checks(survey), "unknown"))


@pytest.mark.parametrize(("rate_hz", "within_s"), [(1, HOUR), (256, 5 * MINUTE)])
@pytest.mark.parametrize(
    ("channels", "matrix", "check", "words"),
    [
        (["ey"], [[-1]], "electric_orientation", "ey is reversed"),
        (["ex", "ey"], [[0, 1], [1, 0]], "electric_orientation", "swapped"),
        (["hy"], [[-1]], "magnetic_orientation", "hy is reversed"),
        (["ex", "ey"], 1000 * np.eye(2), "levels", ""),
    ],
)
def test_a_miswired_site_fails_as_soon(rate_hz, within_s, channels, matrix, check, words):
    survey = simulate_field("ABC", within_s, rate_hz=rate_hz, seed=4)
    survey.mix("A", channels, matrix)
    found = checks(survey)
    assert check in those(found, "failed") and words in found[check]["reason"]


@pytest.mark.parametrize(("twist_deg", "shear_deg"), [(30, 20), (55, 0), (-50, 25), (20, -38)])
def test_a_distorted_site_is_not_called_miswired(twist_deg, shear_deg):
    twist, shear = np.tan(np.radians([twist_deg, shear_deg]))
    survey = simulate_field("AB", 3 * HOUR, seed=5)
    survey.mix("A", ["ex", "ey"], np.array([[1, -twist], [twist, 1]]) @ [[1, shear], [shear, 1]])
    assert those(checks(survey), "failed") == []
    assert on_samples(survey) == []


def test_a_strong_line_fails_the_check_and_is_named():
    survey = simulate_field("AB", 5 * MINUTE, rate_hz=128, seed=6)
    survey.add_line("A", 16.7, 100)
    line = checks(survey)["lines"]
    assert line["state"] == "failed" and "16.7" in line["reason"]


def test_a_site_is_ok_only_once_it_is_known_to_be(sqlite_url):
    survey = simulate_field("ABC", HOUR, seed=3)
    survey.mix("B", ["ex"], [[-1]])
    survey.values["C"][[EX, EY]] = np.random.default_rng(1).normal(size=(2, survey.samples))
    tables = {"sites": {name: {"sample_rate": 1} for name in "ABC"}}
    with Store.create(sqlite_url) as store:
        process(store, parse_config(tables), survey.packets(survey.samples))
        rows = Documents(store).array()["sites"]
        assert [row["installation"]["state"] for row in rows][:2] == ["passed", "failed"]
        assert rows[0]["health"] == "ok" and "ok" not in (rows[1]["health"], rows[2]["health"])
    status = ask("status", "--db", sqlite_url)["sites"]
    assert [status[name]["installation"]["state"] for name in "AB"] == ["passed", "failed"]


@pytest.mark.parametrize(("channel", "is_kept"), [("ex", True), ("hy", False)])
def test_only_a_remotes_magnetic_calibration_starts_the_check_afresh(channel, is_kept):
    survey = simulate_field("AB", 19 * 192, seed=3)
    stream, before = Stream("A", survey.rate_hz), config_for(survey)
    own, *remotes = packets_of(survey, before, "A", 0, survey.samples)
    (watch := SampleWatch(before, stream, own.first)).see(own, remotes, ())
    changed = {"sample_rate": 1, "channels": {channel: {"gain": -1}}}
    after = parse_config({"sites": {"A": {"sample_rate": 1}, "B": changed}})
    (restored := SampleWatch(after, stream, own.stop)).restore(watch.state())
    assert (restored.installation() == watch.installation()) == is_kept
