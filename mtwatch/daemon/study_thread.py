"""Array modes and inversions, made beside the engine so that they never hold up a flag."""

import time
from concurrent.futures import Future, ThreadPoolExecutor

from mtwatch.config import Config
from mtwatch.db.store import Store
from mtwatch.engine.engine import Engine
from mtwatch.engine.site_arrays import take_arrays
from mtwatch.jobs.studies import Studies

REST = 9.0  # so that they take a tenth of a core at most


class StudyThread:
    def __init__(self, store: Store, config: Config) -> None:
        self._studies = Studies(store, config, REST)
        self.paused = self._studies.paused
        self._pool = ThreadPoolExecutor(1, thread_name_prefix="studies")
        self._running: Future[None] | None = None
        # The first round waits until there are estimates to invert.
        self._not_before_s = time.monotonic() + 2 * config.estimate.every_s

    def step(self, engine: Engine, now_s: float) -> None:
        """Raises the StorageError of a round that could not be stored."""
        if self._running is not None and self._running.done():
            done, self._running = self._running, None
            done.result()
        if self._running is None and now_s >= self._not_before_s and self._studies.is_due(now_s):
            self._running = self._pool.submit(self._studies.run, take_arrays(engine), now_s)

    def close(self) -> None:
        self._studies.stop()
        self._pool.shutdown()
