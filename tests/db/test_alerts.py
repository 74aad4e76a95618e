"""Work that is done again doubles neither alerts nor notices, and withdraws what was wrong."""

from datetime import UTC, datetime

import numpy as np
import pytest
from sqlalchemy import select

from mtwatch.config import parse_config
from mtwatch.daemon.notifications.grouping import Grouping
from mtwatch.db.alerts import list_alerts
from mtwatch.db.notices import outbox
from mtwatch.db.store import Store
from mtwatch.jobs.catch_up import catch_up
from mtwatch.jobs.ingest_files import import_packets
from mtwatch.jobs.late_samples import Rework
from mtwatch.jobs.replay import Replay
from mtwatch.model.samples import EY, Packet, Stream
from mtwatch.simulator import simulate
from tests.support.alerting import HOUR
from tests.support.product import between, config_for, process

QUICK = {"modes": {"enabled": False}, "inversion": {"enabled": False}}


def listed(store, *keys):
    with store.reading() as transaction:
        return [tuple(alert[key] for key in keys) for alert in list_alerts(transaction)]


def notices(store, config):
    """The lines of all notices so far, by their first two words."""
    Grouping(store, config, ["ops"]).step(datetime.now(UTC), at_once=True)
    with store.reading() as transaction:
        texts = [notice["text"] for notice in transaction.scalars(select(outbox.c.notice))]
    return [" ".join(line.split()[:2]) for text in texts for line in text.splitlines()[1:]]


def advance(replay, survey, samples):
    limits = {Stream("A", survey.rate_hz): survey.first + samples}
    while replay.advance(limits):
        pass


@pytest.fixture
def sqlite(sqlite_url):
    with Store.create(sqlite_url) as store:
        yield store


@pytest.fixture
def flat():
    """ey is flat for the second hour of three."""
    survey = simulate(["A"], 3 * HOUR, seed=1)
    survey.values["A"][EY, HOUR : 2 * HOUR] = survey.values["A"][EY, HOUR]
    return survey


def test_crashes_before_and_after_each_transition_change_nothing(store, flat, tmp_path):
    config = config_for(flat, **QUICK)
    import_packets(store, flat.packets(flat.samples))
    for checkpoint, crash in ((3000, 5000), (3000, 5000), (5000, 9000), (7000, 9000)):
        replay = Replay(store, config, ["A"])
        advance(replay, flat, checkpoint)
        replay.checkpoint(["A"])
        advance(replay, flat, crash)
        notices(store, config)
    catch_up(Replay(store, config, ["A"]))
    assert notices(store, config) == ["CRITICAL dead_channel", "RESOLVED dead_channel"]
    with Store.create(f"{tmp_path}/batch.db") as batch:
        process(batch, config, flat.packets(flat.samples))
        keys = ("id", "kind", "state", "since", "fired_at", "resolved_at", "message")
        assert listed(store, *keys) == listed(batch, *keys)


def test_a_second_process_adds_nothing_and_a_daemon_after_it_tells_nothing_past(sqlite, flat):
    config = config_for(flat, **QUICK)
    for _ in range(2):
        process(sqlite, config, flat.packets(flat.samples))
    assert listed(sqlite, "kind", "state") == [("dead_channel", "resolved")]
    assert notices(sqlite, config) == []


def test_processing_again_with_a_mended_config_withdraws_the_alert(sqlite):
    survey = simulate(["A"], HOUR + 100, seed=1)  # so it fires in the last flush
    survey.mix("A", ["ex"], [[-1]])
    process(sqlite, config_for(survey, **QUICK), survey.packets(survey.samples))
    assert listed(sqlite, "kind") == [("polarity",)]
    site = {"sample_rate": 1, "channels": {"ex": {"gain": -1.0}}}
    process(sqlite, parse_config({"sites": {"A": site}} | QUICK), survey.packets(survey.samples))
    assert listed(sqlite, "kind") == []


@pytest.mark.parametrize(
    ("stop", "left", "told"),
    [(2 * HOUR, [], ["WITHDRAWN dead_channel"]), (HOUR + 400, [(1, "firing")], [])],
    ids=["all of it", "only its start"],
)
def test_a_late_backlog_of_a_missing_channel(store, stop, left, told):
    survey = simulate(["A"], 2 * HOUR, seed=1)
    config = config_for(survey, **QUICK)
    survey.add_gap("A", HOUR, 2 * HOUR, ["ey"])
    import_packets(store, survey.packets(survey.samples))
    live = Replay(store, config, ["A"])
    advance(live, survey, 2 * HOUR)
    assert notices(store, config) == ["CRITICAL dead_channel"]

    import_packets(store, [Packet("A", survey.rate_hz, survey.first, survey.clean["A"][:, :stop])])
    rework = Rework(live)
    while rework.step(live.poll(), 0.0, at_once=True) is not None:
        pass
    assert listed(store, "id", "state") == left
    assert notices(store, config) == ["CRITICAL dead_channel", *told]


def test_switching_alerts_off_ends_those_that_are_open(sqlite, flat):
    process(sqlite, config_for(flat, **QUICK), between(flat, 0, 5000))
    assert listed(sqlite, "state") == [("firing",)]
    Replay(sqlite, config_for(flat, alerts={"enabled": False}), ["A"])
    assert listed(sqlite, "state") == [("resolved",)]


@pytest.mark.parametrize(
    ("pin", "states"),
    [
        (None, ["firing"]),
        ({"start": "2024-01-01T05:00:00Z"}, ["resolved"]),
        ({"start": "2024-01-01", "end": "2024-01-01T04:00:00Z"}, ["firing", "resolved"]),
    ],
    ids=["none", "after the change", "before it"],
)
def test_a_baseline_that_is_pinned_to_the_past_comes_from_stored_estimates(sqlite, pin, states):
    survey = simulate(["A"], 14 * HOUR, seed=1)
    survey.mix("A", ["ex"], np.eye(1) * 1.05, 4 * HOUR)
    process(sqlite, config_for(survey, **QUICK), between(survey, 0, 9 * HOUR, HOUR))
    assert listed(sqlite, "kind", "state") == [("transfer_change", "firing")]
    import_packets(sqlite, between(survey, 9 * HOUR, 14 * HOUR, HOUR))
    config = config_for(survey, alerts={"baselines": {"A": pin} if pin else {}}, **QUICK)
    catch_up(Replay(sqlite, config, ["A"]))
    assert [state for (state,) in listed(sqlite, "state")] == states
