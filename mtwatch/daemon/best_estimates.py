"""Best estimates, made beside the engine so that they never hold up a flag."""

import logging
import math
import time
from bisect import insort
from collections import deque
from collections.abc import Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from copy import copy
from fractions import Fraction
from functools import partial
from operator import itemgetter

from mtwatch.daemon.child_process import ChildError, ChildProcess
from mtwatch.db.store import Store
from mtwatch.engine.engine import Engine
from mtwatch.estimation.snapshot import Snapshot
from mtwatch.jobs.best_estimate import store_best
from mtwatch.model.timebase import phase_of

QUEUED = 32  # a snapshot keeps old buffers alive, so few are taken ahead
EARLY = 0.9  # of `every_s`, which leaves time to queue
NICENESS = 5  # flags come first

log = logging.getLogger(__name__)


class BestEstimates:
    """Sites take turns, the longest waiting first; one with no new windows is passed over."""

    def __init__(self, store: Store, sites: Iterable[str], every_s: float, apart: bool) -> None:
        """With `apart` they are made in another process."""
        self._store, self._every_s, self._apart = store, EARLY * every_s, apart
        self._child: ChildProcess[Store] | None = None
        self._pool = ThreadPoolExecutor(1, thread_name_prefix="estimate")
        self._running: deque[Future[None]] = deque()
        self._waiting = deque((-math.inf, site) for site in sites)  # and when each is due
        self._unchanged: list[str] = []  # they are due as soon as the engine moves
        self._marks: dict[str, tuple[Fraction, ...]] = {}
        self._begun: set[str] = set()

    @property
    def is_busy(self) -> bool:
        return bool(self._running)

    def engine_moved(self, reworked: Iterable[str] = ()) -> None:
        self._waiting.extendleft((-math.inf, site) for site in reversed(self._unchanged))
        self._unchanged = []
        for site in reworked:
            self._marks.pop(site, None)

    def step(self, engine: Engine) -> None:
        """Raises the StorageError of an estimate that was not stored."""
        while self._running and self._running[0].done():
            self._running.popleft().result()
        now_s = time.monotonic()
        while self._waiting and self._waiting[0][0] <= now_s and len(self._running) < QUEUED:
            self._start(engine, self._waiting.popleft()[1], now_s)

    def _start(self, engine: Engine, site: str, now_s: float) -> None:
        mark = engine.progress_mark(site)
        if mark != self._marks.get(site) and (snapshot := engine.snapshot(site)):
            # After the first round the sites are spread out, so that none waits in a queue.
            share = 1.0 if site in self._begun else phase_of(site)
            self._marks[site] = mark
            self._begun.add(site)
            insort(self._waiting, (now_s + share * self._every_s, site), key=itemgetter(0))
            self._running.append(self._pool.submit(self._make, snapshot))
        else:
            self._unchanged.append(site)

    def _make(self, snapshot: Snapshot) -> None:
        if self._apart:
            try:
                make = partial(copy, self._store)
                self._child = self._child or ChildProcess("estimates", make, NICENESS)
                return self._child.call(store_best, snapshot)
            except ChildError as error:
                log.warning("%s; another takes its place", error)
                self._close_child()
        return store_best(self._store, snapshot)

    def _close_child(self) -> None:
        if self._child is not None:
            self._child.close()
        self._child = None

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
        self._close_child()
