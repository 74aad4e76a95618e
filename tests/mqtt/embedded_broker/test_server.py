"""The embedded broker with real clients: paho, and Mosquitto's own. The tests do the committing."""

import asyncio
import json
import logging
import shutil
import ssl
from contextlib import asynccontextmanager

import aiomqtt
import pytest
import trustme
from aiomqtt import ProtocolVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from mtwatch.config import Broker
from mtwatch.formats.payloads import encode_json
from mtwatch.formats.recordings import ReadOptions
from mtwatch.model.errors import BrokerError, ConfigError
from mtwatch.mqtt import clients
from mtwatch.mqtt import inbox as inboxes
from mtwatch.mqtt.embedded_broker import EmbeddedBroker, listening_address, sessions
from mtwatch.mqtt.folder_publisher import STATE_NAME, FolderPublisher
from mtwatch.mqtt.publisher import Link
from tests.support.servers import free_port

VERSIONS = pytest.mark.parametrize("version", ProtocolVersion, ids=lambda each: each.name)
DATA = "mt/A/data"


@pytest.fixture
def log():
    lines, logger = [], logging.getLogger("mtwatch.mqtt")
    handler = logging.Handler()
    handler.emit = lambda record: lines.append(record.getMessage())
    logger.addHandler(handler)
    yield lines
    logger.removeHandler(handler)


@asynccontextmanager
async def running(scheme="mqtt", **keys):
    port = free_port()
    settings = Broker(url=f"{scheme}://127.0.0.1:{port}", embedded=True, **keys)
    async with EmbeddedBroker(settings, ["mt/+/data"]) as broker, asyncio.timeout(90):
        broker.port, broker.settings = port, settings
        broker.client = lambda **options: aiomqtt.Client("127.0.0.1", port, timeout=60, **options)
        yield broker


async def until(condition):
    while not condition():  # noqa: ASYNC110
        await asyncio.sleep(0.01)


async def commit(broker, count):
    await until(lambda: len(broker.inbox) >= count)
    taken = await broker.inbox.take()
    for message in taken:
        message.acknowledge()
    return [(message.topic, message.payload) for message in taken]


async def heard(client):
    message = await anext(client.messages)
    return message.topic.value, message.payload, message.qos, bool(message.retain)


def connect(client_id=b"raw", flags=0x02, keep_alive_s=0, level=4, rest=b""):
    """Written out from the standard, and not by our code."""
    body = (
        b"\0\4MQTT" + bytes([level, flags, 0, keep_alive_s, 0, len(client_id)]) + client_id + rest
    )
    return bytes([0x10, len(body)]) + body


async def raw(broker, data):
    reader, writer = await asyncio.open_connection("127.0.0.1", broker.port)
    writer.write(data)
    return reader, writer


@VERSIONS
@pytest.mark.parametrize("qos", [1, 2])
async def test_a_message_is_acknowledged_only_after_its_commit(version, qos):
    odd = {"identifier": "camp/logger #1 " + "x" * 100, "keepalive": 0}
    async with running() as broker, broker.client(protocol=version, **odd) as logger:
        sent = asyncio.create_task(logger.publish(DATA, b"x" * 200_000, qos))
        await until(lambda: len(broker.inbox))
        later = asyncio.create_task(logger.publish("mtwatch/other", b"", qos))
        await logger.subscribe("answered meanwhile")
        assert not sent.done() and not later.done()  # answers keep their order
        assert await commit(broker, 1) == [(DATA, b"x" * 200_000)]
        await asyncio.gather(sent, later)


