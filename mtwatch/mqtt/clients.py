"""MQTT clients: the login, TLS, and what to check when they fail."""

import re
import socket
import ssl
from pathlib import Path
from typing import Any

import aiomqtt

from mtwatch.config import Broker
from mtwatch.model.errors import ConfigError

KEEPALIVE_S = 30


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
        "Operation timed out": "the broker took the connection and did not answer; check that it "
        "is running well, and whether it wants TLS or a client certificate",
        "timed out": "nothing answers there; check the network, and broker.url",
    }
    return "; ".join([text, *[cure for sign, cure in cures.items() if sign in text][:1]])


def _tls_context(broker: Broker) -> ssl.SSLContext | None:
    """The broker's certificate is always verified."""
    if not broker.address.tls:
        if broker.ca_file or broker.cert_file:
            raise ConfigError(
                "broker.url: certificates are set, but mqtt:// is plain; use mqtts://"
            )
        return None
    key = "broker.cert_file" if broker.embedded else "broker.ca_file"
    try:
        if broker.embedded and broker.cert_file:
            return _pinned_context(broker)
        context = ssl.create_default_context(cafile=broker.ca_file)
        if broker.cert_file:
            key = "broker.cert_file and key_file"
            context.load_cert_chain(broker.cert_file, broker.key_file, password="")
    except OSError as error:
        raise ConfigError(
            f"{key}: cannot be loaded: {error.strerror or error}; give unencrypted PEM files"
        ) from None
    return context


def _pinned_context(broker: Broker) -> ssl.SSLContext:
    """For the embedded broker of the same config, whose URL may be a bare address like 0.0.0.0.

    Its own certificate alone is trusted, so the name on that does not matter.
    """
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    chain = Path(str(broker.cert_file)).read_text("latin-1")
    if not (own := re.search(f"{ssl.PEM_HEADER}.*?{ssl.PEM_FOOTER}", chain, re.DOTALL)):
        raise OSError("it holds no certificate")
    context.load_verify_locations(cadata=own[0])
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    context.check_hostname = False
    return context
