"""The daemon's connection to a broker that is not its own: subscriptions, status and will."""

import asyncio
import logging
import math
from collections.abc import Coroutine
from contextlib import suppress
from functools import partial

import aiomqtt

from mtwatch.config import Config
from mtwatch.daemon.archiver import Archiver
from mtwatch.daemon.broker_session import DROPPED_TOPIC
from mtwatch.daemon.reconnect import Outage, StoppedError, keep_trying
from mtwatch.formats.payloads import Decoder
from mtwatch.model.errors import BrokerError, ConfigError
from mtwatch.mqtt.clients import explain
from mtwatch.mqtt.persistent_client import PersistentClient

STABLE_AFTER_S = 10.0  # a connection that has lasted so long has ended an outage
FAREWELL_WITHIN_S = 3.0

log = logging.getLogger(__name__)


def status_topic(config: Config) -> str:
    return f"mtwatch/{config.name}/status"


def topics_of(config: Config) -> list[str]:
    return Decoder(config, {}).topics(config.owned_sites() if config.is_shared else None)


async def subscribe(client: aiomqtt.Client, topics: list[str]) -> None:
    for first in range(0, len(topics), 100):
        some = topics[first : first + 100]
        answers = await client.subscribe([(topic, 1) for topic in some])
        for topic, answer in zip(some, answers, strict=True):
            if answer != 1:
                raise ConfigError(f"the broker will not serve {topic} at QoS 1; check its ACL")


class Subscriber:
    def __init__(self, config: Config, archiver: Archiver, outage: Outage) -> None:
        self._config, self._archiver, self._outage = config, archiver, outage
        self._topics = topics_of(config)
        self._of_all_sites = Decoder(config, {}).topics(config.sites) if config.is_shared else []
        self._stopping, self._farewell = asyncio.Event(), True
        self._was_forgotten = False  # by the broker, until that is noted in the database

    def stop(self, farewell: bool = True) -> None:
        self._farewell = farewell
        self._stopping.set()

    async def run(self) -> None:
        with suppress(StoppedError):
            await keep_trying(self._connect, BrokerError, self._outage, self._stopping)

    async def _connect(self) -> None:
        """Returns when told to stop. Raises BrokerError when the connection fails."""
        await self._archiver.flush()  # so that a new connection's messages are acknowledged soon
        if self._stopping.is_set() and self._outage.cause:
            return
        config, inbox = self._config, self._archiver.inbox
        will = aiomqtt.Will(status_topic(config), "offline", qos=1, retain=True)
        try:
            link = PersistentClient(config.broker, f"mtwatch-{config.name}", inbox, will)
            async with link.connected():
                self._was_forgotten |= not link.was_kept
                await self._stay_connected(link)
        except (aiomqtt.MqttError, BrokerError, ConfigError) as error:
            if not self._stopping.is_set():
                raise BrokerError(f"{config.broker.url}: {explain(error)}") from None

    async def _stay_connected(self, link: PersistentClient) -> None:
        """The broker's answers may be far back in a backlog, so none has a time limit."""
        usual_s, link.client.timeout = link.client.timeout, math.inf
        waits = link.lost(), self._greet(link.client), self._stopping.wait()
        tasks = [asyncio.create_task(each) for each in waits]
        try:
            await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        finally:
            link.client.timeout = min(usual_s, FAREWELL_WITHIN_S)
            for task in tasks:
                task.cancel()
            outcomes = await asyncio.gather(*tasks, return_exceptions=True)
        for outcome in outcomes:
            if isinstance(outcome, Exception):
                raise outcome
        await self._archiver.flush()
        # Waiting for this also sees the last acknowledgements out.
        status = "offline" if self._farewell else "online"
        await link.client.publish(status_topic(self._config), status, qos=1, retain=True)

    async def _greet(self, client: aiomqtt.Client) -> None:
        """It ends only by an error. Messages are being committed all the while."""
        accounts: list[str | None] = []
        stable = asyncio.get_running_loop().call_later(
            STABLE_AFTER_S, lambda: accounts.append(self._outage.ended())
        )

        async def subscribe_to(topics: list[str]) -> None:
            try:
                await subscribe(client, topics)
            except ConfigError as error:
                stable.cancel()
                raise ConfigError(f"{self._config.broker.url}: {error}") from None

        def insist_on(topics: list[str]) -> Coroutine[None, None, None]:
            """A refused topic does not cost the connection, on which the others may come."""
            attempt = partial(subscribe_to, topics)
            return keep_trying(attempt, ConfigError, self._outage, asyncio.Event())

        stored, session = self._archiver.stored, self._archiver.broker_session
        try:
            await insist_on(self._topics)  # first, since it must not wait for the database
            accounts.append(self._outage.ended())
            topics, dropped = await stored(partial(session.plan, self._topics, self._of_all_sites))
            await insist_on(topics[len(self._topics) :])
            accounts.append(self._outage.ended())
        finally:
            stable.cancel()
        for topic in dropped:
            await client.unsubscribe(topic)
        await client.subscribe(DROPPED_TOPIC)
        account = next(filter(None, accounts), None)
        await stored(partial(session.connected, topics, not self._was_forgotten, account))
        self._was_forgotten = False
        await client.publish(status_topic(self._config), "online", qos=1, retain=True)
        log.info("online at %s", self._config.broker.url)
        await asyncio.Future()
