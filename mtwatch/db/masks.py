"""Stored masks and notes."""

from collections.abc import Collection
from datetime import datetime

from sqlalchemy import Column, Double, Integer, Table, Text, delete, insert, select

from mtwatch.db.schema import Utc, metadata
from mtwatch.db.store import Transaction
from mtwatch.model.masks import Mask, Note
from mtwatch.model.spans import Daily, Span

masks = Table(
    "masks",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("site", Text, nullable=False),
    Column("since", Utc),
    Column("until", Utc),
    Column("daily", Text),
    Column("channels", Text, nullable=False),  # with commas between; empty for all
    Column("shortest_period_s", Double),
    Column("longest_period_s", Double),
    Column("reason", Text, nullable=False),
    sqlite_autoincrement=True,  # exports name a mask by its number
)

notes = Table(
    "notes",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("site", Text, nullable=False),
    Column("time", Utc, nullable=False),
    Column("text", Text, nullable=False),
    sqlite_autoincrement=True,
)


def add_mask(transaction: Transaction, mask: Mask) -> int:
    shortest_s, longest_s = mask.periods_s or (None, None)
    row = {
        "site": mask.site,
        "since": mask.span.since,
        "until": mask.span.until,
        "daily": mask.span.daily and str(mask.span.daily),
        "channels": ",".join(mask.channels),
        "shortest_period_s": shortest_s,
        "longest_period_s": longest_s,
        "reason": mask.reason,
    }
    return int(transaction.execute(insert(masks).returning(masks.c.id), row).scalar_one())


def list_masks(transaction: Transaction) -> tuple[Mask, ...]:
    return tuple(
        Mask(
            row.site,
            Span(row.since, row.until, Daily.parse(row.daily) if row.daily else None),
            row.reason,
            tuple(filter(None, row.channels.split(","))),
            None if row.longest_period_s is None else (row.shortest_period_s, row.longest_period_s),
            row.id,
        )
        for row in transaction.execute(select(masks).order_by(masks.c.id))
    )


def remove_mask(transaction: Transaction, number: int) -> None:
    transaction.execute(delete(masks).where(masks.c.id == number))


def add_note(transaction: Transaction, site: str, time: datetime, text: str) -> Note:
    row = {"site": site, "time": time, "text": text}
    number = transaction.execute(insert(notes).returning(notes.c.id), row).scalar_one()
    return Note(number, site, time, text)


def list_notes(transaction: Transaction, sites: Collection[str]) -> list[Note]:
    query = select(notes).where(notes.c.site.in_(sites)).order_by(notes.c.time, notes.c.id)
    return [Note(*row) for row in transaction.execute(query)]


def remove_note(transaction: Transaction, number: int) -> None:
    transaction.execute(delete(notes).where(notes.c.id == number))
