"""Catching up, and the time for which the daemon could not listen."""

import asyncio

import pytest

from mtwatch.daemon import intake_monitor
from mtwatch.daemon.intake_monitor import IntakeMonitor
from mtwatch.jobs.ingest_messages import Batch

NOW_S = 1_704_067_200


@pytest.mark.parametrize(
    ("every_s", "age_s", "pace", "catches_up"),
    [
        (1, 0, 1, False),
        (60, 0, 1, False),
        (60, 3600, 1, False),  # a clock that is an hour late
        (1, 3600, 1, False),
        (1, 3600, 2.5, True),
        (0.1, 1e7, 500, True),
    ],
)
def test_only_old_samples_that_gain_on_the_clock_are_a_backlog(every_s, age_s, pace, catches_up):
    monitor, seen = IntakeMonitor(), []
    for step in range(100):
        now_s, end_s = NOW_S + step * every_s, NOW_S - age_s + pace * step * every_s
        monitor.note_batch(Batch(first_stored_to_s={"A": end_s}, stored_to_s={"A": end_s}), now_s)
        seen.append(monitor.behind_s(now_s))
    assert all(seen[20:]) if catches_up else not any(seen)
    assert not monitor.behind_s(now_s + 60)


async def test_a_sleep_is_named_and_is_not_the_loggers_silence(monkeypatch):
    monitor, said, uptime_s = IntakeMonitor(), [], intake_monitor._uptime_s
    monkeypatch.setattr(intake_monitor.log, "warning", lambda text, *how: said.append(text % how))
    monkeypatch.setattr(intake_monitor, "_uptime_s", lambda: uptime_s() + 7200)
    assert not monitor.is_listening
    clock = asyncio.create_task(monitor.keep_time())
    while not said:  # noqa: ASYNC110
        await asyncio.sleep(0.05)
    clock.cancel()
    assert "did not run for 2" in said[0] and "slept" in said[0] and monitor.is_listening
    assert monitor.deaf_s(0) == pytest.approx(7200, abs=30)
