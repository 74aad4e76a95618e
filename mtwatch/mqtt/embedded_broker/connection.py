"""One client's connection, from its CONNECT on. It is made and served by one task."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from mtwatch.mqtt.embedded_broker import packets
from mtwatch.mqtt.embedded_broker.packets import Connect, Kind, ProtocolError, Reason
from mtwatch.mqtt.embedded_broker.router import Router

READ_BYTES = 65_536
MOST_UNSENT_BYTES = 4_000_000  # of answers, to a client that reads none
KEEP_ALIVE_MARGIN = 1.5  # section 3.1.2.10


@dataclass(slots=True)
class _Answer:
    packet: bytes
    is_due: bool = False


class Connection:
    def __init__(
        self, writer: asyncio.StreamWriter, client: Connect, client_id: str, router: Router
    ) -> None:
        self._writer, self._client, self._router = writer, client, router
        self._session, was_kept = router.attach(client_id, client.clean_start)
        self._will, self._expiry_s = client.will, client.session_expiry_s
        self._answers: deque[_Answer] = deque()  # to PUBLISH packets, which must go in order
        assigned_id = "" if client.client_id else client_id
        self._unsent = bytearray(
            packets.connack(client.version, Reason.SUCCESS, was_kept, assigned_id)
        )
        writer.write(self._take_unsent() + b"".join(self._session.repeats(client.version)))
        self._has_output = asyncio.Event()
        self._session.wake = self._has_output.set
        self._has_output.set()
        self._sender = asyncio.create_task(self._send())
        self._silent_s: int | None = None  # None while we do not read
        self._reading = asyncio.current_task()
        self.is_open = True

    async def serve(
        self,
        reader: asyncio.StreamReader,
        buffer: bytearray,
        wait_for_room: Callable[[], Awaitable[None]],
    ) -> None:
        """Until either side ends it. Raises ProtocolError if the client is at fault."""
        while True:
            await wait_for_room()
            while packet := packets.next_packet(buffer, packets.LARGEST_PACKET_BYTES):
                self._handle(*packet)
                if not self.is_open:
                    return
            if len(self._unsent) > MOST_UNSENT_BYTES:
                raise ProtocolError("it reads none of its answers", Reason.QUOTA_EXCEEDED)
            self._silent_s = 0
            if not (data := await reader.read(READ_BYTES)):
                return
            self._silent_s = None
            buffer += data
            await asyncio.sleep(0)  # a reader that has data does not give way by itself

    def count_second(self) -> bool:
        """Gives whether the client has outstayed its keep-alive. Seconds of sleep never count."""
        if self._silent_s is None or not self._client.keep_alive_s:
            return False
        self._silent_s += 1
        return self._silent_s > KEEP_ALIVE_MARGIN * self._client.keep_alive_s + 1

    def close(self, reason: Reason | None = None) -> None:
        """What is due is written first. A message that is not committed stays unacknowledged."""
        if not self.is_open:
            return
        self.is_open = False
        self._sender.cancel()
        if self._reading is not None and self._reading is not asyncio.current_task():
            self._reading.cancel()
        if not self._writer.is_closing():
            self._writer.write(self._take_unsent())
            while reason == Reason.SHUTTING_DOWN and (packet := self._next_publish()):
                self._writer.write(packet)
            if reason is not None:
                self._writer.write(packets.disconnect(self._client.version, reason))
            self._writer.close()
        will = None if reason == Reason.SHUTTING_DOWN else self._will
        client_id, delay_s = self._session.client_id, self._client.will_delay_s
        self._router.detach(client_id, self._expiry_s, will, delay_s)

    def _handle(self, kind: int, flags: int, body: bytes) -> None:
        match kind:
            case Kind.PUBLISH:
                self._on_publish(*packets.read_publish(flags, body, self._client.version))
            case Kind.PUBREL:
                packet_id, _ = packets.read_acknowledgement(body)
                self._session.unreleased.discard(packet_id)
                self._reply(packets.acknowledgement(Kind.PUBCOMP, packet_id))
            case Kind.PUBACK | Kind.PUBREC | Kind.PUBCOMP:
                packet_id, is_taken = packets.read_acknowledgement(body)
                goes_on = kind == Kind.PUBREC and is_taken
                self._session.note_acknowledged(packet_id, is_complete=not goes_on)
                self._reply(packets.acknowledgement(Kind.PUBREL, packet_id) if goes_on else b"")
            case Kind.SUBSCRIBE | Kind.UNSUBSCRIBE:
                self._on_filters(body, kind == Kind.SUBSCRIBE)
            case Kind.PINGREQ:
                self._reply(packets.PINGRESP)
            case Kind.DISCONNECT:
                sends_will, expiry_s = packets.read_disconnect(body, self._client.version)
                self._will = self._will if sends_will else None
                self._expiry_s = self._expiry_s if expiry_s is None else expiry_s
                self.close()
            case _:
                cause = f"it sent a packet of type {kind}, which has no place here"
                raise ProtocolError(cause, Reason.PROTOCOL_ERROR)

    def _on_publish(self, message: packets.Message, packet_id: int) -> None:
        """At QoS 2 the PUBREC is the promise, so it is that which waits for the commit."""
        if not message.qos:
            self._router.publish(message, self._session)
            return
        is_repeat = message.qos == 2 and packet_id in self._session.unreleased
        if message.qos == 2:
            self._session.unreleased.add(packet_id)
        kind = Kind.PUBACK if message.qos == 1 else Kind.PUBREC
        self._answers.append(answer := _Answer(packets.acknowledgement(kind, packet_id)))
        release = partial(self._release, answer)
        if not self._router.publish(message, self._session, release, is_repeat):
            release()

    def _release(self, answer: _Answer) -> None:
        answer.is_due = True
        while self._answers and self._answers[0].is_due:
            self._reply(self._answers.popleft().packet)

    def _on_filters(self, body: bytes, subscribes: bool) -> None:
        version, session = self._client.version, self._session
        packet_id, filters = packets.read_filters(body, version, with_options=subscribes)
        if self._client.is_bridge:  # it would send its own messages round again
            filters = [(name, wish._replace(no_local=True)) for name, wish in filters]
        codes = [
            self._router.subscribe(session, name, wish) if subscribes else session.unsubscribe(name)
            for name, wish in filters
        ]
        kind = Kind.SUBACK if subscribes else Kind.UNSUBACK
        self._reply(packets.answer_to_filters(kind, version, packet_id, codes))

    def _reply(self, packet: bytes) -> None:
        self._unsent += packet
        self._has_output.set()

    def _take_unsent(self) -> bytes:
        unsent, self._unsent = bytes(self._unsent), bytearray()
        return unsent

    def _next_publish(self) -> bytes | None:
        return self._session.next_packet(self._client)

    async def _send(self) -> None:
        with suppress(OSError):  # the reader finds out too
            while await self._has_output.wait():
                self._has_output.clear()
                while data := self._take_unsent() or self._next_publish():
                    self._writer.write(data)
                    await self._writer.drain()
