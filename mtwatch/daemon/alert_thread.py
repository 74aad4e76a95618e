"""The thread for the alerts that the engine cannot see, and for the delivery of all."""

import logging
import threading
import time
from contextlib import suppress
from datetime import UTC, datetime

from mtwatch.config import Config
from mtwatch.daemon.notifications.delivery import Courier
from mtwatch.daemon.notifications.grouping import Herald
from mtwatch.daemon.notifications.receivers import receivers
from mtwatch.db import notices
from mtwatch.db.store import Store
from mtwatch.db.warnings import warn_of_failure
from mtwatch.jobs.service_alerts import Vitals
from mtwatch.model.errors import StorageError

TURN_S = 1.0
ROUND_S = 10.0  # between looks at the links, readings and disk; less if a delay is as short

log = logging.getLogger(__name__)


class Sentry:
    def __init__(self, store: Store, config: Config) -> None:
        self._store, self._config = store, config
        self._couriers = {
            name: Courier(store, config.name, name, send)
            for name, send in receivers(config).items()
        }
        self._herald = Herald(store, config, list(self._couriers))
        self._stopping = threading.Event()
        self._vitals: Vitals | None = None
        delays_s = (each.fire_after_s for each in config.alerts.delays.values())
        self._round_s = min([ROUND_S, *(each / 2 for each in delays_s if each is not None)])
        self._next_round_s = 0.0

    def stop(self) -> None:
        self._stopping.set()

    def run(self) -> None:
        threads = [
            threading.Thread(target=courier.run, name=f"notices to {name}")
            for name, courier in self._couriers.items()
        ]
        for thread in threads:
            thread.start()
        try:
            while not self._stopping.is_set():
                self._turn()
                self._stopping.wait(TURN_S)
            self._turn(is_last=True)
        finally:
            for courier in self._couriers.values():
                courier.stop()
            for thread in threads:
                thread.join()

    def _turn(self, is_last: bool = False) -> None:
        try:
            if not is_last and time.monotonic() >= self._next_round_s:
                self._make_round()
            if self._herald.turn(datetime.now(UTC), at_once=is_last):
                for courier in self._couriers.values():
                    courier.wake()
        except StorageError as error:
            # While the database is down no message is taken, which is not the links' fault.
            self._vitals = None
            log.debug("alerts wait: %s", error)  # intake says why
        except Exception as error:  # a fault here must not stop the intake of samples
            self._vitals = None
            with suppress(StorageError), self._store.writing() as transaction:
                warn_of_failure(transaction, None, error)
            self._stopping.wait(ROUND_S)

    def _make_round(self) -> None:
        if self._vitals is None:
            self._vitals = Vitals(self._store, self._config, time.time())
            self._vitals.settle()
            with self._store.writing() as transaction:
                notices.drop_other_receivers(transaction, self._config.name, list(self._couriers))
        has_more = False
        if self._config.alerts.enabled:
            self._vitals.check_links(time.time())
            self._vitals.check_disk(time.time())
            has_more = self._vitals.check_readings()
        self._next_round_s = time.monotonic() + self._round_s * (not has_more)
