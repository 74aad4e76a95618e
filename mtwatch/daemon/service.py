"""The running daemon: its parts, its signals, and its promise to systemd."""

import asyncio
import logging
import signal
import time
from collections.abc import Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from typing import Any

from mtwatch.config import Config
from mtwatch.daemon import systemd
from mtwatch.daemon.alert_thread import AlertThread
from mtwatch.daemon.checks import sites_to_serve
from mtwatch.daemon.child_process import ChildError
from mtwatch.daemon.engine_thread import EngineThread
from mtwatch.daemon.maintenance_thread import MaintenanceThread
from mtwatch.daemon.subscriber import Subscriber
from mtwatch.db import key_values
from mtwatch.db.locks import Ownership
from mtwatch.db.store import Store
from mtwatch.db.warnings import warn
from mtwatch.model.errors import BrokerError, ConfigError, MtwatchError, OwnedError, StorageError
from mtwatch.mqtt import clients
from mtwatch.mqtt.embedded_broker import embedded_broker
from mtwatch.web.server import WebServer

TICK_S = 2.0

log = logging.getLogger(__name__)


class _Components:
    """The parts that serve one config. A reload makes a new set of components."""

    def __init__(self, store: Store, config: Config, ownership: Ownership) -> None:
        clients.client(config.broker)  # a wrong secret or certificate is an error now, not later
        self.config = config
        self.engine_thread = EngineThread(
            store, config, lambda: ownership.hold(config.owned_sites())
        )
        self.subscriber = Subscriber(store, config, self.engine_thread.wake)
        self.others = (
            MaintenanceThread(store, config),
            AlertThread(store, config),
            WebServer(store, config),
        )
        self.tasks: dict[object, asyncio.Task[None]] = {}

    def start(self) -> None:
        parts: dict[object, Coroutine[Any, Any, None]] = {
            self.subscriber: self.subscriber.run(),
            self.engine_thread: asyncio.to_thread(self.engine_thread.run),
            **{part: asyncio.to_thread(part.run) for part in self.others},
        }
        self.tasks = {part: asyncio.create_task(work) for part, work in parts.items()}

    async def stop(self, for_good: bool) -> None:
        """Raises what any part has failed with."""
        if for_good:  # intake ends first, so that the last estimate has all that was taken
            self.subscriber.stop()
            await asyncio.wait([self.tasks[self.subscriber]])
        self.engine_thread.stop(catches_up=for_good)
        await asyncio.wait([self.tasks[self.engine_thread]])
        for part in self.others:  # after the engine thread, whose last alerts are still delivered
            part.stop()
        await asyncio.wait([self.tasks[part] for part in self.others])
        self.subscriber.stop(farewell=for_good)
        await asyncio.gather(*self.tasks.values())

    def stalled_s(self) -> float:
        """Waiting out an outage is no stall; a call that does not return is."""
        now_s = time.monotonic()
        return now_s - min(self.engine_thread.alive_at_s, self.subscriber.busy_since_s or now_s)

    def trouble(self) -> str | None:
        outages = self.subscriber.database, self.engine_thread.outage, self.subscriber.broker
        return next((outage.cause for outage in outages if outage.cause), None)


