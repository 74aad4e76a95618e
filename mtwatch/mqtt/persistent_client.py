"""The client that intake uses: it acknowledges by hand, and reads no faster than it can commit.

aiomqtt 2 has no public way to do either, or to see whether the broker kept the session. All use of
its private parts and of paho's is here, and tests/mqtt/test_persistent_client.py guards it.
"""

import asyncio
import socket
import struct
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from functools import partial
from typing import Any, NoReturn, cast

import aiomqtt
from paho.mqtt.client import PUBACK, MQTTMessage
from paho.mqtt.enums import MQTTErrorCode

from mtwatch.config import Broker
from mtwatch.model.errors import BrokerError
from mtwatch.mqtt.clients import KEEPALIVE_S, client
from mtwatch.mqtt.inbox import Inbox, Received

READ_BYTES = 262_144
PINGS_IN_KEEPALIVE = 3


class PersistentClient:
    """One connection of a session that the broker keeps. Make a new one for each connection."""

    def __init__(
        self, broker: Broker, identifier: str, inbox: Inbox, will: aiomqtt.Will | None = None
    ) -> None:
        self.client = client(broker, identifier, clean_session=False, will=will)
        self.was_kept = False  # whether the broker still had the session
        self._inbox, self._loop = inbox, asyncio.get_running_loop()
        self._unread, self._may_receive = memoryview(b""), False
        self._acknowledgements = bytearray()
        self._seconds = self._silent_s = 0
        self._resuming: asyncio.Task[None] | None = None
        self._paho = cast(Any, self.client._client)
        self._paho.manual_ack_set(True)
        self._paho.on_connect, self._paho.on_message = self._on_connect, self._on_message
        self._paho.loop_misc = self._keep_alive

    @asynccontextmanager
    async def connected(self) -> AsyncIterator[None]:
        """Messages go to the inbox from the first moment, before any subscription is answered."""
        try:
            async with self.client:
                if sock := self._paho.socket():
                    self._paho._sock_recv = partial(self._buffered, self._paho._sock_recv)
                    self._loop.add_reader(sock, self._read)
                yield
        finally:
            if self._resuming is not None:
                self._resuming.cancel()
            self._paho._sock_close()  # aiomqtt leaves it open after a time-out
            if self.client._disconnected.done():
                self.client._disconnected.exception()  # or asyncio would log it as unseen

    async def lost(self) -> NoReturn:
        """Raises, with the cause, once the connection has ended."""
        await asyncio.wait([self.client._disconnected])
        if self._silent_s >= KEEPALIVE_S:
            raise BrokerError(f"the link is dead: not a byte came for {KEEPALIVE_S} s")
        error = self.client._disconnected.exception()
        if error is None or isinstance(error, aiomqtt.MqttCodeError):
            raise BrokerError("the broker or the network closed the connection")
        raise BrokerError(f"the connection failed: {error!r:.200}")

    def _on_connect(self, paho: Any, user: Any, flags: Any, *rest: Any) -> None:
        self.was_kept = flags.session_present
        self.client._on_connect(paho, user, flags, *rest)

    def _on_message(self, _paho: object, _user: object, message: MQTTMessage) -> None:
        acknowledge = partial(self._acknowledge, message.mid if message.qos else None)
        topic = message._topic.decode(errors="replace")
        self._inbox.put(Received(topic, bytes(message.payload), acknowledge))

    def _buffered(self, receive: Any, count: int) -> bytes:
        """paho reads a packet in three calls, and each would wait its turn at the interpreter."""
        if not self._unread:
            if not self._may_receive:
                raise BlockingIOError
            self._may_receive = False
            self._unread = memoryview(receive(READ_BYTES))
            if self._unread:
                self._silent_s = 0
        part, self._unread = self._unread[:count], self._unread[count:]
        return bytes(part)

    def _read(self) -> None:
        """All that one call to the socket gives, which with TLS is a whole record."""
        sock, self._may_receive = self._paho.socket(), True
        try:
            self._paho.loop_read()
            while self._unread and self._paho.socket():
                self._paho.loop_read()
        except Exception as error:
            if not self.client._disconnected.done():
                self.client._disconnected.set_exception(error)
            self._paho._sock_close()
        if self._paho.socket() and not self._inbox.has_room.is_set():
            self._loop.remove_reader(sock)
            self._resuming = self._loop.create_task(self._resume_reading())

    async def _resume_reading(self) -> None:
        await self._inbox.has_room.wait()
        self._resuming = None
        if sock := self._paho.socket():
            self._loop.add_reader(sock, self._read)

    def _acknowledge(self, packet_id: int | None) -> None:
        """Subscriptions are at QoS 1, so a PUBACK is all there is. A batch's go in one write."""
        if packet_id is not None:
            if not self._acknowledgements:
                self._loop.call_soon(self._send_acknowledgements)
            self._acknowledgements += struct.pack("!BBH", PUBACK, 2, packet_id)

    def _send_acknowledgements(self) -> None:
        packets, self._acknowledgements = bytes(self._acknowledgements), bytearray()
        if self._paho.socket():
            self._paho._packet_queue(PUBACK, packets, 0, 0)

    def _keep_alive(self) -> MQTTErrorCode:
        """aiomqtt calls it each second, in place of paho's check, which wants a ping answered.

        The answer may be far back in a backlog, so any byte is a sign of life. Only seconds in
        which we ran and read count as silent, and so neither a sleep nor a full inbox does.
        """
        if not (sock := self._paho.socket()):
            return MQTTErrorCode.MQTT_ERR_NO_CONN
        self._seconds += 1
        self._silent_s += self._resuming is None
        if self._silent_s >= KEEPALIVE_S:
            with suppress(OSError):
                sock.shutdown(socket.SHUT_RDWR)
        elif self._seconds % (KEEPALIVE_S // PINGS_IN_KEEPALIVE) == 0 and self._paho.is_connected():
            self._paho._send_pingreq()
        return MQTTErrorCode.MQTT_ERR_SUCCESS
