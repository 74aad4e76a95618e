"""The packets of MQTT 3.1, 3.1.1 and 5, as a broker reads and writes them. No I/O."""

import struct
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from mtwatch.model.errors import quoted

V5 = 5
LARGEST_PACKET_BYTES = 32_000_000  # what the quarantine keeps whole
LARGEST_CONNECT_BYTES = 400_000  # five fields of 65,535 bytes, and properties
LARGEST_PROPERTIES_BYTES = 65_536
MOST_FILTERS = 10_000  # in one packet, and of one client
NEVER_EXPIRES = 0xFFFFFFFF


class Kind(IntEnum):
    CONNECT = 1
    CONNACK = 2
    PUBLISH = 3
    PUBACK = 4
    PUBREC = 5
    PUBREL = 6
    PUBCOMP = 7
    SUBSCRIBE = 8
    SUBACK = 9
    UNSUBSCRIBE = 10
    UNSUBACK = 11
    PINGREQ = 12
    PINGRESP = 13
    DISCONNECT = 14


class Reason(IntEnum):
    """Section 2.4."""

    SUCCESS = 0x00
    NO_SUBSCRIPTION = 0x11
    FAILURE = 0x80
    MALFORMED = 0x81
    PROTOCOL_ERROR = 0x82
    UNSUPPORTED_VERSION = 0x84
    BAD_LOGIN = 0x86
    SHUTTING_DOWN = 0x8B
    BAD_AUTHENTICATION_METHOD = 0x8C
    KEEP_ALIVE_TIMEOUT = 0x8D
    TAKEN_OVER = 0x8E
    INVALID_FILTER = 0x8F
    TOO_LARGE = 0x95
    QUOTA_EXCEEDED = 0x97


class Property(IntEnum):
    """Those of section 2.2.2.2 that the broker acts on."""

    SUBSCRIPTION_ID = 0x0B
    SESSION_EXPIRY = 0x11
    ASSIGNED_CLIENT_ID = 0x12
    AUTHENTICATION_METHOD = 0x15
    WILL_DELAY = 0x18
    RECEIVE_MAXIMUM = 0x21
    TOPIC_ALIAS = 0x23
    MAXIMUM_PACKET_SIZE = 0x27
    SUBSCRIPTION_IDS_AVAILABLE = 0x29
    SHARED_SUBSCRIPTIONS_AVAILABLE = 0x2A


# Of the properties that a client may send: the bytes of each number, and how many strings.
_NUMBER_BYTES = {0x01: 1, 0x02: 4, 0x11: 4, 0x17: 1, 0x18: 4, 0x19: 1, 0x21: 2, 0x22: 2, 0x27: 4}
_STRINGS = {0x03: 1, 0x08: 1, 0x09: 1, 0x15: 1, 0x16: 1, 0x1C: 1, 0x1F: 1, 0x26: 2}
_FOR_SUBSCRIBERS = frozenset((0x01, 0x02, 0x03, 0x08, 0x09, 0x26))
_OLD_CONNACK_CODES = {Reason.SUCCESS: 0, Reason.UNSUPPORTED_VERSION: 1, Reason.BAD_LOGIN: 4}
_BRIDGE_BIT = 0x80  # which a Mosquitto bridge sets in the protocol's version


class ProtocolError(Exception):
    """Why a client is turned away, in words for the log."""

    def __init__(self, cause: str, reason: Reason = Reason.MALFORMED) -> None:
        super().__init__(cause)
        self.reason = reason


class Message(NamedTuple):
    topic: str
    payload: bytes
    qos: int = 0
    retain: bool = False
    properties: bytes = b""  # those for subscribers, as they came


class Subscription(NamedTuple):
    qos: int
    no_local: bool = False
    keeps_retain_flag: bool = False
    retain_handling: int = 0  # retained messages are sent: 0 always, 1 if it is new, 2 never


@dataclass(frozen=True)
class Connect:
    version: int
    is_bridge: bool
    client_id: str
    clean_start: bool
    keep_alive_s: int
    session_expiry_s: int
    receive_maximum: int
    largest_packet_bytes: int | None
    will: Message | None
    will_delay_s: int
    username: bytes
    password: bytes
    wants_enhanced_login: bool


