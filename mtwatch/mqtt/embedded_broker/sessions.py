"""What the broker holds for its subscribers: filters, queues and retained messages. No I/O.

All of it is in memory. The archive does not depend on it, since intake is no subscriber.
"""

import logging
from collections import deque
from collections.abc import Callable, Iterator
from itertools import count

from mtwatch.formats.payloads.topics import covers, has_wildcard
from mtwatch.model.errors import quoted
from mtwatch.mqtt.embedded_broker import packets
from mtwatch.mqtt.embedded_broker.packets import Connect, Kind, Message, Reason, Subscription

MOST_QUEUED_BYTES = 32_000_000  # for one subscriber
MOST_RETAINED_BYTES = 64_000_000
MOST_IN_FLIGHT = 20  # Mosquitto's default, which small clients are built for
_OVERHEAD_BYTES = 200

log = logging.getLogger(__name__)


def _size(message: Message) -> int:
    return len(message.topic) + len(message.payload) + len(message.properties) + _OVERHEAD_BYTES


def _matches(topic_filter: str, topic: str) -> bool:
    """A filter that begins with a wildcard passes over topics that begin with $ (section 4.7.2)."""
    return covers(topic_filter, topic) and not (topic[0] == "$" and topic_filter[0] in "+#")


def _is_filter(text: str) -> bool:
    *upper, last = text.split("/")
    plain = [level for level in (*upper, last.replace("#", "", last == "#")) if level != "+"]
    return bool(text) and not text.startswith("$share/") and not any(map(has_wildcard, plain))


class Session:
    def __init__(self, client_id: str) -> None:
        self.client_id = client_id
        self.wake: Callable[[], None] | None = None  # of its connection, while it has one
        self.unreleased: set[int] = set()  # ids of its QoS 2 messages, until their PUBREL
        self.filters: dict[str, Subscription] = {}
        self._wild: list[str] = []
        self._queue: deque[Message] = deque()
        self._queued_bytes, self._has_dropped = 0, False
        self._in_flight: dict[int, Message | None] = {}  # None once only its PUBCOMP is due
        self._ids = (number % 65_535 + 1 for number in count())

    def subscribe(self, topic_filter: str, subscription: Subscription) -> int:
        """Gives the code for the SUBACK."""
        if not _is_filter(topic_filter):
            return Reason.INVALID_FILTER
        if topic_filter not in self.filters:
            if len(self.filters) >= packets.MOST_FILTERS:
                return Reason.QUOTA_EXCEEDED
            self._wild += [topic_filter] * has_wildcard(topic_filter)
        self.filters[topic_filter] = subscription
        return subscription.qos

    def unsubscribe(self, topic_filter: str) -> int:
        if self.filters.pop(topic_filter, None) is None:
            return Reason.NO_SUBSCRIPTION
        if has_wildcard(topic_filter):
            self._wild.remove(topic_filter)
        return Reason.SUCCESS

    def offer(self, message: Message, is_own: bool) -> bool:
        """Queues it once if any filter matches, and gives whether one did."""
        names = [message.topic, *(name for name in self._wild if _matches(name, message.topic))]
        found = [s for s in map(self.filters.get, names) if s and not (is_own and s.no_local)]
        if found:
            best = max(found)
            retain = message.retain and best.keeps_retain_flag
            self.enqueue(message._replace(qos=min(message.qos, best.qos), retain=retain))
        return bool(found)

    def enqueue(self, message: Message) -> None:
        """A subscriber that falls behind loses its oldest messages, and never slows a logger."""
        if self.wake is None and not message.qos:
            return
        self._queue.append(message)
        self._queued_bytes += _size(message)
        while self._queued_bytes > MOST_QUEUED_BYTES and len(self._queue) > 1:
            self._queued_bytes -= _size(self._queue.popleft())
            if not self._has_dropped:
                self._has_dropped = True
                log.warning(
                    "the subscriber %s is %d MB behind, and misses messages; the archive does not",
                    quoted(self.client_id),
                    MOST_QUEUED_BYTES // 10**6,
                )
        if self.wake is not None:
            self.wake()

    def repeats(self, version: int) -> Iterator[bytes]:
        """What an earlier connection left unacknowledged (section 4.4)."""
        for packet_id, message in self._in_flight.items():
            if message is None:
                yield packets.acknowledgement(Kind.PUBREL, packet_id)
            else:
                yield packets.publish(message, version, packet_id, is_repeat=True)

    def next_packet(self, client: Connect) -> bytes | None:
        """The next PUBLISH, if the client has room for one."""
        while self._queue and len(self._in_flight) < min(client.receive_maximum, MOST_IN_FLIGHT):
            message = self._queue.popleft()
            self._queued_bytes -= _size(message)
            self._has_dropped &= bool(self._queue)
            packet_id = next(each for each in self._ids if each not in self._in_flight)
            packet = packets.publish(message, client.version, packet_id)
            if len(packet) <= (client.largest_packet_bytes or len(packet)):
                if message.qos:
                    self._in_flight[packet_id] = message
                return packet
        return None

    def note_acknowledged(self, packet_id: int, is_complete: bool) -> None:
        if is_complete:
            self._in_flight.pop(packet_id, None)
        elif packet_id in self._in_flight:
            self._in_flight[packet_id] = None


class Retained:
    def __init__(self) -> None:
        self._by_topic: dict[str, Message] = {}
        self._bytes = 0

    def keep(self, message: Message) -> None:
        """An empty message clears its topic. Beyond the limit, the oldest go."""
        self._remove(message.topic)
        if message.payload:
            self._by_topic[message.topic] = message
            self._bytes += _size(message)
        while self._bytes > MOST_RETAINED_BYTES:
            self._remove(next(iter(self._by_topic)))

    def matching(self, topic_filter: str) -> list[Message]:
        return [each for topic, each in self._by_topic.items() if _matches(topic_filter, topic)]

    def _remove(self, topic: str) -> None:
        if old := self._by_topic.pop(topic, None):
            self._bytes -= _size(old)