@VERSIONS
async def test_subscribers_get_each_qos_retained_messages_and_wills(version):
    async with running() as broker, broker.client(protocol=version) as watcher:
        broker.publish("mtwatch/main/status", b"online", retain=True)
        await watcher.subscribe([("mtwatch/+/status", 1), ("mt/#", 2), ("mt/A/data", 0)])
        assert await heard(watcher) == ("mtwatch/main/status", b"online", 1, True)
        will = aiomqtt.Will("mt/A/link", b"gone", 1)
        async with broker.client(will=will) as logger:
            for qos in (0, 1, 2):
                await asyncio.gather(logger.publish(DATA, qos, qos), commit(broker, 1))
                assert await heard(watcher) == (DATA, str(qos).encode(), qos, False)
        _, dying = await raw(broker, connect(flags=0x06, rest=b"\0\4mt/B\0\4dead"))
        dying.close()
        assert await heard(watcher) == ("mt/B", b"dead", 0, False)  # and not the polite one's
        await watcher.unsubscribe("mt/#")
        broker.publish("mt/B", b"unwanted")
        broker.publish("mtwatch/main/status", b"", retain=True)
        assert await heard(watcher) == ("mtwatch/main/status", b"", 1, False)
        await watcher.subscribe("#")
        broker.publish("$SYS/hidden", b"")
        broker.publish("last", b"")
        assert (await heard(watcher))[0] == "last"


async def test_a_session_is_kept_with_its_queue_which_is_bounded(monkeypatch, log):
    monkeypatch.setattr(sessions, "MOST_QUEUED_BYTES", 50 * 1300)
    async with running() as broker:
        async with broker.client(identifier="pager", clean_session=False) as pager:
            await pager.subscribe("alerts", 1)
        for number in range(100):
            broker.publish("alerts", f"{number:1094}".encode())
        async with broker.client(identifier="pager", clean_session=False) as pager:
            assert [int((await heard(pager))[1]) for _ in range(50)] == [*range(50, 100)]
        assert sum("'pager'" in line and "misses messages" in line for line in log) == 1


async def test_mqtt_5_properties_reach_subscribers_and_sessions_expire():
    lasting, sent = Properties(PacketTypes.CONNECT), Properties(PacketTypes.PUBLISH)
    lasting.SessionExpiryInterval, lasting.ReceiveMaximum = 3600, 1
    sent.ContentType, sent.UserProperty = "text/plain", [("a", "1"), ("a", "2")]
    v5 = {"protocol": ProtocolVersion.V5, "clean_start": False}
    async with running() as broker, broker.client(**v5 | {"clean_start": True}) as sender:
        for name, wishes in (("kept", lasting), ("fleeting", None)):
            async with broker.client(identifier=name, properties=wishes, **v5) as client:
                await client.subscribe(name, 1)
            await sender.publish(name, b"while away", 1, retain=True, properties=sent)
        async with broker.client(identifier="kept", **v5) as client:
            got = (await anext(client.messages)).properties
            assert (got.ContentType, got.UserProperty) == (sent.ContentType, sent.UserProperty)
        async with broker.client(identifier="fleeting", **v5) as client:
            await client.subscribe("later", 1)
            broker.publish("later", b"")
            assert (await heard(client))[0] == "later"


async def test_what_nobody_would_get_is_kept_all_the_same():
    async with running() as broker, broker.client() as logger:
        _, taken = await asyncio.gather(logger.publish("mt/A/dat", b"1", 1), commit(broker, 1))
        assert taken == [("mt/A/dat", b"1")]


async def test_a_repeat_at_qos_2_reaches_a_subscriber_once():
    message = b"\x0e\0\x09mt/A/data\0\7x"
    async with running() as broker, broker.client() as watcher:
        await watcher.subscribe("#")
        reader, writer = await raw(broker, connect() + b"\x34" + message + b"\x3c" + message)
        await commit(broker, 2)
        writer.write(b"\x62\2\0\7")
        assert await reader.readexactly(16) == b"\x20\2\0\0" + b"\x50\2\0\7" * 2 + b"\x70\2\0\7"
        broker.publish("last", b"")
        assert [(await heard(watcher))[0] for _ in range(2)] == [DATA, "last"]
        writer.close()


