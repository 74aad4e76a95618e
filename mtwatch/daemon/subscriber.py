"""The daemon's connection to the broker: receive, commit, and only then acknowledge."""

import asyncio
import logging
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TypeVar

import aiomqtt

from mtwatch.config import Config
from mtwatch.daemon.broker_session import DROPPED_TOPIC, BrokerSession
from mtwatch.daemon.outage import Outage
from mtwatch.db.quarantine import Message
from mtwatch.db.store import Store
from mtwatch.formats.payloads import Decoder
from mtwatch.jobs.ingest_messages import Intake
from mtwatch.model.errors import ConfigError, StorageError
from mtwatch.mqtt.clients import Inbox, Session, explain

BATCH_MESSAGES, BATCH_BYTES = 2000, 16_000_000
LINGER_S, MOST_LINGERS = 0.001, 25

_Result = TypeVar("_Result")
log = logging.getLogger(__name__)


class _StoppedError(Exception):
    """Told to stop while the database was down. The broker keeps what was not acknowledged."""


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
    def __init__(self, store: Store, config: Config, on_commit: Callable[[], None]) -> None:
        self._config, self._on_commit = config, on_commit
        self._intake = Intake(store, config)
        self._broker_session = BrokerSession(store, config)
        self._status_topic = f"mtwatch/{config.name}/status"
        self._stopping, self._farewell = asyncio.Event(), True
        self.broker = Outage("trying again; the broker keeps what was sent at QoS 1")
        self.database = Outage("not acknowledging until that is mended, so the broker keeps all")
        self.online = asyncio.Event()
        self.busy_since_s: float | None = None  # with one call to the database

    def stop(self, farewell: bool = True) -> None:
        self._farewell = farewell
        self._stopping.set()

    async def run(self) -> None:
        with suppress(_StoppedError):
            while not self._stopping.is_set():
                try:
                    await self._serve()
                except (aiomqtt.MqttError, ConfigError) as error:
                    cause = f"{self._config.broker.url}: {explain(error)}"
                    await self._pause(self.broker.failed(cause))

    async def _serve(self) -> None:
        will = aiomqtt.Will(self._status_topic, "offline", qos=1, retain=True)
        session = Session(self._config.broker, f"mtwatch-{self._config.name}", will)
        try:
            async with session.client:
                await self._greet(session)
                while messages := await self._receive(session):
                    await self._take(messages)
                    for message in messages:
                        session.acknowledge(message)
                # Waiting for this also sees the last acknowledgements out.
                status = "offline" if self._farewell else "online"
                await session.client.publish(self._status_topic, status, qos=1, retain=True)
        finally:
            self.online.clear()
            while not session.inbox.empty():  # what came at QoS 0 will not come again
                await self._take(_drain(session.inbox, []))

    async def _greet(self, session: Session) -> None:
        client, outage = session.client, self.broker.ended()
        config = self._config
        others = self._intake.decoder.topics(config.sites) if config.is_shared else []
        topics, dropped = await self._stored(
            partial(self._broker_session.plan, topics_of(config), others)
        )
        await subscribe(client, topics)
        for topic in dropped:
            await client.unsubscribe(topic)
        if not self._config.broker.embedded:
            await client.subscribe(DROPPED_TOPIC)
        await self._stored(
            partial(self._broker_session.connected, topics, session.was_kept, outage)
        )
        await client.publish(self._status_topic, "online", qos=1, retain=True)
        log.info("online at %s", self._config.broker.url)
        self.online.set()

    async def _receive(self, session: Session) -> list[aiomqtt.Message]:
        """All that has come, up to a batch; nothing once it is time to stop."""
        if self._stopping.is_set():
            return []
        first = asyncio.ensure_future(anext(session.client.messages))
        stop = asyncio.ensure_future(self._stopping.wait())
        try:
            await asyncio.wait((first, stop), return_when=asyncio.FIRST_COMPLETED)
            if not first.done():
                return []
            message = first.result()
            await _linger(session.inbox)
            return _drain(session.inbox, [message])
        finally:
            first.cancel()
            stop.cancel()

    async def _take(self, messages: list[aiomqtt.Message]) -> None:
        samples = []
        for message in messages:
            if message.topic.value == DROPPED_TOPIC:
                await self._stored(partial(self._broker_session.note_dropped, message.payload))
            else:
                samples.append(Message(message.topic.value, message.payload))
        if samples:
            batch = await asyncio.to_thread(self._intake.decode, samples)
            await self._stored(partial(self._intake.commit, batch))
            self._on_commit()

    async def _stored(self, work: Callable[[], _Result]) -> _Result:
        """Try until the database takes it."""
        while True:
            try:
                result = await self._in_thread(work)
            except StorageError as error:
                if self._stopping.is_set():
                    raise _StoppedError from error
                await self._pause(self.database.failed(str(error)))
            else:
                if outage := self.database.ended():
                    with suppress(StorageError):
                        await self._in_thread(
                            partial(self._broker_session.note_database_outage, outage)
                        )
                return result

    async def _in_thread(self, work: Callable[[], _Result]) -> _Result:
        self.busy_since_s = time.monotonic()
        try:
            return await asyncio.to_thread(work)
        finally:
            self.busy_since_s = None

    async def _pause(self, delay_s: float) -> None:
        with suppress(TimeoutError):
            await asyncio.wait_for(self._stopping.wait(), delay_s)


async def _linger(inbox: Inbox) -> None:
    """While more keeps coming, since a commit costs as much as twenty small messages."""
    for _ in range(MOST_LINGERS):
        held = inbox.qsize()
        await asyncio.sleep(LINGER_S)
        if not held < inbox.qsize() < BATCH_MESSAGES:
            return


def _drain(inbox: Inbox, taken: list[aiomqtt.Message]) -> list[aiomqtt.Message]:
    least_left = inbox.held_bytes - BATCH_BYTES
    while not inbox.empty() and len(taken) < BATCH_MESSAGES and inbox.held_bytes > least_left:
        taken.append(inbox.get_nowait())
    return taken
