"""A broker inside the daemon, for the demo and for a laptop in the field."""

import ipaddress
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import iotcore
import orjson

from mtwatch.config import Broker
from mtwatch.model.errors import BrokerError, ConfigError

_SETTINGS = """
id = 0

[router]
max_connections = 10000
max_outgoing_packet_count = 200
max_segment_size = 67108864
max_segment_count = 16

[v4.1]
name = "mtwatch"
listen = "{listen}"
next_connection_delay_ms = 1

[v4.1.connections]
connection_timeout_ms = 60000
max_payload_size = 33554432
max_inflight_count = 100
dynamic_filters = true
"""


def listening_address(broker: Broker) -> str:
    """Raises if the embedded broker cannot be run as `broker` says."""
    host, port, tls = broker.address
    try:
        address = ipaddress.IPv4Address("127.0.0.1" if host == "localhost" else host)
    except ValueError:
        raise ConfigError(
            "broker.url: the embedded broker listens on an IPv4 address, such as 127.0.0.1"
        ) from None
    if tls:
        raise ConfigError("broker.url: the embedded broker has no TLS; use mqtt://, or Mosquitto")
    if not address.is_loopback and not broker.password():
        raise ConfigError(
            "broker: to listen beyond loopback the embedded broker needs a login; "
            "set username, and password_env or password_file"
        )
    return f"{address}:{port}"


@contextmanager
def embedded_broker(broker: Broker) -> Iterator[iotcore.Broker]:
    """Its queue is in memory: 1 GB at most, and lost if the machine stops."""
    settings = _SETTINGS.format(listen=listening_address(broker))
    if password := broker.password():
        name, secret = (orjson.dumps(text).decode() for text in (broker.username, password))
        settings += f"auth = {{ {name} = {secret} }}\n"
    # Only this user can read the folder, and it is gone once the broker has started.
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "broker.toml"
        path.write_text(settings, encoding="utf-8")
        try:
            server = iotcore.Broker(config_path=str(path)).start(timeout=60)
        except (OSError, RuntimeError) as error:
            raise BrokerError(
                f"the embedded broker cannot listen at {broker.url}: {error}; name another port"
            ) from None
    try:
        yield server
    finally:
        server.stop()
