"""The thread that keeps the scheduler running, through outages, until it is stopped."""

import logging
import threading
import time
from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial

from mtwatch.config import Config
from mtwatch.daemon.child_process import ChildError, ChildProcess, InProcess
from mtwatch.daemon.reconnect import Outage
from mtwatch.daemon.scheduler import Pace, Scheduler, is_large
from mtwatch.db.fencing import OutdatedError
from mtwatch.db.store import Store
from mtwatch.db.warnings import warn
from mtwatch.model.errors import StorageError

STEP_S, LONGEST_IDLE_S = 0.1, 1.0
WORK_OFF_S = 35.0  # on SIGTERM, within the 90 s that systemd allows
# While a backlog pours in, an engine that shares the interpreter pauses for this many steps' time.
PAUSE_FOR_INTAKE, LONGEST_PAUSE_S = 8.0, 5.0

log = logging.getLogger(__name__)


class EngineThread:
    """It shares nothing with intake but the database, so it can always start again from there."""

    def __init__(
        self,
        store: Store,
        config: Config,
        confirm_ownership: Callable[[], None],
        has_backlog: Callable[[], bool],
    ) -> None:
        self._has_backlog = has_backlog
        self._store, self._config, self._confirm_ownership = store, config, confirm_ownership
        self._wake, self._stopping = threading.Event(), threading.Event()
        self._catches_up = True
        self.outage = Outage("processing waits, and will catch up")
        self.alive_at_s = time.monotonic()

    def wake(self) -> None:
        self._wake.set()

    def stop(self, catches_up: bool = True) -> None:
        """Without `catches_up` it only leaves a checkpoint, for a successor."""
        self._catches_up = catches_up
        self._stopping.set()
        self.wake()

    def run(self) -> None:
        while True:
            self.alive_at_s, last_try = time.monotonic(), self._stopping.is_set()
            try:
                self._confirm_ownership()
                with suppress(OutdatedError), closing(self._new_scheduler()) as scheduler:
                    if self._step_until_stopped(scheduler):
                        return self._finish(scheduler)
                log.info("taking up the results of `mtwatch reprocess`, `mask` or `delete`")
            except (StorageError, ChildError) as error:
                if last_try:
                    raise
                if isinstance(error, ChildError):
                    with suppress(StorageError), self._store.writing() as transaction:
                        warn(transaction, "failure", f"{error}; the samples are safe")
                self._stopping.wait(self.outage.failed(str(error)))

    def _new_scheduler(self) -> ChildProcess[Scheduler] | InProcess[Scheduler]:
        """Beside a busy intake, the engine would wait for the interpreter after every kernel."""
        make = partial(Scheduler, self._store, self._config)
        return ChildProcess("the engine", make) if is_large(self._config) else InProcess(make)

    def _step_until_stopped(
        self, scheduler: ChildProcess[Scheduler] | InProcess[Scheduler]
    ) -> bool:
        """False if the scheduler became outdated first."""
        try:
            while not self._stopping.is_set():
                self._wake.clear()
                self.alive_at_s = time.monotonic()
                pace = scheduler.call(Scheduler.step)
                self.outage.ended()
                if pace is Pace.OUTDATED:
                    return False
                if isinstance(scheduler, InProcess) and self._has_backlog():
                    took_s = time.monotonic() - self.alive_at_s
                    self._stopping.wait(min(PAUSE_FOR_INTAKE * took_s, LONGEST_PAUSE_S))
                if pace is not Pace.BEHIND:  # a step has a cost of its own
                    self._stopping.wait(self.alive_at_s + STEP_S - time.monotonic())
                    self._wake.wait(LONGEST_IDLE_S if pace is Pace.IDLE else 0)
        finally:
            scheduler.call(Scheduler.stop_background_work)
        return True

    def _finish(self, scheduler: ChildProcess[Scheduler] | InProcess[Scheduler]) -> None:
        self._confirm_ownership()
        if not self._catches_up:
            return scheduler.call(Scheduler.hand_over)
        deadline_s = time.monotonic() + WORK_OFF_S
        while time.monotonic() < deadline_s and scheduler.call(Scheduler.work_in_late):
            self.alive_at_s = time.monotonic()
        return scheduler.call(Scheduler.catch_up, deadline_s)
