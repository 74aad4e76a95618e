"""The engine, following the archive as samples arrive in it."""

import time
from typing import NamedTuple

from mtwatch.config import Config
from mtwatch.db.store import Store
from mtwatch.engine.arrivals import Arrivals
from mtwatch.jobs.late_samples import Rework
from mtwatch.jobs.replay import Replay
from mtwatch.model.samples import Extent

FLAGS_FIRST_S = 2.0  # for so long, newly arrived samples are despiked before anything else is done


class Progress(NamedTuple):
    moved: bool
    reworked: list[str]  # the sites whose late samples have just been worked in
    is_behind: bool


class LiveEngine:
    """`now_s` is always from a steady clock. After a StorageError, make a new one."""

    def __init__(self, store: Store, config: Config, now_s: float) -> None:
        self.replay = Replay(store, config, config.owned_sites())
        self._arrivals = Arrivals(config, self.replay.engine.readers)
        self._arrivals.add(self.replay.waiting(), now_s)
        self._rework = Rework(self.replay)

    def step(self, now_s: float, date_s: float) -> Progress:
        """`date_s` is the time of day, since the epoch."""
        replay, until_s = self.replay, time.monotonic() + FLAGS_FIRST_S
        extents: list[Extent] = []
        has_work = True
        while has_work and time.monotonic() < until_s:
            extents += (new := replay.poll())
            self._arrivals.add(new, now_s)
            has_work = replay.despike_or_transform(self._arrivals.limits(now_s, date_s))
        moved, reworked = replay.finish_step(), self._rework.step(extents, now_s)
        return Progress(moved, reworked or [], reworked is not None or replay.engine.is_behind)

    def work_in_late(self, now_s: float) -> bool:
        """One step, with no wait for a lull. Gives whether there was any to take."""
        return self._rework.step(self.replay.poll(), now_s, at_once=True) is not None
