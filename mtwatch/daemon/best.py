"""Best estimates, made beside the engine so that they never hold up a flag."""

import math
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from fractions import Fraction

from mtwatch.db.estimates import add_sounding
from mtwatch.db.store import Store
from mtwatch.db.warnings import warn_of_failure
from mtwatch.streams.engine import Engine
from mtwatch.streams.snapshot import Snapshot

QUEUED = 3  # a snapshot keeps old buffers alive, so few are taken ahead


def store_best(store: Store, snapshot: Snapshot) -> None:
    try:
        sounding = snapshot.estimate()
    except Exception as error:  # one bad site must not stop the others
        with store.writing() as transaction:
            warn_of_failure(transaction, snapshot.local.site, error)
    else:
        with store.writing() as transaction:
            add_sounding(transaction, sounding)


class BestEstimates:
    """Sites take turns, the longest waiting first; one with no new windows is passed over."""

    def __init__(self, store: Store, on_done: Callable[[], None]) -> None:
        self._store, self._on_done = store, on_done
        self._pool = ThreadPoolExecutor(1, thread_name_prefix="estimate")
        self._running: list[Future[None]] = []
        self._last: dict[str, tuple[float, tuple[Fraction, ...]]] = {}

    def turn(self, engine: Engine, now_s: float) -> None:
        """Raises the StorageError of an estimate that could not be stored."""
        for future in [future for future in self._running if future.done()]:
            self._running.remove(future)
            future.result()
        if len(self._running) >= QUEUED:
            return
        due_s, never = now_s - engine.config.estimate.every_s, (-math.inf, ())
        due = [
            (last, site)
            for site in engine.sites
            if (last := self._last.get(site, never))[0] <= due_s
        ]
        for (_, before), site in sorted(due, key=lambda item: item[0][0]):
            mark = engine.progress_mark(site)
            if mark != before and (snapshot := engine.snapshot(site)):
                self._last[site] = now_s, mark
                self._running.append(self._pool.submit(store_best, self._store, snapshot))
                self._running[-1].add_done_callback(lambda _: self._on_done())
                if len(self._running) >= QUEUED:
                    return

    def outdate(self, sites: Iterable[str]) -> None:
        for site in sites:
            if site in self._last:
                self._last[site] = self._last[site][0], ()

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
