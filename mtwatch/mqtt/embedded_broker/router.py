"""Where a published message goes: to the inbox for the archive, and to its subscribers."""

import asyncio
from collections.abc import Callable, Collection
from typing import NamedTuple

from mtwatch.formats.payloads.topics import covers, has_wildcard
from mtwatch.mqtt.embedded_broker.packets import NEVER_EXPIRES, Message, Reason, Subscription
from mtwatch.mqtt.embedded_broker.sessions import Retained, Session
from mtwatch.mqtt.inbox import Inbox, Received

MOST_ABSENT_SESSIONS = 100  # each may hold a full queue; the longest absent goes first
_NOT_FROM_LOGGERS = ("mtwatch/", "$")


class _Absence(NamedTuple):
    expiry: asyncio.TimerHandle | None
    will: Message | None
    will_timer: asyncio.TimerHandle | None


class Router:
    def __init__(self, inbox: Inbox) -> None:
        self._inbox, self._retained = inbox, Retained()
        self._sessions: dict[str, Session] = {}
        self._subscribers: set[Session] = set()
        self._absent: dict[str, _Absence] = {}
        self.archive_topics([])

    def archive_topics(self, filters: Collection[str]) -> None:
        self._exact, self._wild = set(filters), [each for each in filters if has_wildcard(each)]

    def publish(
        self,
        message: Message,
        sender: Session | None = None,
        on_commit: Callable[[], None] = lambda: None,
        is_repeat: bool = False,
    ) -> bool:
        """Gives whether it went to the inbox, so that its acknowledgement must wait for the commit.

        A message at QoS 1 or 2 that nobody would get goes there too, and so to the quarantine: a
        logger with a wrong topic is acknowledged like any other, and must lose nothing by it.
        """
        topic, is_taken = message.topic, is_repeat or message.retain
        if not is_repeat:
            if message.retain:
                self._retained.keep(message)
            for session in self._subscribers:
                is_taken |= session.offer(message, session is sender)
        is_stray = message.qos and not is_taken and not topic.startswith(_NOT_FROM_LOGGERS)
        is_archived = topic in self._exact or any(covers(each, topic) for each in self._wild)
        if not (is_archived or (is_stray and sender)):
            return False
        self._inbox.put(Received(topic, message.payload, on_commit))
        return True

    def subscribe(self, session: Session, topic_filter: str, wish: Subscription) -> int:
        is_new, code = topic_filter not in session.filters, session.subscribe(topic_filter, wish)
        if code < Reason.FAILURE:
            self._subscribers.add(session)
            if wish.retain_handling == 0 or (wish.retain_handling == 1 and is_new):
                for message in self._retained.matching(topic_filter):
                    session.enqueue(message._replace(qos=min(message.qos, wish.qos)))
        return code

    def attach(self, client_id: str, clean_start: bool) -> tuple[Session, bool]:
        """The session of a client that has no other connection, and whether it was kept."""
        if clean_start:
            self._end(client_id)
        self._end_absence(client_id)
        was_kept = client_id in self._sessions
        return self._sessions.setdefault(client_id, Session(client_id)), was_kept

    def detach(self, client_id: str, expiry_s: int, will: Message | None, delay_s: int) -> None:
        """The will is sent after its delay or at the session's end, whichever comes first."""
        later = asyncio.get_running_loop().call_later
        self._sessions[client_id].wake = None
        self._absent[client_id] = _Absence(
            later(expiry_s, self._end, client_id) if 0 < expiry_s < NEVER_EXPIRES else None,
            will,
            later(delay_s, self._send_will, client_id) if will and delay_s else None,
        )
        if not delay_s:
            self._send_will(client_id)
        if not expiry_s:
            self._end(client_id)
        if len(self._absent) > MOST_ABSENT_SESSIONS:
            self._end(next(iter(self._absent)))

    def _send_will(self, client_id: str) -> None:
        if (absence := self._absent.get(client_id)) and absence.will:
            self._absent[client_id] = absence._replace(will=None)
            self.publish(absence.will)

    def _end(self, client_id: str) -> None:
        self._send_will(client_id)
        self._end_absence(client_id)
        if session := self._sessions.pop(client_id, None):
            self._subscribers.discard(session)

    def _end_absence(self, client_id: str) -> None:
        if absence := self._absent.pop(client_id, None):
            for timer in filter(None, (absence.expiry, absence.will_timer)):
                timer.cancel()
