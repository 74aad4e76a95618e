"""The one alert that cannot be stored while it lasts: the database takes no writes.

So its notice does not go by the outbox, and its row is written once the database is back.
"""

import logging
import math
import threading
import time
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

from mtwatch.alerts import service
from mtwatch.alerts.site_alerts import SiteAlerts
from mtwatch.alerts.state_machine import Transition
from mtwatch.config import Config
from mtwatch.daemon.intake_monitor import IntakeMonitor
from mtwatch.daemon.notifications import compose
from mtwatch.daemon.notifications.receivers import DeliveryError, Send
from mtwatch.db import alerts, notices, unstored_alerts
from mtwatch.db.store import Store
from mtwatch.model.errors import StorageError

STEP_S, READ_SILENCES_S, SEND_AGAIN_S = 1.0, 10.0, 30.0

log = logging.getLogger(__name__)


class DatabaseAlert:
    def __init__(
        self, store: Store, config: Config, monitor: IntakeMonitor, receivers: Mapping[str, Send]
    ) -> None:
        self._store, self._config = store, config
        self._monitor, self._receivers = monitor, receivers
        self._alerts = SiteAlerts(config.alerts, None, f"database of {config.name}")
        self._unstored: list[Transition] = []
        self._silences: list[dict[str, Any]] = []
        self._told: set[str] = set()
        self._read_at_s = self._sent_at_s = -math.inf
        self._stopping = threading.Event()

    def stop(self) -> None:
        self._stopping.set()

    def run(self) -> None:
        unstored_alerts.withdraw(self._store, self._config.name)  # that of a daemon which died
        while self._config.alerts.enabled and not self._stopping.wait(STEP_S):
            self.step(time.time())
        unstored_alerts.withdraw(self._store, self._config.name)
        self._stopping.wait()

    def step(self, now_s: float) -> None:
        cause = self._monitor.database_failure
        service.watch_database(self._alerts, self._config.name, cause, now_s)
        for transition in self._alerts.take_transitions(now_s):
            self._unstored.append(transition)
            if transition.alert.is_open:
                log.warning("%s: %s", transition.kind, transition.message)
        if still_open := self._alerts.open_alerts():
            alert = alerts.as_listed(still_open[0])
            unstored_alerts.show(self._store, self._config.name, alert)
            self._send(alert, now_s)
        elif cause is None:
            with suppress(StorageError):
                self._use_database(now_s)

    def _send(self, alert: dict[str, Any], now_s: float) -> None:
        now = datetime.fromtimestamp(now_s, UTC)
        in_force = [each for each in self._silences if each["until"] > now]
        if now_s - self._sent_at_s < SEND_AGAIN_S or notices.is_silenced(alert, in_force):
            return
        self._sent_at_s, notice = now_s, compose.of_alerts(self._config.name, [alert], now)
        for name in self._receivers.keys() - self._told:
            try:
                self._receivers[name](notice)
            except Exception as error:  # the text of another error might hold the URL
                why = error if isinstance(error, DeliveryError) else type(error).__name__
                log.debug("a notice to %s will be tried again: %s", name, why)
            else:
                self._told.add(name)

    def _use_database(self, now_s: float) -> None:
        if self._unstored:
            with self._store.writing() as transaction:
                alerts.record_transitions(transaction, self._config, self._unstored)
                if self._told and (row := alerts.find_row(transaction, self._unstored[0])):
                    notices.mark_told(transaction, [{"id": row.id, "resolved_at": None}])
            self._unstored, self._told, self._sent_at_s = [], set(), -math.inf
            unstored_alerts.withdraw(self._store, self._config.name)
        if now_s - self._read_at_s >= READ_SILENCES_S:
            self._read_at_s, now = now_s, datetime.fromtimestamp(now_s, UTC)
            with self._store.reading() as transaction:
                self._silences = notices.list_silences(transaction, now)