class Service:
    def __init__(self, load_config: Callable[[], Config], standby: bool = False) -> None:
        self._load_config, self._standby = load_config, standby
        self._config = load_config()
        sites_to_serve(self._config)
        self._signalled = asyncio.Event()
        self._stop_wanted = self._reload_wanted = False
        self.online = asyncio.Event()

    def stop(self) -> None:
        self._stop_wanted = True
        self._signalled.set()

    def reload(self) -> None:
        self._reload_wanted = True
        self._signalled.set()

    async def run(self) -> None:
        loop = asyncio.get_running_loop()
        # Each part keeps a thread, and the default pool has only five on one core.
        loop.set_default_executor(ThreadPoolExecutor(16))
        loop.add_signal_handler(signal.SIGTERM, self.stop)
        loop.add_signal_handler(signal.SIGINT, self.stop)
        loop.add_signal_handler(signal.SIGHUP, self.reload)
        with ExitStack() as stack:
            self._store = stack.enter_context(Store.create(self._config.database))
            self._ownership = stack.enter_context(Ownership(self._store))
            await self._gain_ownership()
            self._broker = None
            if self._config.broker.embedded and not self._stop_wanted:
                self._broker = stack.enter_context(embedded_broker(self._config.broker))
            while not self._stop_wanted:
                try:
                    await self._serve()
                except OwnedError:
                    if not self._standby:
                        raise
                    await self._gain_ownership()

    async def _gain_ownership(self) -> None:
        announced = False
        while not self._stop_wanted:
            try:
                await asyncio.to_thread(self._ownership.hold, self._config.owned_sites())
                return
            except (OwnedError, StorageError):
                if not self._standby:
                    raise
            if not announced:
                log.info("standing by for the sites of %s", self._config.name)
                systemd.notify("READY=1", "STATUS=standing by")
                announced = True
            systemd.notify("WATCHDOG=1")
            await self._tick(TICK_S)

    async def _serve(self) -> None:
        components, is_owner = self._build_components(self._config), True
        components.start()
        systemd.notify("READY=1")
        try:
            while not self._stop_wanted and not any(
                task.done() for task in components.tasks.values()
            ):
                await self._watch(components)
                if self._reload_wanted:
                    components = await self._reloaded(components)
        except OwnedError:
            is_owner = False  # so the status topic is its successor's
            raise
        finally:
            systemd.notify("STOPPING=1" if self._stop_wanted else "STATUS=stopping")
            await components.stop(for_good=is_owner)

    def _build_components(self, config: Config) -> _Components:
        components = _Components(self._store, config, self._ownership)
        self._ownership.hold({*config.owned_sites(), *self._config.owned_sites()})
        with self._store.writing() as transaction:
            key_values.store_config(transaction, config)
        return components

    async def _watch(self, components: _Components) -> None:
        allowed_s = systemd.watchdog_s()
        await self._tick(min(TICK_S, (allowed_s or TICK_S) / 4))
        if components.subscriber.online.is_set():
            self.online.set()
        if self._broker is not None and not self._broker.is_running and not self._stop_wanted:
            raise BrokerError("the embedded broker has ended; start mtwatch again")
        with suppress(StorageError):  # the others report it
            await asyncio.to_thread(self._ownership.hold, components.config.owned_sites())
        status = f"STATUS={components.trouble() or 'running'}"
        alive = allowed_s is not None and components.stalled_s() < max(allowed_s / 2, TICK_S)
        systemd.notify(*["WATCHDOG=1"] * alive, status)

    async def _reloaded(self, old: _Components) -> _Components:
        self._reload_wanted = False
        systemd.notify_reloading()
        try:
            config = self._load_config()
            _check_reloadable(old.config, config)
            new = self._build_components(config)
        except (MtwatchError, OSError) as error:
            message, is_logged = f"the old config stays in force: {error}", False
            with suppress(StorageError), self._store.writing() as transaction:
                is_logged = warn(transaction, "config_refused", message)
            if not is_logged:
                log.warning("%s", message)
            new = old
        else:
            # The new engine thread then goes back to an older checkpoint.
            with suppress(StorageError, ChildError):
                await old.stop(for_good=False)
            self._config = config
            new.start()
            log.info("config reloaded, with %d sites", len(config.owned_sites()))
        systemd.notify("READY=1")
        return new

    async def _tick(self, seconds: float) -> None:
        with suppress(TimeoutError):
            await asyncio.wait_for(self._signalled.wait(), seconds)
        self._signalled.clear()


def _check_reloadable(old: Config, new: Config) -> None:
    fixed = {"name": old.name != new.name, "database": old.database != new.database}
    fixed["broker"] = (old.broker.embedded or new.broker.embedded) and old.broker != new.broker
    for key, changed in fixed.items():
        if changed:
            raise ConfigError(f"{key} cannot change in a reload; restart mtwatch instead")
