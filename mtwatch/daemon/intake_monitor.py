"""How intake is doing: whether it can listen, how far behind it is, and whom it refuses.

The event loop writes here and the alert threads read, each value being replaced whole.
"""

import asyncio
import logging
import time
from collections import deque
from typing import NamedTuple, NoReturn

from mtwatch.alerts.service import Refusals
from mtwatch.daemon.reconnect import Outage
from mtwatch.jobs.ingest_messages import Batch
from mtwatch.model.timebase import describe_duration

LEAST_PAUSE_S = 10.0  # a busy machine delays the event loop by far less
LONGEST_ANSWER_S = 60.0  # a batch takes about a second, and SQLite's lock is given up after five
# A site is catching up while its samples are old, and their time runs faster than the clock by
# more than the jitter of a link.
LEAST_BEHIND_S, LEAST_PACE, JITTER_S, PACE_OVER_S = 30.0, 1.1, 10.0, 15.0

log = logging.getLogger(__name__)


def _uptime_s() -> float:
    """Unlike the steady clock it runs on during a sleep, and unlike the date it never jumps."""
    return time.clock_gettime(getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))


class _Mark(NamedTuple):
    at_s: float
    stored_to_s: float


class IntakeMonitor:
    """Times are in seconds since the epoch."""

    def __init__(self) -> None:
        self.broker = Outage("trying again; the broker keeps what was sent at QoS 1")
        self.database = Outage("nothing is acknowledged meanwhile, so the senders keep it")
        self.heartbeat_failure: str | None = None
        self.calls_since_s: list[float] = []  # to the database, on the steady clock
        self.refusals: dict[str, Refusals] = {}
        self._marks: dict[str, _Mark] = {}
        self._gains: dict[str, _Mark] = {}
        self._ticked_s = _uptime_s()
        self._deaf: deque[tuple[float, float]] = deque(maxlen=1000)

    @property
    def busy_s(self) -> float:
        """How long the oldest call to the database has taken."""
        now_s = time.monotonic()
        return now_s - min(self.calls_since_s.copy(), default=now_s)

    @property
    def database_failure(self) -> str | None:
        if self._is_awake and self.busy_s > LONGEST_ANSWER_S:
            return f"it has not answered for {LONGEST_ANSWER_S:g} s"
        return self.database.cause or self.heartbeat_failure

    @property
    def is_listening(self) -> bool:
        """If not, a logger's silence says nothing of the logger."""
        return self._is_awake and not (self.broker.cause or self.database_failure)

    @property
    def _is_awake(self) -> bool:
        """Another thread may wake from a sleep before the event loop has noted it."""
        return _uptime_s() - self._ticked_s < LEAST_PAUSE_S

    def deaf_s(self, since_s: float) -> float:
        """For how much of the time since then intake could not listen."""
        return sum(max(end - max(start, since_s), 0) for start, end in self._deaf.copy())

    async def keep_time(self) -> NoReturn:
        while True:
            await asyncio.sleep(0.5)
            now_s, passed_s = time.time(), _uptime_s() - self._ticked_s
            if not self.is_listening:
                goes_on = self._deaf and self._deaf[-1][1] > now_s - passed_s - 0.1
                if goes_on:
                    self._deaf[-1] = self._deaf[-1][0], now_s
                else:
                    self._deaf.append((now_s - passed_s, now_s))
            self._ticked_s += passed_s
            if passed_s >= LEAST_PAUSE_S:
                log.warning(
                    "mtwatch did not run for %s: the machine slept, or the process was suspended. "
                    "Nothing was acknowledged meanwhile, and it goes on from where it was",
                    describe_duration(passed_s),
                )

    def note_batch(self, batch: Batch, now_s: float) -> None:
        for site, (count, reason) in batch.refused_by_site.items():
            old = self.refusals.get(site)
            since_s, before = (old.since_s, old.in_a_row) if old and old.in_a_row else (now_s, 0)
            self.refusals[site] = Refusals(before + count, since_s, reason)
        for site, stored_to_s in batch.stored_to_s.items():
            self.refusals[site] = Refusals(0, now_s, "")
            now = _Mark(now_s, stored_to_s)
            mark = self._marks.setdefault(site, _Mark(now_s, batch.first_stored_to_s[site]))
            if stored_to_s - mark.stored_to_s > LEAST_PACE * (now_s - mark.at_s) + JITTER_S:
                self._gains[site] = now
            if now_s - mark.at_s > PACE_OVER_S or stored_to_s < mark.stored_to_s:
                self._marks[site] = now

    def behind_s(self, now_s: float) -> dict[str, float]:
        """The age of what is being stored, for each site that is catching up."""
        if self.broker.cause or self.database_failure:
            return {}
        return {
            site: now_s - gain.stored_to_s
            for site, gain in self._gains.copy().items()
            if now_s - gain.at_s < PACE_OVER_S and gain.at_s - gain.stored_to_s > LEAST_BEHIND_S
        }
