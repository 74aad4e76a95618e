"""Seeded damage to whole conversations: a client may be turned away, and nothing worse."""

import asyncio
import random
from contextlib import suppress

import pytest

from mtwatch.config import Broker
from mtwatch.mqtt.embedded_broker import EmbeddedBroker, packets
from mtwatch.mqtt.embedded_broker.packets import Message, ProtocolError
from tests.support.servers import free_port


def packet(first, body):
    return bytes([first, len(body)]) + body


def conversation(level):
    """Every packet that a client may send, written out from the standard."""

    def properties(data=b""):
        return bytes([len(data)]) + data if level == 5 else b""

    wishes, will = properties(b"\x11\0\0\0\1\x21\0\5\x27\0\0\1\0"), properties(b"\x18\0\0\0\0")
    login = b"\0\2id" + will + b"\0\1w\0\1!\0\1u\0\1p"
    text = properties(b"\1\1\3\0\1t\x26\0\1k\0\1v")
    return [
        packet(0x10, b"\0\4MQTT" + bytes([level, 0xEC, 0, 0]) + wishes + login),
        packet(0x82, b"\0\1" + properties() + b"\0\3a/#\2\0\1+\1"),
        packet(0x31, b"\0\3a/b" + text + b"zero"),
        packet(0x32, b"\0\x09mt/A/data\0\2" + properties() + b"one"),
        packet(0x34, b"\0\3a/b\0\3" + text + b"two"),
        *(packet(first, b"\0\1") for first in (0x40, 0x50, 0x70, 0x62)),
        packet(0xA2, b"\0\4" + properties() + b"\0\3a/#"),
        packet(0xC0, b""),
        packet(0xE0, b"\4" + properties(b"\x11\0\0\0\0") if level == 5 else b""),
    ]


def damaged(rng, whole):
    data = bytearray(whole)
    for _ in range(rng.choice([1, 1, 2, 5])):
        at, value = rng.randrange(len(data)), rng.choice([0, 1, 0x7F, 0xFF, rng.randrange(256)])
        data[at : at + rng.choice([0, 1, 1, 1, 3])] = bytes([value]) * rng.choice([0, 1, 1, 1, 4])
    return bytes(data)


def split(pieces):
    buffer, found = bytearray(), []
    for piece in pieces:
        buffer += piece
        while each := packets.next_packet(buffer, 1000):
            found.append(each)
    return found


@pytest.mark.parametrize("level", [4, 5])
def test_how_the_bytes_are_cut_does_not_matter(level):
    whole = b"".join(conversation(level))
    found = split([whole])
    assert found == split(bytes([byte]) for byte in whole) and len(found) == 12
    assert packets.read_connect(found[0][2]).will == Message("w", b"!", 1, True)
    message, packet_id = packets.read_publish(*found[4][1:], level)
    assert (*message[:4], packet_id) == ("a/b", b"two", 2, False, 3)


@pytest.mark.parametrize("level", [4, 5])
def test_a_damaged_body_is_read_or_refused(level):
    rng, refused = random.Random(level), 0
    readers = [
        packets.read_connect,
        packets.read_acknowledgement,
        lambda body: packets.read_publish(rng.randrange(16), body, level),
        lambda body: packets.read_filters(body, level, rng.random() < 0.5),
        lambda body: packets.read_disconnect(body, level),
    ]
    for _ in range(4000):
        body = damaged(rng, rng.choice(conversation(level)) + bytes(16))[2:-16]
        for read in readers:
            try:
                read(body)
            except ProtocolError:
                refused += 1
    assert 2000 < refused < 18_000


async def test_the_broker_outlives_damaged_conversations():
    rng, port, faults = random.Random(0), free_port(), []
    asyncio.get_running_loop().set_exception_handler(lambda _, context: faults.append(context))

    async def say(data):
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        writer.write(data)
        writer.write_eof()
        answer = b""
        with suppress(ConnectionError):
            answer = await reader.read()
        writer.close()
        return answer

    settings = Broker(url=f"mqtt://127.0.0.1:{port}", embedded=True)
    async with EmbeddedBroker(settings, ["mt/+/data"]) as broker, asyncio.timeout(90):
        for _ in range(600):
            await say(damaged(rng, b"".join(conversation(rng.choice([4, 5])))))
        assert packets.PINGRESP in await say(b"".join(conversation(4)))
        assert len(broker.inbox) > 50
    assert not faults