async def test_a_full_inbox_slows_loggers_and_a_stop_acknowledges_nothing_more(monkeypatch):
    monkeypatch.setattr(inboxes, "FULL_BYTES", 1000)
    packets = (
        b"\x32\x8d\x80\x04\0\x09mt/A/data" + bytes([0, n]) + bytes(65_536) for n in range(1, 41)
    )
    async with running() as broker:
        reader, writer = await raw(broker, connect() + b"".join(packets))
        await until(lambda: len(broker.inbox))
        await asyncio.sleep(0.2)
        assert len(await commit(broker, 1)) == 1
        await until(lambda: len(broker.inbox))
        assert await reader.readexactly(8) == b"\x20\2\0\0\x40\2\0\1"
    try:
        assert await reader.read() == b""
    except ConnectionResetError:
        pass
    finally:
        writer.close()


async def test_a_silent_client_is_dropped_after_its_keep_alive_and_its_will_is_sent():
    async with running() as broker, broker.client() as watcher:
        await watcher.subscribe("w")
        reader, writer = await raw(broker, connect(flags=0x06, keep_alive_s=1, rest=b"\0\1w\0\1!"))
        writer.write(b"\xc0\0")
        assert await reader.read() == b"\x20\2\0\0\xd0\0"
        assert (await heard(watcher))[1] == b"!"
        writer.close()


@pytest.mark.parametrize(
    ("data", "answer", "cause"),
    [
        (b"GET /mqtt HTTP/1.1\r\n\r\n", b"", "WebSockets"),
        (b"\x16\3\1\2\0\1", b"", "it speaks TLS"),
        (connect(level=6), b"\x20\2\0\1", "level 6"),
        (b"\x10\xff\xff\x7f", b"", "over the limit of 400,000"),
        (connect() + b"\x32\xff\xff\xff\x7f", b"\x20\2\0\0", "send shorter messages"),
        (connect(level=0x84) + b"\x30\5\0\3a/#", b"\x20\2\0\0", "'a/#' is no topic"),
        (connect(b"a\nb") + connect(), b"\x20\2\0\0", "'a\\nb': it sent a packet of type 1"),
    ],
)
async def test_a_client_that_is_turned_away_is_logged_once_with_the_cause(data, answer, cause, log):
    async with running() as broker:
        for _ in range(2):
            reader, writer = await raw(broker, data)
            assert await reader.read() == answer
            writer.close()
    assert len(log) == 1 and cause in log[0] and "127.0.0.1" in log[0]


async def test_a_second_connection_with_the_same_id_takes_over(log):
    async with running() as broker:
        reader, writer = await raw(broker, connect())
        await reader.readexactly(4)
        async with broker.client(identifier="raw") as second:
            assert await reader.read() == b""
            await asyncio.gather(second.publish(DATA, qos=1), commit(broker, 1))
        writer.close()
    assert "the same id" in log[0]


@pytest.fixture
def keys(tmp_path, monkeypatch):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    issued = authority.issue_cert("127.0.0.1")
    issued.private_key_and_cert_chain_pem.write_to_path(tmp_path / "broker.pem")
    monkeypatch.setenv("SECRET", 'open "sesame"')
    return {"username": "crew", "password_env": "SECRET", "cert_file": tmp_path / "broker.pem"}


@VERSIONS
async def test_tls_and_the_login(version, keys, tmp_path, log):
    trusting = ssl.create_default_context(cafile=tmp_path / "ca.pem")
    right = {"username": "crew", "password": 'open "sesame"', "tls_context": trusting}
    wrong = [
        ({"password": "barley"}, "password is wrong"),
        ({"username": None}, "gave no login"),
        ({"tls_context": ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)}, "TLS failed"),
    ]
    async with running("mqtts", **keys) as broker:
        for logger in (broker.client(protocol=version, **right), clients.client(broker.settings)):
            async with logger:
                await asyncio.gather(logger.publish(DATA, bytes(99_999), 1), commit(broker, 1))
        for change, cause in wrong:
            with pytest.raises(aiomqtt.MqttError):
                await broker.client(protocol=version, **right | change).__aenter__()
            await until(lambda cause=cause: any(cause in line for line in log))
        _, plain = await raw(broker, connect())
        await until(lambda: "does not speak TLS" in log[-1])
        plain.close()
    assert not any("sesame" in line or "barley" in line for line in log)


