"""Guards our use of aiomqtt's private parts, and the logins, against a real Mosquitto."""

import asyncio

import aiomqtt
import pytest
import trustme

from mtwatch.config import Broker, parse_config
from mtwatch.daemon.checks import run_checks
from mtwatch.model.errors import ConfigError
from mtwatch.mqtt import clients
from mtwatch.mqtt.embedded_broker import embedded_broker, listening_address
from tests.support.product import Logger
from tests.support.servers import free_port


async def test_only_what_is_acknowledged_by_hand_is_not_sent_again(mosquitto):
    broker = Broker(url=mosquitto.url)
    first = clients.Session(broker, "keeper")
    async with first.client:
        await first.client.subscribe("t", 1)
        with Logger(mosquitto.port) as logger:
            logger.publish(("t", str(n)) for n in range(10))
        received = [await anext(first.client.messages) for _ in range(10)]
        for message in received[:4]:
            first.acknowledge(message)
        await first.client.publish("flush", qos=1)
    second = clients.Session(broker, "keeper")
    async with second.client:
        again = [await asyncio.wait_for(anext(second.client.messages), 60) for _ in range(6)]
    assert [int(message.payload) for message in again] == [4, 5, 6, 7, 8, 9]
    assert (first.was_kept, second.was_kept) == (False, True)


async def test_a_full_inbox_hangs_up_and_drops_nothing(mosquitto, monkeypatch):
    monkeypatch.setattr(clients, "INBOX_BYTES", 5000)
    broker, taken = Broker(url=mosquitto.url), set()
    session = clients.Session(broker, "keeper")
    async with session.client:
        await session.client.subscribe("t", 1)
    with Logger(mosquitto.port) as logger:
        logger.publish(("t", str(n)) for n in range(15))
    session = clients.Session(broker, "keeper")
    async with session.client:
        await asyncio.wait_for(session.client._disconnected, 60)
        assert session.inbox.qsize() < 15
    monkeypatch.undo()
    session = clients.Session(broker, "keeper")
    async with session.client:
        while len(taken) < 15:
            taken.add(int((await asyncio.wait_for(anext(session.client.messages), 60)).payload))
    assert taken == set(range(15))


@pytest.fixture
def guarded(mosquitto_class):
    """A broker that wants TLS, a client certificate and a password; and the keys that fit it."""
    server, authority = mosquitto_class(), trustme.CA()
    files = {
        name: str(server.folder / f"{name}.pem") for name in ("ca", "server", "client", "other")
    }
    authority.cert_pem.write_to_path(files["ca"])
    trustme.CA().cert_pem.write_to_path(files["other"])
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(files["server"])
    authority.issue_cert("mtwatch").private_key_and_cert_chain_pem.write_to_path(files["client"])
    server.add_user("mtwatch", "open sesame")
    (server.folder / "secret").write_text("open sesame\n")
    server.settings = (
        f"cafile {files['ca']}\ncertfile {files['server']}\nkeyfile {files['server']}\n"
        f"require_certificate true\npassword_file {server.folder}/passwords"
    )
    keys = {
        "url": f"mqtts://127.0.0.1:{server.port}",
        "username": "mtwatch",
        "password_file": str(server.folder / "secret"),
        "ca_file": files["ca"],
        "cert_file": files["client"],
    }
    with server:
        yield keys, files


def check_broker(keys, tmp_path):
    table = {"broker": {k: v for k, v in keys.items() if v}, "database": str(tmp_path / "a.db")}
    return run_checks(parse_config(table | {"sites": {"A": {"sample_rate": 1}}}))[1]


def test_tls_with_a_client_certificate_and_a_password(guarded, tmp_path, monkeypatch):
    keys, files = guarded
    assert check_broker(keys, tmp_path).passed
    monkeypatch.setenv("SECRET", "open barley")
    wrong = [
        ({"password_file": None, "password_env": "SECRET"}, "check the login"),
        ({"ca_file": files["other"]}, "CERTIFICATE_VERIFY_FAILED"),
        ({"ca_file": None}, "CERTIFICATE_VERIFY_FAILED"),
        ({"url": keys["url"].replace("127.0.0.1", "localhost")}, "name on the broker's"),
        ({"url": keys["url"].replace("mqtts", "mqtt")}, "use mqtts://"),
        ({"cert_file": None}, "client certificate"),
    ]
    for change, cause in wrong:
        check = check_broker(keys | change, tmp_path)
        assert not check.passed and cause in check.message, change
        assert "sesame" not in check.message and "barley" not in check.message


async def test_the_embedded_broker_checks_its_login(monkeypatch):
    monkeypatch.setenv("SECRET", 'open "sesame"')
    url = f"mqtt://127.0.0.1:{free_port()}"
    broker = Broker(url=url, embedded=True, username="crew", password_env="SECRET")
    with embedded_broker(broker):
        async with clients.client(broker) as client:
            await client.subscribe("t", 1)
            await client.publish("t", b"x" * 100_000, qos=1)
            assert len((await anext(client.messages)).payload) == 100_000
        with pytest.raises(aiomqtt.MqttError):
            async with clients.client(Broker(url=url), "stranger", timeout=1):
                pass


def test_the_embedded_broker_needs_a_login_beyond_loopback():
    with pytest.raises(ConfigError, match="needs a login"):
        listening_address(Broker(url="mqtt://0.0.0.0:1883", embedded=True))