class _Fields:
    """Reads a packet's body from front to back, and never beyond its end."""

    def __init__(self, body: bytes, version: int) -> None:
        self._body, self._at, self.version = body, 0, version

    @property
    def left(self) -> int:
        return len(self._body) - self._at

    def take(self, count: int) -> bytes:
        if count > self.left:
            raise ProtocolError("a packet ends within one of its fields")
        self._at += count
        return self._body[self._at - count : self._at]

    def number(self, size: int) -> int:
        return int.from_bytes(self.take(size))

    def packet_id(self) -> int:
        if not (found := self.number(2)):
            raise ProtocolError("a packet has the identifier 0")
        return found

    def binary(self) -> bytes:
        return self.take(self.number(2))

    def text(self) -> str:
        raw = self.binary()
        try:
            if b"\0" not in raw:
                return raw.decode()
        except UnicodeDecodeError:
            pass
        raise ProtocolError(f"the topic {quoted(raw)} is not text in UTF-8")

    def topic(self) -> str:
        if not (topic := self.text()) or "+" in topic or "#" in topic:
            raise ProtocolError(f"{quoted(topic)} is no topic to publish on: empty, or a wildcard")
        return topic

    def properties(self) -> tuple[dict[int, int], bytes]:
        """Each one's number, which is 0 for a string; and those that subscribers get."""
        if self.version != V5:
            return {}, b""
        if (length := _read_length(self._body, self._at)) is None:
            raise ProtocolError("a packet ends before its properties")
        size, self._at = length
        if size > LARGEST_PROPERTIES_BYTES:
            raise ProtocolError(f"properties of {size} bytes are too large", Reason.TOO_LARGE)
        fields, found, passed_on = _Fields(self.take(size), V5), {}, []
        while fields.left:
            start, key = fields._at, fields.number(1)
            if key in (Property.TOPIC_ALIAS, Property.SUBSCRIPTION_ID):
                what = "topic aliases and subscription identifiers are not offered"
                raise ProtocolError(what, Reason.PROTOCOL_ERROR)
            if key not in _NUMBER_BYTES and key not in _STRINGS:
                raise ProtocolError(f"property {key} is not one that a client may send")
            found[key] = fields.number(_NUMBER_BYTES.get(key, 0))
            for _ in range(_STRINGS.get(key, 0)):
                fields.binary()
            if key in _FOR_SUBSCRIBERS:
                passed_on.append(fields._body[start : fields._at])
        return found, b"".join(passed_on)


def _read_length(data: bytes | bytearray, start: int) -> tuple[int, int] | None:
    """A variable byte integer (section 1.5.5) and its end; None if the data ends first."""
    value = 0
    for place, byte in enumerate(data[start : start + 4]):
        value |= (byte & 0x7F) << 7 * place
        if byte < 0x80:
            return value, start + place + 1
    if len(data) >= start + 4:
        raise ProtocolError("a packet's length has more than four bytes")
    return None


def next_packet(buffer: bytearray, largest_bytes: int) -> tuple[int, int, bytes] | None:
    """Takes a whole packet off the buffer's front, if there is one: its kind, flags and body."""
    if (length := _read_length(buffer, 1)) is None:
        return None
    size, start = length
    if size > largest_bytes:
        cause = f"a packet of {size:,} bytes is over the limit of {largest_bytes:,}"
        raise ProtocolError(f"{cause}; send shorter messages", Reason.TOO_LARGE)
    if len(buffer) < start + size:
        return None
    first, body = buffer[0], bytes(buffer[start : start + size])
    del buffer[: start + size]
    return first >> 4, first & 0x0F, body


def read_connect(body: bytes) -> Connect:
    """Section 3.1. Any client id is taken, since loggers' ids are seldom within the standard."""
    fields = _Fields(body, 0)
    name, level = fields.binary(), fields.number(1)
    fields.version = version = level & ~_BRIDGE_BIT
    if (name, version) not in ((b"MQIsdp", 3), (b"MQTT", 4), (b"MQTT", V5)):
        cause = f"it speaks {quoted(name)} at level {level}, not MQTT 3.1, 3.1.1 or 5"
        raise ProtocolError(cause, Reason.UNSUPPORTED_VERSION)
    flags, keep_alive_s = fields.number(1), fields.number(2)
    wishes, _ = fields.properties()
    client_id, clean_start = fields.binary().decode(errors="backslashreplace"), bool(flags & 0x02)
    will, of_will = None, dict[int, int]()
    if flags & 0x04:
        of_will, passed_on = fields.properties()
        topic, payload = fields.topic(), fields.binary()
        will = Message(topic, payload, _qos(flags >> 3), bool(flags & 0x20), passed_on)
    username, password = (fields.binary() if flags & bit else b"" for bit in (0x80, 0x40))
    is_kept = version != V5 and not clean_start and client_id
    return Connect(
        version,
        bool(level & _BRIDGE_BIT),
        client_id,
        clean_start,
        keep_alive_s,
        wishes.get(Property.SESSION_EXPIRY, NEVER_EXPIRES if is_kept else 0),
        wishes.get(Property.RECEIVE_MAXIMUM) or 65_535,
        wishes.get(Property.MAXIMUM_PACKET_SIZE),
        will,
        of_will.get(Property.WILL_DELAY, 0),
        username,
        password,
        Property.AUTHENTICATION_METHOD in wishes,
    )


