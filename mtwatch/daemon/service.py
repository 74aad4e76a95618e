"""The running daemon: its parts, its signals, and its promise to systemd."""

import asyncio
import logging
import signal
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, suppress

from mtwatch.config import Config
from mtwatch.daemon import systemd
from mtwatch.daemon.checks import sites_to_serve
from mtwatch.daemon.child_process import ChildError
from mtwatch.daemon.components import Components, archived_topics
from mtwatch.db.locks import Ownership
from mtwatch.db.store import Store
from mtwatch.db.warnings import warn
from mtwatch.jobs.config_changes import adopt_config, check_config
from mtwatch.model.errors import ConfigError, MtwatchError, OwnedError, StorageError
from mtwatch.mqtt.embedded_broker import EmbeddedBroker

TICK_S = 2.0

log = logging.getLogger(__name__)


class Service:
    def __init__(self, load_config: Callable[[], Config], standby: bool = False) -> None:
        self._load_config, self._standby = load_config, standby
        self._config = load_config()
        sites_to_serve(self._config)
        self._signalled = asyncio.Event()
        self._stop_wanted = self._reload_wanted = self._must_adopt = False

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
        async with AsyncExitStack() as stack:
            self._store = stack.enter_context(Store.create(self._config.database))
            self._ownership = stack.enter_context(Ownership(self._store))
            await self._gain_ownership()
            self._broker: EmbeddedBroker | None = None
            if self._config.broker.embedded and not self._stop_wanted:
                broker = EmbeddedBroker(self._config.broker, archived_topics(self._config))
                self._broker = await stack.enter_async_context(broker)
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
        await self._start(components)
        systemd.notify("READY=1")
        try:
            while not self._stop_wanted and not components.has_failed:
                await self._watch(components)
                if self._reload_wanted:
                    components = await self._reloaded(components)
        except OwnedError:
            is_owner = False  # so the status topic is its successor's
            raise
        finally:
            systemd.notify("STOPPING=1" if self._stop_wanted else "STATUS=stopping")
            await components.stop(for_good=is_owner)

    def _build_components(self, config: Config) -> Components:
        components = Components(self._store, config, self._ownership, self._broker)
        self._ownership.hold({*config.owned_sites(), *self._config.owned_sites()})
        with self._store.reading() as transaction:
            # Samples that are to change site must wait until the old config takes no more.
            self._must_adopt = bool(check_config(transaction, config).spans)
        if not self._must_adopt:
            adopt_config(self._store, config)
        return components

    async def _start(self, components: Components) -> None:
        if self._must_adopt:
            await asyncio.to_thread(adopt_config, self._store, components.config)
        components.start()

    async def _watch(self, components: Components) -> None:
        allowed_s = systemd.watchdog_s()
        await self._tick(min(TICK_S, (allowed_s or TICK_S) / 4))
        with suppress(StorageError):  # the others report it
            await asyncio.to_thread(self._ownership.hold, components.config.owned_sites())
        status = f"STATUS={components.trouble() or 'running'}"
        alive = allowed_s is not None and components.stalled_s() < max(allowed_s / 2, TICK_S)
        systemd.notify(*["WATCHDOG=1"] * alive, status)

    async def _reloaded(self, old: Components) -> Components:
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
            await self._start(new)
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
