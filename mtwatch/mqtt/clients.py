"""MQTT clients: the login, TLS, and acknowledgement by hand."""

import asyncio
import socket
import ssl
from collections.abc import Callable
from typing import Any

import aiomqtt

from mtwatch.config import Broker
from mtwatch.model.errors import ConfigError

KEEPALIVE_S = 30
INBOX_BYTES = 256_000_000


def client(broker: Broker, identifier: str | None = None, **options: Any) -> aiomqtt.Client:
    """An MQTT 3.1.1 client, which every broker serves. Make it inside the event loop."""
    host, port, _ = broker.address
    defaults: dict[str, Any] = {
        "keepalive": KEEPALIVE_S,
        # Acknowledgements are tiny, and the broker sends no more until it has them.
        "socket_options": [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
    }
    return aiomqtt.Client(
        host,
        port,
        identifier=identifier,
        username=broker.username,
        password=broker.password(),
        tls_context=_tls_context(broker),
        **defaults | options,
    )


def explain(error: Exception) -> str:
    """The library's words, and what to check."""
    text = str(error)
    cures = {
        "CERTIFICATE_VERIFY_FAILED": "check broker.ca_file, and that the URL has the name on the "
        "broker's certificate",
        "Not authorized": "check the login under [broker]",
        "Bad user name or password": "check the login under [broker]",
        "Connection refused": "start the broker, or check broker.url",
        "timed out": "check broker.url, and whether the broker wants TLS or a client certificate",
    }
    return "; ".join([text, *(cure for sign, cure in cures.items() if sign in text)])


def _tls_context(broker: Broker) -> ssl.SSLContext | None:
    """The broker's certificate and name are always verified."""
    if not broker.address.tls:
        if broker.ca_file or broker.cert_file:
            raise ConfigError(
                "broker.url: certificates are set, but mqtt:// is plain; use mqtts://"
            )
        return None
    key = "broker.ca_file"
    try:
        context = ssl.create_default_context(cafile=broker.ca_file)
        if broker.cert_file:
            key = "broker.cert_file and key_file"
            context.load_cert_chain(broker.cert_file, broker.key_file, password="")
    except OSError as error:
        raise ConfigError(
            f"{key}: cannot be loaded: {error.strerror or error}; give unencrypted PEM files"
        ) from None
    return context


class Inbox(asyncio.Queue[aiomqtt.Message]):
    """It takes everything, since aiomqtt drops what does not fit, and says when it is full."""

    held_bytes = 0
    on_full: Callable[[], object] | None = None
    _OVERHEAD_BYTES = 1000

    def _put(self, item: aiomqtt.Message) -> None:
        self.held_bytes += len(item.payload) + self._OVERHEAD_BYTES
        super()._put(item)
        if self.held_bytes > INBOX_BYTES and self.on_full is not None:
            call = self.on_full
            self.on_full = None
            call()

    def _get(self) -> aiomqtt.Message:
        item = super()._get()
        self.held_bytes -= len(item.payload) + self._OVERHEAD_BYTES
        return item


class Session:
    """One connection of a persistent session, whose messages are acknowledged by hand.

    aiomqtt 2 has no public way to do that, or to see whether the broker kept the session. All use
    of its private parts is here, and tests/daemon/test_mqtt.py guards it. Make a new one for each
    connection, so that no acknowledgement can reach the wrong one.
    """

    def __init__(self, broker: Broker, identifier: str, will: aiomqtt.Will | None = None) -> None:
        self.client = client(broker, identifier, clean_session=False, will=will, queue_type=Inbox)
        self.was_kept = False  # whether the broker still had the session
        self._paho = self.client._client
        self._paho.manual_ack_set(True)
        on_connect = self.client._on_connect

        def note_session(paho: Any, user: Any, flags: Any, *rest: Any) -> None:
            self.was_kept = flags.session_present
            on_connect(paho, user, flags, *rest)

        self._paho.on_connect = note_session
        # Most brokers wait for acknowledgements. One that does not is made to keep the rest.
        self.inbox.on_full = self._paho.disconnect

    @property
    def inbox(self) -> Inbox:
        queue = self.client._queue
        assert isinstance(queue, Inbox)
        return queue

    def acknowledge(self, message: aiomqtt.Message) -> None:
        self._paho.ack(message.mid, message.qos)
