from datetime import timedelta

import pytest

from mtwatch.config.web import Readiness
from mtwatch.db import overview
from mtwatch.db.estimates import add_sounding
from mtwatch.db.overview import Precision
from mtwatch.db.store import Store
from mtwatch.simulator import simulate
from mtwatch.web.readiness import NOT_ESTIMATED, TOO_NOISY, readiness
from tests.support.recordings import cut, estimate, record
from tests.support.soundings import START

HOUR = timedelta(hours=1)


def row(period_s, error, output="ex", grade="good", span=HOUR, events=10_000):
    """With this relative error in Z, which is half that in resistivity."""
    figures = 100, 200 * error, error / 2, error / 4
    return Precision(period_s, output, grade, "why", *figures, START, START + span, None, events)


def awaited(period_s, needs_s):
    return Precision(period_s, "ex", "unavailable", "", *[None] * 6, needs_s, 0)


def judge(*rows, **target):
    return readiness(rows, Readiness(**target))


def verdict(*rows, **target):
    found = judge(*rows, **target)
    return found["state"], found["needs_s"] and round(found["needs_s"] / 3600, 6)


def test_the_worst_row_up_to_the_target_decides():
    assert verdict(row(10, 0.01), row(1024, 0.049), row(1448, 0.9)) == ("done", 0)
    assert verdict(row(10, 0.01), row(1024, 0.01), row(1024, 0.1, "ey")) == ("recording", 3)
    assert verdict(row(1024, 0.1, "hz")) == ("recording", 3)
    assert verdict() == ("waiting", None)


def test_a_period_with_no_value_yet_is_foreseen_from_those_below():
    assert verdict(row(256, 0.1), awaited(1024, 60)) == ("recording", 4 * 4 - 1)
    assert verdict(row(256, 0.001), awaited(1024, 7200)) == ("recording", 2)


def test_an_outage_does_not_count_as_recording():
    assert verdict(row(1000, 0.1, span=9000 * HOUR, events=9)) == ("recording", 3 * 40)


def test_what_time_cannot_mend_is_said():
    def obstacles(*rows):
        found = judge(*rows)
        assert found["state"] == "blocked"
        return [band["obstacle"] for band in found["bands"] if band["obstacle"]]

    doubted = row(30, 0.001, grade="untrustworthy")
    assert obstacles(row(10, 0.01), doubted, row(1024, 0.01)) == ["ex: why"]
    assert obstacles(row(1024, 0.5, span=100 * HOUR)) == [f"ex: {TOO_NOISY}"]
    assert obstacles(row(512, 0.01)) == [NOT_ESTIMATED]


def test_the_short_end_that_the_sensors_cannot_reach_counts_only_if_asked_for():
    rows = row(4, 0.9, grade="untrustworthy"), row(8, 0.9), row(64, 0.01), row(1024, 0.01)
    assert verdict(*rows) == ("done", 0)
    assert verdict(*rows, shortest_period_s=8.0)[0] == "blocked"
    assert verdict(row(128, 0.1, grade="untrustworthy"), row(1024, 0.01))[0] == "blocked"


def test_at_the_time_foretold_the_error_is_about_on_target(sqlite_url):
    survey = simulate(["A", "B"], 100_000, noise=0.3, seed=3)
    recordings, target = record(survey, levels=4), Readiness(error=0.016, longest_period_s=32.0)

    def after(samples):
        sounding = estimate(survey, cut(survey, recordings, 0, samples))
        with Store.create(sqlite_url) as store, store.writing() as transaction:
            add_sounding(transaction, sounding)
            key = transaction.exec_driver_sql("SELECT max(id) FROM estimates").scalar()
            return readiness(overview.precisions(transaction, key), target)

    early = after(10_000)
    assert early["state"] == "recording" and 10_000 < early["needs_s"] < 90_000
    worst = max(band["error"] for band in after(10_000 + round(early["needs_s"]))["bands"])
    assert worst == pytest.approx(target.error, rel=0.3)
