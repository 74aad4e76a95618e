"""The listener: TLS, the login, keep-alive, and a line in the log for each client turned away."""

import asyncio
import hmac
import ipaddress
import logging
import resource
import socket
import ssl
import time
import uuid
from collections.abc import Collection
from contextlib import suppress
from typing import Self

from mtwatch.config import Broker
from mtwatch.model.errors import BrokerError, ConfigError, quoted
from mtwatch.mqtt.embedded_broker import packets
from mtwatch.mqtt.embedded_broker.connection import READ_BYTES, Connection
from mtwatch.mqtt.embedded_broker.packets import Connect, Kind, Message, ProtocolError, Reason
from mtwatch.mqtt.embedded_broker.router import Router
from mtwatch.mqtt.inbox import Inbox

CONNECT_WITHIN_S = 60.0  # long enough for a satellite link
FLUSH_WITHIN_S = 2.0
MOST_CONNECTIONS = 10_000
SPARE_FILES = 256  # descriptors that clients may not take from the database
REPEAT_REFUSAL_S, MOST_REFUSALS = 600.0, 200
_TLS_HANDSHAKE = 0x16

log = logging.getLogger(__name__)


def listening_address(broker: Broker) -> str:
    """Raises if the embedded broker cannot be run as `broker` says."""
    address = _address(broker)
    _tls_context(broker)
    host = f"[{address}]" if address.version == 6 else address
    return f"{host}:{broker.address.port}"


def _address(broker: Broker) -> ipaddress.IPv4Address | ipaddress.IPv6Address:
    host = broker.address.host
    try:
        address = ipaddress.ip_address("127.0.0.1" if host == "localhost" else host)
    except ValueError:
        raise ConfigError(
            "broker.url: the embedded broker listens on an IP address, such as 127.0.0.1"
        ) from None
    if not address.is_loopback and not broker.password():
        raise ConfigError(
            "broker: to listen beyond loopback the embedded broker needs a login; "
            "set username, and password_env or password_file"
        )
    return address


def _tls_context(broker: Broker) -> ssl.SSLContext | None:
    if not broker.address.tls:
        return None
    if not broker.cert_file:
        raise ConfigError(
            "broker.cert_file: for mqtts:// the embedded broker needs a certificate of its own; "
            "set cert_file and key_file"
        )
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(broker.cert_file, broker.key_file, password="")
    except OSError as error:
        raise ConfigError(
            f"broker.cert_file and key_file: cannot be loaded: {error.strerror or error}; "
            "give unencrypted PEM files"
        ) from None
    return context


