"""The thread that notes the daemon's heartbeat, and runs the database's maintenance."""

import threading
import time
from contextlib import suppress

from mtwatch.config import Config
from mtwatch.daemon.intake_monitor import IntakeMonitor
from mtwatch.db import key_values
from mtwatch.db.store import Store
from mtwatch.jobs.maintenance import sweep
from mtwatch.model.errors import StorageError

HEARTBEAT_S, SWEEP_S, RETRY_S = 10.0, 600.0, 2.0


class MaintenanceThread:
    def __init__(self, store: Store, config: Config, monitor: IntakeMonitor) -> None:
        self._store, self._config, self._monitor = store, config, monitor
        self._stopping = threading.Event()

    def stop(self) -> None:
        self._stopping.set()

    def run(self) -> None:
        sweep_at_s = 0.0
        while not self._stopping.is_set():
            try:
                with self._store.writing() as transaction:
                    key_values.note_heartbeat(transaction, self._config.name)
            except StorageError as error:
                self._monitor.heartbeat_failure = str(error)  # so it shows when no message comes
                self._stopping.wait(RETRY_S)
                continue
            self._monitor.heartbeat_failure = None
            if time.monotonic() >= sweep_at_s:
                with suppress(StorageError):  # it is tried again after the next heartbeat
                    sweep(self._store, self._config, self._stopping)
                    sweep_at_s = time.monotonic() + SWEEP_S
            self._stopping.wait(HEARTBEAT_S)
