"""The catalogue of spikes, steps, gaps and trains of pulses."""

from collections.abc import Collection, Iterable, Iterator
from datetime import datetime
from typing import Any

from sqlalchemy import delete, exists, func, insert, or_, select

from mtwatch.db.schema import PUBLISHED, flags
from mtwatch.db.store import Transaction
from mtwatch.model.samples import Flag, Stream
from mtwatch.model.timebase import to_datetime


def add_flags(transaction: Transaction, found: Iterable[tuple[Stream, Flag]], draft: int) -> None:
    """A train's flag takes the place of those that were raised while it was shorter."""
    found = list(found)
    trains = {(stream, flag.first): flag for stream, flag in found if flag.kind == "train"}
    for (site, rate_hz), first in trains:
        own = flags.c.site == site, flags.c.rate_hz == str(rate_hz), flags.c.draft == draft
        same = flags.c.kind == "train", flags.c.start_time == to_datetime(first / rate_hz)
        transaction.execute(delete(flags).where(*own, *same))
    rows = [
        {
            "site": site,
            "rate_hz": str(rate_hz),
            "channel": flag.channel,
            "kind": flag.kind,
            "start_time": to_datetime(flag.first / rate_hz),
            "end_time": to_datetime(flag.stop / rate_hz),
            "replaced": bool(flag.replaced),
            "basis": flag.basis,
            "found_at": int(flag.found_at),
            "draft": draft,
        }
        for (site, rate_hz), flag in found
        if flag.kind != "train" or flag is trains[Stream(site, rate_hz), flag.first]
    ]
    if rows:
        transaction.execute(insert(flags), rows)


def remove_flags(
    transaction: Transaction,
    stream: Stream,
    after: int,
    up_to: int | None = None,
    draft: int = PUBLISHED,
) -> None:
    """The flags that the despiker raised between these positions."""
    own = (flags.c.site == stream.site, flags.c.rate_hz == str(stream.rate_hz))
    found = [flags.c.found_at > after] + ([] if up_to is None else [flags.c.found_at <= up_to])
    transaction.execute(delete(flags).where(*own, flags.c.draft == draft, *found))


def list_flags(
    transaction: Transaction,
    sites: Collection[str],
    since: datetime | None = None,
    until: datetime | None = None,
    kind: str | None = None,
    newest: int | None = None,
) -> Iterator[dict[str, Any]]:
    """Those that overlap the span, in order of time; only the `newest` so many, if given."""
    c = flags.c
    times = c.start_time.label("start"), c.end_time.label("end")
    query = select(c.site, c.channel, *times, c.kind, c.replaced, c.basis)
    query = query.where(c.site.in_(sites), c.draft == PUBLISHED)
    # Work done again on part of a train flags that part anew.
    other = flags.alias().c
    same = other.site == c.site, other.draft == c.draft, other.rate_hz == c.rate_hz
    holds = other.kind == "train", other.start_time <= c.start_time, other.end_time >= c.end_time
    longer = or_(other.start_time < c.start_time, other.end_time > c.end_time, other.id < c.id)
    query = query.where(or_(c.kind != "train", ~exists().where(*same, *holds, longer)))
    query = query if since is None else query.where(c.end_time > since)
    query = query if until is None else query.where(c.start_time < until)
    query = query if kind is None else query.where(c.kind == kind)
    order = (c.start_time, c.site, c.channel, c.kind)
    if newest is None:
        rows: Iterable[Any] = transaction.execute(query.order_by(*order)).mappings()
    else:
        query = query.order_by(*(column.desc() for column in order)).limit(newest)
        rows = reversed(transaction.execute(query).mappings().all())
    return ({str(key): value for key, value in row.items()} for row in rows)


def count_flags(transaction: Transaction, site: str, since: datetime) -> dict[str, int]:
    """By kind."""
    recent = flags.c.site == site, flags.c.draft == PUBLISHED, flags.c.start_time >= since
    query = select(flags.c.kind, func.count()).where(*recent).group_by(flags.c.kind)
    return {row[0]: row[1] for row in transaction.execute(query)}