class EmbeddedBroker:
    """Whatever is for the archive goes to `inbox`, and is acknowledged by whoever commits it."""

    def __init__(self, settings: Broker, archived_topics: Collection[str]) -> None:
        self._settings, self._tls = settings, _tls_context(settings)
        self._address, self._password = _address(settings), settings.password()
        self.inbox = Inbox()
        self._router = Router(self.inbox)
        self.archive_topics = self._router.archive_topics
        self.archive_topics(archived_topics)
        self._connections: dict[str, Connection] = {}
        self._clients: set[asyncio.Task[None]] = set()
        self._refused_at_s: dict[tuple[str, str], float] = {}
        self._is_reading = True

    async def __aenter__(self) -> Self:
        family = socket.AF_INET if self._address.version == 4 else socket.AF_INET6
        place = str(self._address), self._settings.address.port
        try:
            self._listener = socket.create_server(place, family=family, backlog=1024)
        except OSError as error:
            cause = str(error.strerror).partition(" (while")[0]
            raise BrokerError(
                f"the embedded broker cannot listen at {self._settings.url}: {cause}; "
                "name another address or port"
            ) from None
        self._listener.setblocking(False)
        self._tasks = [asyncio.create_task(work) for work in (self._accept(), self._keep_time())]
        return self

    async def __aexit__(self, *_: object) -> None:
        for connection in list(self._connections.values()):
            connection.close(Reason.SHUTTING_DOWN)
        tasks = [*self._tasks, *self._clients]
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
        self._listener.close()

    def publish(self, topic: str, payload: bytes, retain: bool = False) -> None:
        """The daemon's own message, at QoS 1."""
        self._router.publish(Message(topic, payload, 1, retain))

    def stop_reading(self) -> None:
        """For good. What is in the inbox can still be acknowledged, and subscribers be told."""
        self._is_reading = False

    async def _wait_for_room(self) -> None:
        while not self.inbox.has_room.is_set():
            await self.inbox.has_room.wait()
        if not self._is_reading:
            await asyncio.Future()

    async def _accept(self) -> None:
        loop, most = asyncio.get_running_loop(), _most_connections()
        while True:
            try:
                sock, (peer, *_) = await loop.sock_accept(self._listener)
            except OSError as error:
                self._log_refusal("a client", f"it could not be accepted: {error.strerror}")
                await asyncio.sleep(0.1)
                continue
            if len(self._clients) >= most:
                self._log_refusal(peer, f"{most} clients are connected already")
                sock.close()
                continue
            self._clients.add(task := asyncio.create_task(self._serve(sock, peer)))
            task.add_done_callback(self._clients.discard)

    async def _keep_time(self) -> None:
        while True:
            await asyncio.sleep(1)
            for client_id, connection in list(self._connections.items()):
                if connection.is_open and connection.count_second():
                    log.info("the client %s has outstayed its keep-alive", quoted(client_id))
                    connection.close(Reason.KEEP_ALIVE_TIMEOUT)

    async def _serve(self, sock: socket.socket, peer: str) -> None:
        reader, writer, buffer = asyncio.StreamReader(READ_BYTES), None, bytearray()
        try:
            async with asyncio.timeout(CONNECT_WITHIN_S):
                writer = await self._open(sock, reader)
                client = await _read_connect(reader, writer, buffer)
            if client is not None:
                peer = f"{peer} with the id {quoted(client.client_id)}"
                self._check_login(client, writer)
                await self._serve_client(client, reader, writer, buffer)
        except ProtocolError as error:
            self._log_refusal(peer, str(error))
        except ssl.SSLError as error:
            self._log_refusal(peer, _explain_tls(error))
        except TimeoutError:
            self._log_refusal(peer, f"it sent nothing for {CONNECT_WITHIN_S:g} s or more")
        except OSError as error:
            log.debug("the connection of %s has ended: %s", peer, error)
        finally:
            await _close(writer) if writer else sock.close()

    async def _open(
        self, sock: socket.socket, reader: asyncio.StreamReader
    ) -> asyncio.StreamWriter:
        """Not by asyncio's own server, which keeps a failed TLS handshake to itself."""
        loop, protocol = asyncio.get_running_loop(), asyncio.StreamReaderProtocol(reader)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)  # for a keep-alive of 0
        transport, _ = await loop.connect_accepted_socket(lambda: protocol, sock, ssl=self._tls)
        return asyncio.StreamWriter(transport, protocol, reader, loop)

    def _check_login(self, client: Connect, writer: asyncio.StreamWriter) -> None:
        if client.wants_enhanced_login:
            reason, cause = Reason.BAD_AUTHENTICATION_METHOD, "it wants enhanced authentication"
        elif self._password and not (
            hmac.compare_digest(client.username, str(self._settings.username).encode())
            & hmac.compare_digest(client.password, self._password.encode())
        ):
            what = "its user name or password is wrong" if client.username else "it gave no login"
            reason, cause = Reason.BAD_LOGIN, f"{what}; give it the one under [broker]"
        else:
            return
        writer.write(packets.connack(client.version, reason))
        raise ProtocolError(cause, reason)

    async def _serve_client(
        self,
        client: Connect,
        reader: asyncio.StreamReader,
        writer: asyncio.StreamWriter,
        buffer: bytearray,
    ) -> None:
        client_id = client.client_id or uuid.uuid4().hex
        if (earlier := self._connections.get(client_id)) and earlier.is_open:
            cause = "a new connection has the same id; give each logger its own, if two share it"
            self._log_refusal(f"the client {quoted(client_id)}", cause)
            earlier.close(Reason.TAKEN_OVER)
        self._connections[client_id] = connection = Connection(
            writer, client, client_id, self._router
        )
        try:
            await connection.serve(reader, buffer, self._wait_for_room)
        except ProtocolError as error:
            connection.close(error.reason)
            raise
        finally:
            connection.close()
            if self._connections.get(client_id) is connection:
                del self._connections[client_id]

    def _log_refusal(self, who: str, cause: str) -> None:
        """A logger tries again every few seconds, and must not fill the log."""
        now_s, said = time.monotonic(), self._refused_at_s
        while said and now_s - next(iter(said.values())) > REPEAT_REFUSAL_S:
            del said[next(iter(said))]
        if (who, cause) not in said and len(said) < MOST_REFUSALS:
            said[who, cause] = now_s
            log.warning("the embedded broker turned away %s: %s", who, cause)


async def _read_connect(
    reader: asyncio.StreamReader, writer: asyncio.StreamWriter, buffer: bytearray
) -> Connect | None:
    """None if the client leaves without a word, as a port check does."""
    while not (packet := packets.next_packet(buffer, packets.LARGEST_CONNECT_BYTES)):
        if not (data := await reader.read(READ_BYTES)):
            return None
        buffer += data
        if buffer[0] == _TLS_HANDSHAKE:
            raise ProtocolError("it speaks TLS, and broker.url is plain mqtt://")
        if buffer[0] != Kind.CONNECT << 4:
            raise ProtocolError("it does not speak MQTT over TCP; WebSockets are not offered")
    try:
        return packets.read_connect(packet[2])
    except ProtocolError as error:
        if error.reason == Reason.UNSUPPORTED_VERSION:
            writer.write(packets.connack(0, error.reason))
        raise


async def _close(writer: asyncio.StreamWriter) -> None:
    if not writer.is_closing():
        writer.close()
    try:
        with suppress(OSError):  # which a time-out is too
            await asyncio.wait_for(writer.wait_closed(), FLUSH_WITHIN_S)
    finally:
        with suppress(AttributeError):  # a TLS transport that has closed lets go of its protocol
            writer.transport.abort()


def _explain_tls(error: ssl.SSLError) -> str:
    if error.reason == "WRONG_VERSION_NUMBER":
        return "it does not speak TLS, and broker.url is mqtts://"
    cause = str(error.reason or error).lower().replace("_", " ")
    return f"TLS failed: {cause}; check that it trusts broker.cert_file, and the name on that"


def _most_connections() -> int:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = MOST_CONNECTIONS + SPARE_FILES
    allowed = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
    if 0 <= soft < allowed:
        resource.setrlimit(resource.RLIMIT_NOFILE, (allowed, hard))
    return max(allowed - SPARE_FILES, allowed // 2)