def read_publish(flags: int, body: bytes, version: int) -> tuple[Message, int]:
    """With its packet id, which is 0 at QoS 0."""
    fields, qos = _Fields(body, version), _qos(flags >> 1)
    topic, packet_id = fields.topic(), fields.packet_id() if qos else 0
    _, passed_on = fields.properties()
    return Message(topic, fields.take(fields.left), qos, bool(flags & 1), passed_on), packet_id


def read_acknowledgement(body: bytes) -> tuple[int, bool]:
    """The packet id, and whether the message was taken."""
    fields = _Fields(body, 0)
    return fields.packet_id(), not fields.left or fields.number(1) < Reason.FAILURE


def read_filters(
    body: bytes, version: int, with_options: bool
) -> tuple[int, list[tuple[str, Subscription]]]:
    """The packet id and the filters of a SUBSCRIBE, or without options of an UNSUBSCRIBE."""
    fields = _Fields(body, version)
    packet_id, found = fields.packet_id(), list[tuple[str, Subscription]]()
    fields.properties()
    while fields.left or not found:
        if len(found) == MOST_FILTERS:
            raise ProtocolError(f"a packet has over {MOST_FILTERS} filters", Reason.TOO_LARGE)
        topic, bits = fields.text(), fields.number(int(with_options))
        found.append((topic, Subscription(_qos(bits), bool(bits & 4), bool(bits & 8), bits >> 4)))
    return packet_id, found


def read_disconnect(body: bytes, version: int) -> tuple[bool, int | None]:
    """Whether the will is to be sent all the same, and any new expiry of the session."""
    fields = _Fields(body, version)
    reason = fields.number(min(fields.left, 1))
    wishes = fields.properties()[0] if fields.left else {}
    return reason != Reason.SUCCESS, wishes.get(Property.SESSION_EXPIRY)


def _qos(bits: int) -> int:
    if bits & 3 == 3:
        raise ProtocolError("there is no QoS 3")
    return bits & 3


def _length(value: int) -> bytes:
    return bytes([value & 0x7F | 0x80]) + _length(value >> 7) if value > 0x7F else bytes([value])


def _string(text: str) -> bytes:
    raw = text.encode()
    return len(raw).to_bytes(2) + raw


def _properties(raw: bytes, version: int) -> bytes:
    return _length(len(raw)) + raw if version == V5 else b""


def _packet(kind: Kind, *parts: bytes, flags: int = 0) -> bytes:
    return b"".join((bytes([kind << 4 | flags]), _length(sum(map(len, parts))), *parts))


PINGRESP = _packet(Kind.PINGRESP)


def connack(version: int, reason: Reason, was_kept: bool = False, assigned_id: str = "") -> bytes:
    if version != V5:
        return _packet(Kind.CONNACK, bytes([was_kept and version > 3, _OLD_CONNACK_CODES[reason]]))
    offers = struct.pack(
        "!BIBBBB",
        *(Property.MAXIMUM_PACKET_SIZE, LARGEST_PACKET_BYTES),
        *(Property.SUBSCRIPTION_IDS_AVAILABLE, False),
        *(Property.SHARED_SUBSCRIPTIONS_AVAILABLE, False),
    )
    if assigned_id:
        offers += bytes([Property.ASSIGNED_CLIENT_ID]) + _string(assigned_id)
    return _packet(Kind.CONNACK, bytes([was_kept, reason]), _properties(offers, V5))


def publish(message: Message, version: int, packet_id: int = 0, is_repeat: bool = False) -> bytes:
    return _packet(
        Kind.PUBLISH,
        _string(message.topic),
        packet_id.to_bytes(2) if message.qos else b"",
        _properties(message.properties, version),
        message.payload,
        flags=is_repeat << 3 | message.qos << 1 | message.retain,
    )


def acknowledgement(kind: Kind, packet_id: int) -> bytes:
    """PUBACK, PUBREC, PUBREL or PUBCOMP. Success is written alike in all versions."""
    return struct.pack("!BBH", kind << 4 | 2 * (kind == Kind.PUBREL), 2, packet_id)


def answer_to_filters(kind: Kind, version: int, packet_id: int, codes: list[int]) -> bytes:
    """SUBACK or UNSUBACK."""
    if version != V5:
        codes = [min(code, Reason.FAILURE) for code in codes if kind == Kind.SUBACK]
    return _packet(kind, packet_id.to_bytes(2), _properties(b"", version), bytes(codes))


def disconnect(version: int, reason: Reason) -> bytes:
    """Before MQTT 5 a broker just hangs up."""
    return _packet(Kind.DISCONNECT, bytes([reason, 0])) if version == V5 else b""
