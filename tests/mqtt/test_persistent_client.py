"""Guards our use of the private parts of aiomqtt and paho, against a real Mosquitto."""

import asyncio

import pytest

from mtwatch.config import Broker
from mtwatch.model.errors import BrokerError
from mtwatch.mqtt import inbox as inboxes
from mtwatch.mqtt import persistent_client
from mtwatch.mqtt.inbox import Inbox
from mtwatch.mqtt.persistent_client import PersistentClient
from tests.support.links import Link
from tests.support.product import Logger


async def leave_backlog(server, payloads):
    first = PersistentClient(Broker(url=server.url), "keeper", Inbox())
    async with first.connected():
        await first.client.subscribe("t", 1)
    assert not first.was_kept
    with Logger(server.port) as logger:
        logger.publish(("t", payload) for payload in payloads)


async def take(inbox, count):
    taken = []
    async with asyncio.timeout(60):
        while len(taken) < count:
            await inbox.has_messages.wait()
            taken += await inbox.take()
    return taken


async def test_only_what_is_acknowledged_on_its_own_connection_is_not_sent_again(mosquitto):
    await leave_backlog(mosquitto, map(str, range(10)))
    earlier, found = [], []
    for count, acknowledged in ((10, 4), (6, 0), (6, 0)):
        link = PersistentClient(Broker(url=mosquitto.url), "keeper", inbox := Inbox())
        async with link.connected():
            received = await take(inbox, count)
            for message in earlier + received[:acknowledged]:
                message.acknowledge()
            await link.client.publish("flush", qos=1)
        assert link.was_kept
        earlier = received[acknowledged:]
        found.append([int(message.payload) for message in received])
    assert found == [list(range(10)), list(range(4, 10)), list(range(4, 10))]


async def test_a_full_inbox_slows_the_socket_and_keeps_the_connection(mosquitto_class, monkeypatch):
    monkeypatch.setattr(inboxes, "FULL_BYTES", 100_000)
    monkeypatch.setattr(persistent_client, "KEEPALIVE_S", 3)
    with mosquitto_class("allow_anonymous true\nmax_inflight_messages 2000") as server:
        await leave_backlog(server, (f"{n:50000}" for n in range(100)))
        link = PersistentClient(Broker(url=server.url), "keeper", inbox := Inbox())
        async with link.connected():
            await inbox.has_messages.wait()
            await asyncio.sleep(4.5)  # longer than a silent link is given
            assert len(inbox) <= 8
            assert [int(message.payload) for message in await take(inbox, 100)] == [*range(100)]
            await link.client.publish("still connected", qos=1)


async def test_a_slow_link_is_kept_and_a_dead_one_is_named(mosquitto, monkeypatch):
    monkeypatch.setattr(persistent_client, "KEEPALIVE_S", 3)
    await leave_backlog(mosquitto, [b"x" * 400_000])
    with Link(mosquitto.port, bytes_per_s=100_000) as slow:
        link = PersistentClient(Broker(url=slow.url), "keeper", inbox := Inbox())
        async with link.connected():
            assert len((await take(inbox, 1))[0].payload) == 400_000
            slow.go_dead()
            with pytest.raises(BrokerError, match="the link is dead"):
                await asyncio.wait_for(link.lost(), 60)
