"""Messages that could not be taken, kept whole with the reason."""

import hashlib
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from sqlalchemy import delete, func, select, update

from mtwatch.db.schema import quarantine
from mtwatch.db.store import Transaction, upsert
from mtwatch.db.warnings import warn

MOST_MESSAGES = 1_000_000
MOST_BYTES = 2_000_000_000
LARGEST_PAYLOAD_BYTES = 32_000_000  # of a larger one, only the start is kept
_HEAD_BYTES = 4096


@dataclass(frozen=True)
class Message:
    topic: str
    payload: bytes
    quarantine_id: int | None = None  # if it is being tried again


@dataclass(frozen=True)
class Refusal:
    message: Message
    site: str | None
    reason: str
    awaits: str | None = None


def storable(foreign: str, limit: int) -> str:
    """PostgreSQL takes neither NUL nor half a surrogate pair, and one would stall all intake."""
    return foreign[:limit].replace("\0", "\\0").encode(errors="backslashreplace").decode()


def put(transaction: Transaction, refusals: Sequence[Refusal], now: datetime) -> None:
    """A message that is there already is counted; one that was tried again gets the new reason."""
    for refusal in refusals:
        message = refusal.message
        cause = {
            "site": refusal.site,
            "reason": storable(refusal.reason, 1000),
            "awaits": refusal.awaits,
        }
        if message.quarantine_id is not None:
            own = quarantine.c.id == message.quarantine_id
            transaction.execute(update(quarantine).where(own).values(cause))
            continue
        topic, payload = storable(message.topic, 65535), message.payload
        row = cause | {
            "digest": hashlib.sha256(topic.encode() + b"\0" + payload).hexdigest(),
            "received_at": now,
            "times": 1,
            "topic": topic,
            "byte_count": len(payload),
            "payload": payload if len(payload) <= LARGEST_PAYLOAD_BYTES else payload[:_HEAD_BYTES],
        }
        counted = {"times": quarantine.c.times + 1, "received_at": now}
        statement = upsert(transaction, quarantine).on_conflict_do_update(
            index_elements=["digest"], set_=counted
        )
        transaction.execute(statement, row)


def remove(transaction: Transaction, ids: Collection[int] | None = None) -> int:
    """All of them, if `ids` is None."""
    which = [] if ids is None else [quarantine.c.id.in_(ids)]
    return transaction.execute(delete(quarantine).where(*which)).rowcount


def ids_awaiting(transaction: Transaction, headers: Collection[str] | None = None) -> list[int]:
    """Of the messages that wait for one of `headers`, or of all; oldest first."""
    which = [] if headers is None else [quarantine.c.awaits.in_(headers)]
    return list(
        transaction.scalars(select(quarantine.c.id).where(*which).order_by(quarantine.c.id))
    )


def messages(transaction: Transaction, ids: Collection[int]) -> list[Message]:
    """Those that were kept whole."""
    c = quarantine.c
    whole = c.byte_count <= LARGEST_PAYLOAD_BYTES
    query = select(c.topic, c.payload, c.id).where(c.id.in_(ids), whole).order_by(c.id)
    return [Message(*row) for row in transaction.execute(query)]


def listing(
    transaction: Transaction, ids: Collection[int] | None, newest: int | None
) -> list[dict[str, Any]]:
    c = quarantine.c
    size = c.byte_count.label("bytes")
    query = select(c.id, c.received_at, c.times, c.site, c.topic, size, c.reason)
    query = query.where(c.id.in_(ids)) if ids else query
    rows = transaction.execute(query.order_by(c.id.desc()).limit(newest)).mappings().all()
    return [{str(key): value for key, value in row.items()} for row in reversed(rows)]


def counts(transaction: Transaction) -> dict[str | None, int]:
    """By site; None for messages of no known site."""
    query = select(quarantine.c.site, func.sum(quarantine.c.times)).group_by(quarantine.c.site)
    return {site: int(times) for site, times in transaction.execute(query)}


def trim(transaction: Transaction, most: int = MOST_MESSAGES, most_bytes: int = MOST_BYTES) -> None:
    """The oldest go first."""
    c, newest_first = quarantine.c, quarantine.c.id.desc()
    running = select(
        c.id,
        func.row_number().over(order_by=newest_first).label("place"),
        func.sum(func.length(c.payload)).over(order_by=newest_first).label("size"),
    ).subquery()
    beyond = (running.c.place > most) | (running.c.size > most_bytes)
    last = transaction.scalar(select(func.max(running.c.id)).where(beyond))
    if last is not None:
        gone = transaction.execute(delete(quarantine).where(c.id <= last)).rowcount
        warn(transaction, "quarantine_full", f"the oldest {gone} quarantined messages were dropped")