@pytest.mark.skipif(not shutil.which("mosquitto_pub"), reason="mosquitto-clients is not installed")
@pytest.mark.parametrize("version", ["mqttv31", "mqttv311", "mqttv5"])
async def test_mosquittos_own_clients(version, keys, tmp_path):
    async with running("mqtts", **keys) as broker:
        words = ["-h", "127.0.0.1", "-p", str(broker.port), "-V", version, "-u", "crew"]
        words += ["-P", 'open "sesame"', "--cafile", tmp_path / "ca.pem"]
        broker.publish("mt/hello", b"ready", retain=True)
        watcher = await asyncio.create_subprocess_exec(
            "mosquitto_sub", *words, "-t", "mt/#", "-q", "2", "-C", "4", "-W", "90",
            stdout=asyncio.subprocess.PIPE,
        )  # fmt: skip
        assert await watcher.stdout.readline() == b"ready\n"
        for qos in "012":
            publish = "mosquitto_pub", *words, "-t", DATA, "-q", qos, "-m", qos
            logger = await asyncio.create_subprocess_exec(*publish)
            assert await commit(broker, 1) == [(DATA, qos.encode())]
            assert await logger.wait() == 0
        assert (await watcher.communicate())[0] == b"0\n1\n2\n"


async def test_settings_that_cannot_be_served_are_refused_with_the_cause():
    for url, cause in (("mqtt://0.0.0.0", "needs a login"), ("mqtts://[::1]", "a certificate")):
        with pytest.raises(ConfigError, match=cause):
            listening_address(Broker(url=url, embedded=True))
    async with running() as broker:
        with pytest.raises(BrokerError, match="already in use"):
            await EmbeddedBroker(broker.settings, []).__aenter__()


async def test_following_a_folder_counts_bytes_as_sent_only_once_they_are_committed(tmp_path):
    rows = "".join(f"2024-03-01T00:00:{second:02}Z,{second}\n" for second in range(60))
    (tmp_path / "A.csv").write_text("time,hx\n" + rows)

    async def follow(broker):
        publisher = FolderPublisher(tmp_path, None, None, ReadOptions(), encode_json)
        async with Link(broker.settings) as link:
            await publisher.run(link)

    for commits in (False, True):  # what is not committed is sent again after a restart
        async with running() as broker:
            following = asyncio.create_task(follow(broker))
            await until(lambda: len(broker.inbox))
            if commits:
                assert json.loads((await commit(broker, 1))[0][1])["channels"]["hx"] == [*range(60)]
            await asyncio.sleep(0.3)
            following.cancel()
            await asyncio.wait([following])
        if not commits:
            assert json.loads((tmp_path / STATE_NAME).read_text())["files"] == {}


async def test_a_loggers_own_mosquitto_can_be_bridged_to_it(mosquitto_class):
    async with running() as broker:
        bridge = f"connection camp\naddress 127.0.0.1:{broker.port}\ntopic mt/# both 1"
        with mosquitto_class(f"allow_anonymous true\n{bridge}") as local:
            async with broker.client() as watcher:
                await watcher.subscribe("$SYS/broker/connection/+/state")
                await heard(watcher)
            async with aiomqtt.Client("127.0.0.1", local.port) as logger:
                await logger.publish(DATA, b"over the bridge", 1)
            assert await commit(broker, 1) == [(DATA, b"over the bridge")]
