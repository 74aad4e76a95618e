"""What has yet to be told, the silences that hold it back, and the outbox that it waits in."""

from collections.abc import Collection, Iterable, Sequence
from datetime import datetime
from typing import Any

from sqlalchemy import JSON, Column, Integer, Row, Table, Text, delete, func, insert, select, update

from mtwatch.db.alerts import PUBLIC, alerts
from mtwatch.db.schema import SERIAL, Utc, metadata
from mtwatch.db.store import Transaction
from mtwatch.model.errors import InputError

LONGEST_REASON = 200
MOST_WAITING = 10_000  # for one receiver

silences = Table(
    "silences",
    metadata,
    Column("id", SERIAL, primary_key=True),
    Column("site", Text),  # null for all
    Column("kind", Text),
    Column("until", Utc, nullable=False),
    Column("reason", Text, nullable=False),
    sqlite_autoincrement=True,
)

outbox = Table(
    "outbox",
    metadata,
    Column("id", SERIAL, primary_key=True),
    Column("daemon", Text, nullable=False),
    Column("receiver", Text, nullable=False),  # its name in the config, never its URL
    Column("made_at", Utc, nullable=False),
    Column("notice", JSON, nullable=False),
    Column("tries", Integer, nullable=False),
    Column("error", Text),
    sqlite_autoincrement=True,
)


def add_silence(
    transaction: Transaction, site: str | None, kind: str | None, until: datetime, reason: str
) -> None:
    if len(reason) > LONGEST_REASON or not reason.isprintable():
        raise InputError(f"the reason must be one line of up to {LONGEST_REASON} characters")
    row = {"site": site, "kind": kind, "until": until, "reason": reason}
    transaction.execute(insert(silences), row)


def remove_silence(transaction: Transaction, number: int) -> bool:
    return bool(transaction.execute(delete(silences).where(silences.c.id == number)).rowcount)


def prune_silences(transaction: Transaction, now: datetime) -> None:
    transaction.execute(delete(silences).where(silences.c.until <= now))


def list_silences(transaction: Transaction, now: datetime) -> list[dict[str, Any]]:
    rows = transaction.execute(select(silences).where(silences.c.until > now).order_by("id"))
    return _dicts(rows)


def is_silenced(alert: dict[str, Any], in_force: Sequence[dict[str, Any]]) -> bool:
    return any(
        all(each[key] in (None, alert[key]) for key in ("site", "kind")) for each in in_force
    )


def untold(transaction: Transaction, daemon: str) -> list[dict[str, Any]]:
    """Alerts whose start or end no notice has told, with `told` for what has been."""
    c, names = alerts.c, (*PUBLIC, "told")
    has_news = (c.told == "nothing") | ((c.told == "firing") & c.resolved_at.is_not(None))
    query = select(*(c[name] for name in names)).where(has_news, c.daemon == daemon)
    rows = transaction.execute(query.order_by(c.fired_at, c.id))
    return [dict(zip(names, row, strict=True)) for row in rows]


def mark_told(transaction: Transaction, told: Sequence[dict[str, Any]]) -> None:
    for word, is_over in (("firing", False), ("resolved", True)):
        ids = [alert["id"] for alert in told if (alert["resolved_at"] is not None) == is_over]
        for first in range(0, len(ids), 1000):
            some = alerts.c.id.in_(ids[first : first + 1000])
            transaction.execute(update(alerts).where(some).values(told=word))


def post(
    transaction: Transaction,
    daemon: str,
    receivers: Collection[str],
    notice: dict[str, Any],
    now: datetime,
) -> None:
    c = outbox.c
    for receiver in receivers:
        row = {"daemon": daemon, "receiver": receiver, "made_at": now, "tries": 0}
        transaction.execute(insert(outbox), row | {"notice": notice})
        own = c.daemon == daemon, c.receiver == receiver
        too_old = select(c.id).where(*own).order_by(c.id.desc()).offset(MOST_WAITING).limit(1)
        transaction.execute(delete(outbox).where(*own, c.id <= too_old.scalar_subquery()))


def next_notice(transaction: Transaction, daemon: str, receiver: str) -> Row[Any] | None:
    query = select(outbox).where(outbox.c.daemon == daemon, outbox.c.receiver == receiver)
    return transaction.execute(query.order_by(outbox.c.id).limit(1)).first()


def note_failure(transaction: Transaction, number: int, error: str) -> None:
    failed = update(outbox).where(outbox.c.id == number)
    transaction.execute(failed.values(tries=outbox.c.tries + 1, error=error))


def remove_notice(transaction: Transaction, number: int) -> None:
    transaction.execute(delete(outbox).where(outbox.c.id == number))


def drop_other_receivers(transaction: Transaction, daemon: str, kept: Collection[str]) -> None:
    c = outbox.c
    transaction.execute(delete(outbox).where(c.daemon == daemon, c.receiver.not_in(kept)))


def backlog(transaction: Transaction) -> list[dict[str, Any]]:
    """For each receiver with notices that wait: how many, since when, and why."""
    c = outbox.c
    columns = func.count().label("waiting"), func.min(c.made_at).label("since")
    query = select(c.daemon, c.receiver, *columns, func.max(c.error).label("error"))
    rows = transaction.execute(query.group_by(c.daemon, c.receiver).order_by(c.daemon, c.receiver))
    return _dicts(rows)


def _dicts(rows: Iterable[Any]) -> list[dict[str, Any]]:
    """With plain strings for keys, as JSON needs."""
    return [{str(key): value for key, value in row._asdict().items()} for row in rows]
