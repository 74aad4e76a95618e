"""Links, housekeeping and the disk, on a clock that the tests turn."""

from datetime import UTC, datetime
from fractions import Fraction

import numpy as np
import pytest

from mtwatch.config import parse_config
from mtwatch.db import quarantine
from mtwatch.db.alerts import list_alerts
from mtwatch.db.append import Appender
from mtwatch.db.store import Store
from mtwatch.jobs.service_alerts import ServiceAlerts, after_batch
from mtwatch.model.samples import Packet, Reading
from mtwatch.model.timebase import to_datetime

START_S = 1_704_067_200


@pytest.fixture
def sqlite(sqlite_url):
    with Store.create(sqlite_url) as store:
        yield store


def config_with(sites="A", **tables):
    return parse_config({"sites": {site: {"sample_rate": 1} for site in sites}} | tables)


def receive(store, site, now_s, stamp_s):
    with store.writing() as transaction:
        appender = Appender(transaction, [site], to_datetime(now_s))
        appender.add(Packet(site, Fraction(1), stamp_s - 60, np.ones((5, 60))))
        appender.write()


def timeline(store):
    def minute(moment):
        return moment and (moment.timestamp() - START_S) / 60

    with store.reading() as transaction:
        found = list_alerts(transaction)
    return sorted(
        (a["site"], a["kind"], a["cause"], minute(a["fired_at"]), minute(a["resolved_at"]))
        for a in found
    )


def test_a_silent_link_is_told_from_stale_data_across_restarts(store):
    """From minute 5 to 30, B sends nothing, C repeats itself, and D sends junk. E never sends."""
    config = config_with("ABCDE")
    service_alerts = ServiceAlerts(store, config, START_S)
    for minute in range(1, 35):
        now_s, is_well = START_S + 60 * minute, not 5 < minute < 30
        receive(store, "C", now_s, now_s if is_well else START_S + 300)
        for site in "ABD" if is_well else "A":
            receive(store, site, now_s, now_s)
        if not is_well:
            refusal = quarantine.Refusal(quarantine.Message("mt/D/data", b"junk"), "D", "not JSON")
            with store.writing() as transaction:
                quarantine.put(transaction, [refusal], to_datetime(now_s))
        if minute == 27:
            service_alerts = ServiceAlerts(store, config, now_s - 1)
            service_alerts.settle()
        service_alerts.check_links(now_s)
    assert timeline(store) == [
        ("B", "link_silent", "silent", 15, 30),
        ("C", "data_stale", "old", 25, 31),
        ("D", "data_stale", "refused", 25, 31),
        ("E", "link_silent", "silent", 10, None),
    ]


def test_no_link_is_silent_for_the_time_that_the_daemon_was_down(sqlite):
    receive(sqlite, "A", START_S, START_S)
    service_alerts = ServiceAlerts(sqlite, config_with(), START_S + 86400)
    service_alerts.check_links(START_S + 86400 + 590)
    assert not timeline(sqlite)


def test_a_daemon_watches_only_its_own_sites_and_lets_go_of_one_that_is_removed(sqlite):
    sites = {"A": {"sample_rate": 1}, "B": {"sample_rate": 1, "daemon": "east"}}
    ServiceAlerts(sqlite, parse_config({"sites": sites}), START_S).check_links(START_S + 600)
    ServiceAlerts(sqlite, parse_config({"sites": sites, "name": "east"}), START_S).settle()
    assert timeline(sqlite) == [("A", "link_silent", "silent", 10, None)]
    ServiceAlerts(sqlite, config_with("C"), START_S).settle()
    assert timeline(sqlite)[0][-1] is not None


def test_a_reading_past_its_limit_fires_once_on_data_time(store):
    config = config_with("AB", alerts={"limits": [{"reading": "battery", "below": 11.5}]})
    volts = [12.5] * 10 + [11.0] * 10 + [12.5] * 10
    for first in range(0, 30, 3):
        some = list(enumerate(volts))[first : first + 3]
        with store.writing() as transaction:
            readings = [Reading("A", "battery", Fraction(START_S + 60 * n), v) for n, v in some]
            Appender(transaction, [], datetime.now(UTC)).add_readings(readings)
        after_batch(store, config)
        after_batch(store, config)
    assert timeline(store) == [("A", "housekeeping", "below", 15, 25)]


def test_a_low_disk_fires_and_clears(sqlite):
    for minute, gigabytes in enumerate([0.0, 1e9, 0.0]):
        service_alerts = ServiceAlerts(
            sqlite, config_with(alerts={"least_free_gigabytes": gigabytes}), START_S
        )
        service_alerts.check_disk(START_S + 60 * minute)
    service_alerts.check_disk(START_S + 180)
    assert timeline(sqlite) == [(None, "disk_low", "low", 1, 3)]
