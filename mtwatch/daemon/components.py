"""The parts of the daemon that serve one config, and the order in which they stop."""

import asyncio
import logging
import time
from collections.abc import Coroutine
from functools import partial
from typing import Any

import orjson

from mtwatch.config import Config
from mtwatch.config.alerts import MQTT
from mtwatch.daemon.alert_thread import AlertThread
from mtwatch.daemon.archiver import Archiver
from mtwatch.daemon.database_alert import DatabaseAlert
from mtwatch.daemon.engine_thread import EngineThread
from mtwatch.daemon.intake_monitor import IntakeMonitor
from mtwatch.daemon.maintenance_thread import MaintenanceThread
from mtwatch.daemon.notifications.compose import Notice
from mtwatch.daemon.notifications.receivers import receivers
from mtwatch.daemon.subscriber import Subscriber, status_topic
from mtwatch.db.locks import Ownership
from mtwatch.db.store import Store
from mtwatch.formats.payloads import Decoder
from mtwatch.mqtt import clients
from mtwatch.mqtt.embedded_broker import EmbeddedBroker
from mtwatch.mqtt.inbox import Inbox
from mtwatch.web.server import WebServer

log = logging.getLogger(__name__)


def archived_topics(config: Config) -> list[str]:
    """An embedded broker stores every site's messages, since it has nowhere else to keep them."""
    return Decoder(config, {}).topics()


class Components:
    """A reload makes a new set. An embedded broker outlives it, with its clients and its inbox."""

    def __init__(
        self, store: Store, config: Config, ownership: Ownership, broker: EmbeddedBroker | None
    ) -> None:
        self.config, self._broker = config, broker
        self._monitor = monitor = IntakeMonitor()
        inbox = Inbox() if broker is None else broker.inbox
        self._engine = EngineThread(
            store, config, lambda: ownership.hold(config.owned_sites()), inbox.is_crowded
        )
        self._archiver = Archiver(store, config, inbox, monitor, self._engine.wake)
        self._subscriber = None
        senders = receivers(config)
        if broker is None:
            clients.client(config.broker)  # a wrong secret or certificate is an error now
            self._subscriber = Subscriber(config, self._archiver, monitor.broker)
        elif MQTT in senders:
            senders[MQTT] = partial(self._publish_notice, asyncio.get_running_loop(), broker)
        self._others = (
            MaintenanceThread(store, config, monitor),
            AlertThread(store, config, monitor, senders),
            DatabaseAlert(store, config, monitor, senders),
            WebServer(store, config),
        )
        self._tasks: dict[object, asyncio.Task[None]] = {}

    def start(self) -> None:
        work: dict[object, Coroutine[Any, Any, None]] = {
            self._archiver: self._archiver.run(),
            self._monitor: self._monitor.keep_time(),
            **{part: asyncio.to_thread(part.run) for part in (self._engine, *self._others)},
        }
        if self._subscriber is not None:
            work[self._subscriber] = self._subscriber.run()
        if self._broker is not None:
            self._broker.archive_topics(archived_topics(self.config))
            self._broker.publish(status_topic(self.config), b"online", retain=True)
            log.info("online at %s", self.config.broker.url)
        self._tasks = {part: asyncio.create_task(each) for part, each in work.items()}

    @property
    def has_failed(self) -> bool:
        return any(task.done() for task in self._tasks.values())

    async def stop(self, for_good: bool) -> None:
        """Raises what any part has failed with."""
        if for_good:  # intake ends first, so that the last estimate has all that was taken
            await self._stop_intake(for_good)
        self._engine.stop(catches_up=for_good)
        await asyncio.wait([self._tasks[self._engine]])
        for part in self._others:  # after the engine, whose last alerts are still delivered
            part.stop()
        await asyncio.wait([self._tasks[part] for part in self._others])
        if not for_good:
            await self._stop_intake(for_good)
        self._tasks.pop(self._monitor).cancel()
        await asyncio.gather(*self._tasks.values())

    async def _stop_intake(self, for_good: bool) -> None:
        if self._subscriber is not None:
            self._subscriber.stop(farewell=for_good)
            await asyncio.wait([self._tasks[self._subscriber]])
        if self._broker is not None and for_good:
            self._broker.stop_reading()
            self._broker.publish(status_topic(self.config), b"offline", retain=True)
        self._archiver.stop()
        await asyncio.wait([self._tasks[self._archiver]])

    def stalled_s(self) -> float:
        """Waiting out an outage is no stall; a call that does not return is."""
        return max(time.monotonic() - self._engine.alive_at_s, self._monitor.busy_s)

    def trouble(self) -> str | None:
        outages = self._monitor.database, self._engine.outage, self._monitor.broker
        return next((outage.cause for outage in outages if outage.cause), None)

    def _publish_notice(
        self, loop: asyncio.AbstractEventLoop, broker: EmbeddedBroker, notice: Notice
    ) -> None:
        topic = f"mtwatch/{self.config.name}/alerts"
        loop.call_soon_threadsafe(broker.publish, topic, orjson.dumps(notice))
