"""Whether a daemon could run as its config says. Safe beside one that is running."""

import asyncio
import shutil
from collections.abc import Callable
from typing import NamedTuple

import aiomqtt

from mtwatch.config import Config
from mtwatch.daemon.notifications.receivers import receivers
from mtwatch.daemon.subscriber import subscribe, topics_of
from mtwatch.db import migrations, postgresql, sqlite
from mtwatch.db.store import Store
from mtwatch.jobs.maintenance import disk_warning
from mtwatch.model.errors import BrokerError, ConfigError, MtwatchError
from mtwatch.mqtt import clients
from mtwatch.mqtt.embedded_broker import listening_address


class Check(NamedTuple):
    part: str
    passed: bool
    message: str


def run_checks(config: Config) -> list[Check]:
    parts: dict[str, Callable[[Config], str]] = {
        "config": _config,
        "broker": _broker,
        "database": _database,
    }
    checks = []
    for part, check in parts.items():
        try:
            checks.append(Check(part, True, check(config)))
        except MtwatchError as error:
            checks.append(Check(part, False, str(error)))
    return checks


def sites_to_serve(config: Config) -> list[str]:
    if owned := config.owned_sites():
        return owned
    raise ConfigError(f'no site has daemon = "{config.name}"; check --name')


def _config(config: Config) -> str:
    owned = sites_to_serve(config)
    receivers(config)  # for their secrets, like the token
    if config.web.enabled:
        config.web.token()
        config.web.check_tls()
    alone = [site for site in owned if not config.remotes[site]]
    remark = f"; with no remote: {', '.join(alone[:10])}" if alone else ""
    return f"{len(owned)} site{'s' * (len(owned) > 1)}{remark}"


def _broker(config: Config) -> str:
    if config.broker.embedded:
        return f"embedded, to listen at {listening_address(config.broker)}"

    async def visit() -> None:
        # With no identifier, since the daemon's own would end its connection.
        async with clients.client(config.broker, timeout=5) as client:
            await subscribe(client, topics_of(config))

    try:
        asyncio.run(visit())
    except aiomqtt.MqttError as error:
        raise BrokerError(f"{config.broker.url}: {clients.explain(error)}") from None
    return f"{config.broker.url} takes the subscriptions at QoS 1"


def _database(config: Config) -> str:
    with Store(config.database) as store:
        if store.path:
            if not sqlite.is_writable(store.path):
                raise ConfigError(
                    f"{store}: its folder is absent, or it or the folder is read-only"
                )
            if warning := disk_warning(config, shutil.disk_usage(store.path.parent).free):
                raise ConfigError(warning)
            if not store.path.exists():
                return f"{store} will be made"
        revision = store.known_revision()
        store.check_writable()
        with store.connected() as connection:
            way = ", through a connection pooler" if postgresql.is_pooled(connection) else ""
    if revision == migrations.HEAD:
        return f"{store} is up to date{way}"
    return f"{store} will be {'upgraded' if revision else 'set up'}{way}"
