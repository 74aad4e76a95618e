"""Sending packets to a broker, as a logger would."""

import asyncio
import logging
import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import AsyncExitStack, suppress
from typing import Self

import aiomqtt

from mtwatch.config import Broker
from mtwatch.formats.payloads.decoder import data_topic
from mtwatch.formats.recordings.playlist import end_s
from mtwatch.model.errors import BrokerError
from mtwatch.model.samples import Packet
from mtwatch.mqtt.clients import client

Message = tuple[str, bytes]
Encode = Callable[[Packet], bytes]

BATCH_MESSAGES = 100
BATCH_BYTES = 400_000
ACKNOWLEDGE_WITHIN_S = 120.0
LONGEST_RETRY_S = 15.0
LONGEST_SILENCE_S = 5.0

log = logging.getLogger(__name__)


class Link:
    """Sends at QoS 1, and sends again after any break whatever was not acknowledged.

    A broker that cannot be reached at the start is an error, unless the link is `patient`.
    """

    def __init__(self, broker: Broker, patient: bool = False) -> None:
        self._broker, self._patient = broker, patient
        self._client: aiomqtt.Client | None = None
        self._stack = AsyncExitStack()
        self._waiting: list[Message] = []
        self._waiting_bytes = 0
        self._has_connected = False

    async def __aenter__(self) -> Self:
        await self._deliver([])
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._disconnect()

    async def send(self, topic: str, payload: bytes) -> None:
        """The message is safe with the broker only after the next `flush`."""
        self._waiting.append((topic, payload))
        self._waiting_bytes += len(payload)
        if len(self._waiting) >= BATCH_MESSAGES or self._waiting_bytes >= BATCH_BYTES:
            await self.flush()

    async def flush(self) -> None:
        if self._waiting:
            await self._deliver(self._waiting)
            self._waiting, self._waiting_bytes = [], 0

    async def _disconnect(self) -> None:
        self._client = None
        with suppress(aiomqtt.MqttError):
            await self._stack.aclose()

    async def _deliver(self, messages: Sequence[Message]) -> None:
        unacknowledged = dict(enumerate(messages))
        delay_s = 0.0
        while True:
            try:
                if self._client is None:
                    self._client = await self._stack.enter_async_context(client(self._broker))
                    self._client.pending_calls_threshold = BATCH_MESSAGES
                    self._has_connected = True
                await _publish_all(self._client, unacknowledged)
                break
            except aiomqtt.MqttError as error:
                await self._disconnect()
                self._give_up_if_hopeless(error)
                if not delay_s:
                    log.warning("no link to %s (%s); trying again", self._broker.url, error)
                delay_s = min(LONGEST_RETRY_S, 2 * delay_s or 0.2)
                await asyncio.sleep(delay_s)
        if delay_s:
            log.warning("the link to %s is back", self._broker.url)

    def _give_up_if_hopeless(self, error: aiomqtt.MqttError) -> None:
        if self._has_connected:
            return
        if isinstance(error, aiomqtt.MqttCodeError):
            raise BrokerError(
                f"{self._broker.url} refused the connection: {error}; check [broker]'s login"
            ) from None
        if not self._patient:
            raise BrokerError(
                f"{self._broker.url} cannot be reached: {error}; start it, or give --broker"
            ) from None


async def _publish_all(mqtt: aiomqtt.Client, unacknowledged: dict[int, Message]) -> None:
    """Removes each message as the broker acknowledges it."""

    async def publish(number: int) -> None:
        await mqtt.publish(*unacknowledged[number], qos=1, timeout=ACKNOWLEDGE_WITHIN_S)
        del unacknowledged[number]

    async def watch() -> None:  # a publish would wait out its time on a link known to be dead
        async for _ in mqtt.messages:
            pass

    try:
        async with asyncio.TaskGroup() as tasks:
            watcher = tasks.create_task(watch())
            for task in [tasks.create_task(publish(number)) for number in unacknowledged]:
                await asyncio.wait([task])
            watcher.cancel()
    except* aiomqtt.MqttError as errors:
        raise errors.exceptions[0] from None


async def play(
    link: Link,
    pieces: Iterable[Packet],
    encode: Encode,
    speed: float,
    sent: Callable[[Packet], None],
) -> None:
    """Each piece goes when its last sample is due; `speed` 0 is at once. Long gaps are skipped."""
    clock = asyncio.get_running_loop().time
    due_s, latest_s = clock(), math.nan
    for piece in pieces:
        time_s = float(end_s(piece))
        if speed and time_s > latest_s:
            length_s = float(piece.values.shape[1] / piece.rate_hz)
            due_s += min((time_s - latest_s) / speed, length_s / speed + LONGEST_SILENCE_S)
            if due_s > clock():
                await link.flush()
                await asyncio.sleep(due_s - clock())
        latest_s = max(time_s, latest_s)
        await link.send(data_topic(piece.site), encode(piece))
        sent(piece)
    await link.flush()
