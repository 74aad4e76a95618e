"""The queries behind the page, on both kinds of database."""

import json
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from fractions import Fraction

import numpy as np
import pytest

from mtwatch.config import parse_config
from mtwatch.db import key_values
from mtwatch.db.archive import CHUNK_SAMPLES
from mtwatch.db.estimates import add_sounding
from mtwatch.db.flags import add_flags
from mtwatch.db.modes import replace_modes
from mtwatch.db.schema import PUBLISHED
from mtwatch.db.store import Store
from mtwatch.estimation.modes.results import ArrayModes
from mtwatch.jobs.ingest_files import import_packets
from mtwatch.jobs.replay import Replay
from mtwatch.model.samples import Flag, Packet, Stream
from mtwatch.simulator import simulate
from mtwatch.web import documents, series
from mtwatch.web.documents import Documents, encode
from tests.support.pages import add_alert
from tests.support.soundings import END, START, make_sounding, with_row

FIRST, ONE = 200_000 * CHUNK_SAMPLES, Fraction(1)


def set_up(store, **sites):
    config = parse_config({"sites": {name: {"sample_rate": 1} | sites[name] for name in sites}})
    with store.writing() as transaction:
        key_values.store_config(transaction, config)
    Replay(store, config, list(sites))


def ask(answer, *asked):
    return json.loads(encode(answer(*asked)))


def record(store, site, first, count, level=1.0):
    import_packets(store, [Packet(site, ONE, first, np.full((5, count), level))])


def hourly(hour, gain=1.0):
    made = make_sounding("A", interval_s=3600)
    rows = (replace(row, value=gain * row.value) for row in made.responses)
    start = START + timedelta(hours=hour)
    return replace(made, start=start, end=start + timedelta(hours=1), responses=tuple(rows))


def test_an_empty_database_is_an_empty_array(store):
    assert ask(Documents(store).array)["sites"] == []


def test_one_array_shows_the_sites_of_several_daemons(store):
    set_up(store, A={}, B={"daemon": "west"}, C={"daemon": "east"}, D={"daemon": "west"}, E={})
    for site in "ABCD":
        record(store, site, FIRST, 10)
    add_alert(store, "D")
    add_alert(store, None, "disk_low", "critical")
    with store.writing() as transaction:
        key_values.note_heartbeat(transaction, "main")
        key_values.note_heartbeat(transaction, "west")
        long_ago = datetime.now(UTC) - timedelta(minutes=4)
        key_values.remember(transaction, "heartbeat/", {"east": long_ago.isoformat()})
        replace_modes(transaction, "west", [ArrayModes(("B", "D"), START, END, ())])
        replace_modes(transaction, "main", [ArrayModes(("A", "E"), START, END, ())])
    array = ask(Documents(store).array)
    assert [(row["daemon"], row["health"]) for row in array["sites"]] == [
        *[("main", "unknown"), ("west", "unknown"), ("east", "unattended")],
        *[("west", "warning"), ("main", "no_data")],
    ]
    daemons = [(each["name"], each["running"], each["sites"]) for each in array["daemons"]]
    assert daemons == [("east", False, 1), ("main", True, 2), ("west", True, 2)]
    assert ask(Documents(store).modes, "D")["sites"] == ["B", "D"]
    row = array["sites"][0]
    received_s = datetime.fromisoformat(row["received_at"]).timestamp()
    assert row["latency_s"] == pytest.approx(received_s - FIRST - 10, abs=1e-3)


def test_availability_and_spikes_are_those_of_the_last_day(store):
    set_up(store, A={})
    day = FIRST + 30 * 86400
    for first, count in [(FIRST, 100), (day, 3600), (day + 82_800, 3600)]:
        record(store, "A", first, count)
    found = [(FIRST, "spike"), (day + 5, "spike"), (day + 9, "step"), (day + 3600, "gap")]
    flags = [(Stream("A", ONE), Flag("ex", at, at + 1, kind, True, "", at)) for at, kind in found]
    with store.writing() as transaction:
        add_flags(transaction, flags, PUBLISHED)
    (row,) = ask(Documents(store).array)["sites"]
    assert (row["availability"], row["spikes_per_hour"]) == pytest.approx((2 / 24, 1))


def test_a_new_estimate_or_config_shows_at_once(store):
    set_up(store, A={})
    kept, best = Documents(store), make_sounding("A")
    for sounding, good_to_s in [(best, 1000), (with_row(best, 1000.0, "ey", grade="fair"), 316)]:
        with store.writing() as transaction:
            add_sounding(transaction, sounding)
        assert ask(kept.array)["sites"][0]["longest_good_period"] == good_to_s
    set_up(store, A={}, B={})
    assert len(ask(kept.array)["sites"]) == 2


def test_history_shows_a_change_and_no_untrustworthy_value(store):
    set_up(store, A={})
    doubted = with_row(hourly(1, 9.0), 10.0, "ex", grade="untrustworthy")
    with store.writing() as transaction:
        for sounding in (hourly(0), doubted, hourly(2), hourly(5, 1.1)):
            add_sounding(transaction, sounding)
    history = ask(Documents(store).history, "A")
    assert history["start"][-1] == "2024-03-01T05:00:00Z"
    assert [row[0] for row in history["outputs"]["ex"]["change"]] == [0, None, 0, 0.21]
    assert history["outputs"]["hz"]["rejected"] == [[0.15] * 5] * 4
    at = START + timedelta(hours=4)
    assert ask(Documents(store).estimate, "A", 3600, at)["end"] == "2024-03-01T03:00:00Z"


def test_a_long_history_is_of_longer_intervals(store, monkeypatch):
    monkeypatch.setattr(documents, "MOST_ESTIMATES", 3)
    set_up(store, A={})
    with store.writing() as transaction:
        for sounding in (*map(hourly, range(5)), replace(hourly(0), interval_s=86400)):
            add_sounding(transaction, sounding)
    assert ask(Documents(store).history, "A")["interval_s"] == 86400
    hours = [start[11:13] for start in ask(Documents(store).history, "A", 3600)["start"]]
    assert hours == ["02", "03", "04"]
    ends = ask(Documents(store).site, "A")["estimates"][0]["ends"]
    assert [end[11:13] for end in ends] == ["01", "03", "05"]


@pytest.mark.parametrize("days", [10, 1000])
def test_a_long_span_keeps_its_peaks_and_its_gaps(store, days):
    set_up(store, A={"channels": {"ey": {"gain": -2.0}}})
    for first, level in [(FIRST, 1.0), (FIRST + 100, 7.0), (FIRST + days * 86400, 3.0)]:
        record(store, "A", first, 100, level)
    found = ask(Documents(store).series, "A", 1e12)
    points = found["channels"]["ey"]["raw"]
    assert len(points) <= series.MOST_POINTS + 1
    assert (points[0], points[-1]) == ([-14, -2], [-6, -6])
    assert points[1:-2] == [[None, None]] * (len(points) - 3)
    assert (found["sampled"], found["channels"]["ey"]["cleaned"]) == (days == 1000, None)


def test_a_day_is_cleaned_whole(sqlite_url):
    with Store.create(sqlite_url) as store:
        set_up(store, A={})
        import_packets(store, simulate(["A"], 86400).packets(86400))
        found = ask(Documents(store).series, "A", 86400)["channels"]["hx"]
    raw, cleaned = (np.array(found[kind], float) for kind in ("raw", "cleaned"))
    assert raw.shape == (600, 2)
    assert np.abs(cleaned - raw).max() < 0.1 * np.ptp(raw)
