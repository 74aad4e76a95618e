"""The thread that notes the daemon's heartbeat, and runs the database's maintenance."""

import logging
import threading
import time

from mtwatch.config import Config
from mtwatch.db import key_values
from mtwatch.db.store import Store
from mtwatch.jobs.maintenance import sweep
from mtwatch.model.errors import StorageError

HEARTBEAT_S, SWEEP_S = 30.0, 600.0

log = logging.getLogger(__name__)


class MaintenanceThread:
    def __init__(self, store: Store, config: Config) -> None:
        self._store, self._config = store, config
        self._stopping = threading.Event()

    def stop(self) -> None:
        self._stopping.set()

    def run(self) -> None:
        sweep_at_s = 0.0
        while not self._stopping.is_set():
            try:
                with self._store.writing() as transaction:
                    key_values.note_heartbeat(transaction, self._config.name)
                if time.monotonic() >= sweep_at_s:
                    sweep(self._store, self._config, self._stopping)
                    sweep_at_s = time.monotonic() + SWEEP_S
            except StorageError as error:
                log.debug("tidying waits: %s", error)  # intake says why
            self._stopping.wait(HEARTBEAT_S)
