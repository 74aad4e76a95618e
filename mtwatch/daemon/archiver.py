"""Takes batches from the inbox: decode, commit, and only then acknowledge."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TypeVar

from mtwatch.config import Config
from mtwatch.daemon.broker_session import DROPPED_TOPIC, BrokerSession
from mtwatch.daemon.intake_monitor import IntakeMonitor
from mtwatch.daemon.reconnect import StoppedError, keep_trying, wait_for_any
from mtwatch.db.quarantine import Message
from mtwatch.db.store import Store
from mtwatch.db.warnings import warn
from mtwatch.jobs.ingest_messages import Intake
from mtwatch.model.errors import StorageError
from mtwatch.mqtt.inbox import Inbox, Received

FLUSH_WITHIN_S = 10.0  # a full inbox takes two or three seconds

_Result = TypeVar("_Result")


class Archiver:
    """It outlives any one connection, and is the same for our own broker and for another."""

    def __init__(
        self,
        store: Store,
        config: Config,
        inbox: Inbox,
        monitor: IntakeMonitor,
        on_commit: Callable[[], None],
    ) -> None:
        self._store, self._monitor, self._on_commit = store, monitor, on_commit
        self.inbox, self.broker_session = inbox, BrokerSession(store, config)
        self._intake = Intake(store, config)
        self._stopping, self._has_committed = asyncio.Event(), asyncio.Event()
        self._committed = self._in_hand = self._last = 0  # counts of messages

    def stop(self) -> None:
        """What has come by now is still committed, since at QoS 0 it would not come again."""
        self._last = self._received
        self._stopping.set()

    @property
    def _received(self) -> int:
        return self._committed + self._in_hand + len(self.inbox)

    async def run(self) -> None:
        while not self._stopping.is_set() or self._committed < self._last:
            await wait_for_any(self.inbox.has_messages, self._stopping)
            messages = await self.inbox.take()
            self._in_hand = len(messages)
            try:
                await self._commit(messages)
            except StoppedError:
                return self.inbox.put_back(messages)  # for a successor, after a reload
            for message in messages:
                message.acknowledge()
            self._committed, self._in_hand = self._committed + len(messages), 0
            self._has_committed.set()
        return None

    async def flush(self) -> None:
        """Waits until what has come by now is committed, unless the database keeps it waiting."""
        received = self._received
        with suppress(TimeoutError):
            async with asyncio.timeout(FLUSH_WITHIN_S):
                while self._committed < received and not self._monitor.database.cause:
                    self._has_committed.clear()
                    await self._has_committed.wait()

    async def _commit(self, messages: list[Received]) -> None:
        samples = []
        for topic, payload, _ in messages:
            if topic == DROPPED_TOPIC:
                await self.stored(partial(self.broker_session.note_dropped, payload))
            else:
                samples.append(Message(topic, payload))
        if samples:
            batch = await asyncio.to_thread(self._intake.decode, samples)
            await self.stored(partial(self._intake.commit, batch))
            self._monitor.note_batch(batch, time.time())
            self._on_commit()

    async def stored(self, work: Callable[[], _Result]) -> _Result:
        """Tries until the database takes it. Raises StoppedError if told to stop meanwhile."""
        outage = self._monitor.database
        result = await keep_trying(
            partial(self._in_thread, work), StorageError, outage, self._stopping
        )
        if account := outage.ended():
            with suppress(StorageError):
                await self._in_thread(partial(self._warn_of_outage, account))
        return result

    def _warn_of_outage(self, account: str) -> None:
        with self._store.writing() as transaction:
            warn(transaction, "database_down", account)

    async def _in_thread(self, work: Callable[[], _Result]) -> _Result:
        self._monitor.calls_since_s.append(since_s := time.monotonic())
        try:
            return await asyncio.to_thread(work)
        finally:
            self._monitor.calls_since_s.remove(since_s)
