"""Best estimates, made beside the engine so that they never hold up a flag."""

import math
import time
from bisect import insort
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from fractions import Fraction
from operator import itemgetter

from mtwatch.db.estimates import add_sounding
from mtwatch.db.store import Store
from mtwatch.db.warnings import warn_of_failure
from mtwatch.streams.engine import Engine
from mtwatch.streams.snapshot import Snapshot
from mtwatch.timebase import phase_of

QUEUED = 32  # a snapshot keeps old buffers alive, so few are taken ahead
EARLY = 0.9  # of `every_s`, which leaves time to queue


def store_best(store: Store, snapshot: Snapshot) -> None:
    try:
        sounding = snapshot.estimate()
    except Exception as error:  # one bad site must not stop the others
        with store.writing() as transaction:
            warn_of_failure(transaction, snapshot.raw_local.name, error)
    else:
        with store.writing() as transaction:
            add_sounding(transaction, sounding)


class BestEstimates:
    """Sites take turns, the longest waiting first; one with no new windows is passed over."""

    def __init__(
        self, make: Callable[[Snapshot], None], sites: Iterable[str], every_s: float
    ) -> None:
        """`make` estimates and stores."""
        self._make, self._every_s = make, EARLY * every_s
        self._pool = ThreadPoolExecutor(1, thread_name_prefix="estimate")
        self._running: deque[Future[None]] = deque()
        self._waiting = deque((-math.inf, site) for site in sites)  # and when each is due
        self._unchanged: list[str] = []  # they are due as soon as the engine moves
        self._marks: dict[str, tuple[Fraction, ...]] = {}

    @property
    def is_busy(self) -> bool:
        return bool(self._running)

    def engine_moved(self, reworked: Iterable[str] = ()) -> None:
        self._waiting.extendleft((-math.inf, site) for site in reversed(self._unchanged))
        self._unchanged = []
        for site in reworked:
            self._marks.pop(site, None)

    def work_until(self, engine: Engine, until_s: float) -> None:
        """Returns early if idle. Raises the StorageError of an estimate that was not stored."""
        while True:
            while self._running and self._running[0].done():
                self._running.popleft().result()
            now_s = time.monotonic()
            while self._waiting and self._waiting[0][0] <= now_s and len(self._running) < QUEUED:
                self._start(engine, self._waiting.popleft()[1], now_s)
            if not self._running or time.monotonic() >= until_s:
                return
            wait([self._running[0]], until_s - time.monotonic())

    def _start(self, engine: Engine, site: str, now_s: float) -> None:
        mark = engine.progress_mark(site)
        if mark != self._marks.get(site) and (snapshot := engine.snapshot(site)):
            # After the first round the sites are spread out, so that none waits in a queue.
            share = 1.0 if site in self._marks else phase_of(site)
            self._marks[site] = mark
            insort(self._waiting, (now_s + share * self._every_s, site), key=itemgetter(0))
            self._running.append(self._pool.submit(self._make, snapshot))
        else:
            self._unchanged.append(site)

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
