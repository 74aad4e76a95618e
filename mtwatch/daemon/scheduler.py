"""Steps the engine, and starts best estimates, studies and checkpoints when they are due."""

import time
from enum import Enum

from mtwatch.config import Config
from mtwatch.daemon.best_estimates import BestEstimates
from mtwatch.daemon.study_thread import StudyThread
from mtwatch.db.fencing import fenced
from mtwatch.db.store import Store
from mtwatch.jobs.catch_up import catch_up
from mtwatch.jobs.live import LiveEngine
from mtwatch.model.timebase import phase_of

CHECKPOINT_EVERY_S = 300.0
ASK_FOR_REPROCESSING_S = 1.0
LARGE_ARRAY = 12  # sites; with fewer, more processes are not worth their memory


class Pace(Enum):
    BEHIND = "the next step is due at once"
    BUSY = "estimates are under way"
    IDLE = "there is nothing to do until samples come"
    OUTDATED = "`mtwatch mask`, `delete` or `reprocess` has run, so the engine must start afresh"


def is_large(config: Config) -> bool:
    return len(config.owned_sites()) >= LARGE_ARRAY


class Scheduler:
    """It starts from the database alone. After an error, stop its work and make a new one."""

    def __init__(self, store: Store, config: Config) -> None:
        self._store = store = fenced(store)
        self._ask_at_s = now_s = time.monotonic()
        self._live = LiveEngine(store, config, now_s)
        self._replay, sites = self._live.replay, self._live.replay.engine.sites
        self._best = BestEstimates(store, sites, config.estimate.every_s, apart=is_large(config))
        self._studies = StudyThread(store, config)
        self._checkpoint_at_s = {s: now_s + CHECKPOINT_EVERY_S * phase_of(s) for s in sites}

    def step(self) -> Pace:
        now_s, engine = time.monotonic(), self._replay.engine
        with self._studies.paused():
            progress = self._live.step(now_s, time.time())
        if progress.moved or progress.reworked:
            self._best.engine_moved(progress.reworked)
        self._best.step(engine)
        self._studies.step(engine, now_s)
        due = [site for site, at_s in self._checkpoint_at_s.items() if at_s <= now_s]
        if now_s >= self._ask_at_s:  # or else an idle engine would not learn of it
            self._ask_at_s = now_s + ASK_FOR_REPROCESSING_S
            if self._store.is_outdated():
                return Pace.OUTDATED
        self._checkpoint_at_s |= dict.fromkeys(due, now_s + CHECKPOINT_EVERY_S)
        self._replay.checkpoint_if_changed(due)
        return Pace.BEHIND if progress.is_behind else Pace.BUSY if self._best.is_busy else Pace.IDLE

    def stop_background_work(self) -> None:
        self._best.close()
        self._studies.close()

    def hand_over(self) -> None:
        self._replay.checkpoint(self._replay.engine.sites)

    def work_in_late(self) -> bool:
        return self._live.work_in_late(time.monotonic())

    def catch_up(self, deadline_s: float) -> None:
        catch_up(self._replay, deadline_s)
