"""The thread that takes the engine through the archive as samples arrive."""

import logging
import threading
import time
from collections.abc import Callable
from functools import partial

from mtwatch.config import Config
from mtwatch.daemon.best import BestEstimates, store_best
from mtwatch.daemon.conclude import conclude
from mtwatch.daemon.outage import Outage
from mtwatch.daemon.rework import Rework
from mtwatch.daemon.sidecar import Sidecar
from mtwatch.daemon.study_turns import StudyTurns
from mtwatch.db import memory
from mtwatch.db.replay import Replay
from mtwatch.db.store import Store
from mtwatch.errors import StorageError
from mtwatch.streams.arrivals import Arrivals
from mtwatch.timebase import phase_of

CHECKPOINT_EVERY_S = 300.0
TURN_S, LONGEST_IDLE_S = 0.2, 1.0
LARGE_ARRAY = 12  # sites; with fewer, a second process is not worth its memory
WORK_OFF_S = 35.0  # on SIGTERM, within the 90 s that systemd allows

log = logging.getLogger(__name__)


class _ReprocessedError(Exception):
    """The engine in memory is out of date."""


class Worker:
    """It shares nothing with intake but the database, so it can always start again from there."""

    def __init__(self, store: Store, config: Config, confirm_ownership: Callable[[], None]) -> None:
        self._store, self._config, self._confirm_ownership = store, config, confirm_ownership
        self._wake, self._stopping = threading.Event(), threading.Event()
        self._concludes = True
        self.database = Outage("processing waits, and will catch up")
        self.alive_at_s = time.monotonic()

    def wake(self) -> None:
        self._wake.set()

    def stop(self, concludes: bool = True) -> None:
        """Without `concludes` it only leaves a checkpoint, for a successor."""
        self._concludes = concludes
        self._stopping.set()
        self.wake()

    def run(self) -> None:
        while True:
            self.alive_at_s, last_try = time.monotonic(), self._stopping.is_set()
            try:
                self._confirm_ownership()
                return self._work()
            except _ReprocessedError:
                log.info("taking up the results of `mtwatch reprocess`")
            except StorageError as error:
                if last_try:
                    raise
                self._stopping.wait(self.database.failed(str(error)))

    def _work(self) -> None:
        reprocessed = self._last_reprocessing()
        live = Replay(self._store, self._config, self._config.owned_sites())
        arrivals, rework = Arrivals(self._config, live.engine.readers), Rework(live)
        arrivals.add(live.waiting(), time.monotonic())
        sites, sidecar = live.engine.sites, Sidecar(self._store, self._config)
        make = sidecar.store_best if len(sites) >= LARGE_ARRAY else partial(store_best, self._store)
        best = BestEstimates(make, sites, self._config.estimate.every_s)
        schedule = _Schedule(sites)
        studies = StudyTurns(self._store, self._config)
        self.database.ended()
        try:
            while not self._stopping.is_set():
                self._wake.clear()
                now_s = self.alive_at_s = time.monotonic()
                extents = live.poll()
                arrivals.add(extents, now_s)
                moved = live.advance(arrivals.limits(now_s, time.time())).moved
                reworked = rework.turn(extents, now_s)
                if moved or reworked:
                    best.engine_moved(reworked or ())
                studies.turn(live.engine, now_s)
                if self._last_reprocessing() != reprocessed:
                    raise _ReprocessedError
                live.checkpoint_if_changed(schedule.due(now_s))
                # A turn has a cost of its own, so with no backlog they are kept apart.
                behind = reworked is not None or live.engine.is_behind
                best.work_until(live.engine, now_s + TURN_S * (not behind))
                if not behind:
                    self._stopping.wait(now_s + TURN_S - time.monotonic())
                    self._wake.wait(0 if best.is_busy else LONGEST_IDLE_S)
        finally:
            best.close()
            sidecar.close()
            studies.close()
        self._confirm_ownership()
        if not self._concludes:
            return live.checkpoint(live.engine.sites)
        deadline_s = time.monotonic() + WORK_OFF_S
        while (now_s := time.monotonic()) < deadline_s:
            self.alive_at_s = now_s
            if rework.turn(live.poll(), now_s, at_once=True) is None:
                break
        return conclude(live, deadline_s)

    def _last_reprocessing(self) -> str | None:
        with self._store.reading() as transaction:
            return memory.last_reprocessing(transaction)


class _Schedule:
    """Spreads the sites' checkpoints evenly over each period."""

    def __init__(self, sites: list[str]) -> None:
        now_s = time.monotonic()
        self._due_s = {site: now_s + CHECKPOINT_EVERY_S * phase_of(site) for site in sites}

    def due(self, now_s: float) -> list[str]:
        sites = [site for site, due_s in self._due_s.items() if due_s <= now_s]
        self._due_s |= dict.fromkeys(sites, now_s + CHECKPOINT_EVERY_S)
        return sites
