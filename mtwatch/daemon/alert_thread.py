"""The thread for the alerts that the engine cannot see, and for the delivery of all."""

import logging
import threading
import time
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime

from mtwatch.config import Config
from mtwatch.daemon.intake_monitor import IntakeMonitor
from mtwatch.daemon.notifications.delivery import Delivery
from mtwatch.daemon.notifications.grouping import Grouping
from mtwatch.daemon.notifications.receivers import Send
from mtwatch.daemon.reconnect import REMINDER_S
from mtwatch.db import key_values, notices
from mtwatch.db.alerts import list_alerts
from mtwatch.db.store import Store
from mtwatch.db.warnings import warn_of_failure
from mtwatch.jobs.service_alerts import ServiceAlerts
from mtwatch.model.errors import StorageError

STEP_S = 1.0
ROUND_S = 10.0  # between looks at the links, readings and disk; less if a delay is as short
REMINDED_OF = ("session_lost", "broker_dropped", "messages_refused")  # an Outage does so itself

log = logging.getLogger(__name__)


class AlertThread:
    def __init__(
        self, store: Store, config: Config, monitor: IntakeMonitor, receivers: Mapping[str, Send]
    ) -> None:
        self._store, self._config, self._monitor = store, config, monitor
        self._started_s, self._was_behind = time.time(), False
        self._remind_at_s = time.monotonic() + REMINDER_S
        self._deliveries = {
            name: Delivery(store, config.name, name, send) for name, send in receivers.items()
        }
        self._grouping = Grouping(store, config, list(self._deliveries))
        self._stopping = threading.Event()
        self._service_alerts: ServiceAlerts | None = None
        delays_s = (each.fire_after_s for each in config.alerts.delays.values())
        self._round_s = min([ROUND_S, *(each / 2 for each in delays_s if each is not None)])
        self._next_round_s = 0.0

    def stop(self) -> None:
        self._stopping.set()

    def run(self) -> None:
        threads = [
            threading.Thread(target=delivery.run, name=f"notices to {name}")
            for name, delivery in self._deliveries.items()
        ]
        for thread in threads:
            thread.start()
        try:
            while not self._stopping.is_set():
                self._step()
                self._stopping.wait(STEP_S)
            self._step(is_last=True)
        finally:
            for delivery in self._deliveries.values():
                delivery.stop()
            for thread in threads:
                thread.join()

    def _step(self, is_last: bool = False) -> None:
        try:
            if not is_last and time.monotonic() >= self._next_round_s:
                self._make_round()
            if not is_last:
                self._check_intake()
            if self._grouping.step(datetime.now(UTC), at_once=is_last):
                for delivery in self._deliveries.values():
                    delivery.wake()
        except StorageError as error:
            self._service_alerts = None
            log.debug("alerts wait: %s", error)  # intake says why
        except Exception as error:  # a fault here must not stop the intake of samples
            self._service_alerts = None
            with suppress(StorageError), self._store.writing() as transaction:
                warn_of_failure(transaction, None, error)
            self._stopping.wait(ROUND_S)

    def _check_intake(self) -> None:
        if self._service_alerts is not None and self._config.alerts.enabled:
            self._service_alerts.check_broker(time.time(), self._monitor.broker.cause)
        behind_s = self._monitor.behind_s(time.time())
        if behind_s or self._was_behind:
            with self._store.writing() as transaction:
                key_values.note_backlog(transaction, self._config.name, behind_s)
            self._was_behind = bool(behind_s)
        if time.monotonic() >= self._remind_at_s:
            self._remind_at_s += REMINDER_S
            with self._store.reading() as transaction:
                still_open = list_alerts(transaction, self._config.owned_sites(), open_only=True)
            for alert in (each for each in still_open if each["kind"] in REMINDED_OF):
                log.warning("%s is still open: %s", alert["kind"], alert["message"])

    def _make_round(self) -> None:
        if self._service_alerts is None:
            self._service_alerts = ServiceAlerts(self._store, self._config, self._started_s)
            self._service_alerts.settle()
            with self._store.writing() as transaction:
                notices.drop_other_receivers(transaction, self._config.name, list(self._deliveries))
        has_more = False
        if self._config.alerts.enabled:
            monitor, now_s = self._monitor, time.time()
            if monitor.is_listening:
                behind_s, refusals = monitor.behind_s(now_s), monitor.refusals.copy()
                self._service_alerts.check_links(now_s, monitor.deaf_s, behind_s, refusals)
            self._service_alerts.check_disk(time.time())
            has_more = self._service_alerts.check_readings()
        self._next_round_s = time.monotonic() + self._round_s * (not has_more)
