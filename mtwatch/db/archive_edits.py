"""Removing raw samples, and moving them to another site. The caller has locked the archive."""

from collections.abc import Iterator, Sequence
from functools import reduce
from operator import or_
from typing import Any, NamedTuple

import numpy as np
from sqlalchemy import ColumnElement, delete, func, insert, select, update

from mtwatch.db.append import chunk_row
from mtwatch.db.archive import CHUNK_SAMPLES, Holding, holdings, read_chunks
from mtwatch.db.chunk_format import channel_bits, unpack
from mtwatch.db.schema import chunks, pages, readings, streams
from mtwatch.db.store import Transaction, upsert
from mtwatch.model.samples import Packet, Stream
from mtwatch.model.spans import Span

_AT_ONCE = 500


class Move(NamedTuple):
    site: str
    to_site: str
    span: Span


def count_values(transaction: Transaction, site: str, span: Span) -> int:
    """Summed over channels and rates."""
    count = 0
    for holding in holdings(transaction, [site]).values():
        first, stop = span.samples(holding.stream.rate_hz)
        whole = select(func.sum(chunks.c.value_count)).where(*_inside(holding, span))
        count += int(transaction.scalar(whole) or 0)
        for edge in (first, stop):
            for packet in read_chunks(transaction, holding.id, holding.stream, edge, edge + 1):
                if packet.first < edge and (edge == first or packet.first >= first):
                    count += int(np.isfinite(packet.between(first, stop).values).sum())
    return count


def remove_samples(transaction: Transaction, site: str, span: Span) -> None:
    """With the housekeeping readings."""
    for holding in holdings(transaction, [site]).values():
        _cut(transaction, holding, span)
        transaction.execute(delete(chunks).where(*_inside(holding, span)))
    transaction.execute(delete(readings).where(*readings_within(site, span)))
    _recount(transaction, [site], span)


def move_samples(transaction: Transaction, moves: Sequence[Move]) -> None:
    """All at once, so that two sites can exchange theirs."""
    held = holdings(transaction)
    parts = [
        (move, each) for move in moves for each in held.values() if each.stream.site == move.site
    ]
    for move, holding in parts:
        _cut(transaction, holding, move.span)
    found = [
        transaction.scalars(select(chunks.c.id).where(*_inside(holding, move.span))).all()
        for move, holding in parts
    ]
    for (move, holding), ids in zip(parts, found, strict=True):
        for first in range(0, len(ids), _AT_ONCE):
            stream_id = _stream_id(transaction, move.to_site, holding)
            some = update(chunks).where(chunks.c.id.in_(ids[first : first + _AT_ONCE]))
            transaction.execute(some.values(stream_id=stream_id))
    _move_readings(transaction, moves)
    _recount(transaction, [site for move in moves for site in move[:2]])


def readings_within(site: str, span: Span) -> list[ColumnElement[bool]]:
    c = readings.c
    return [c.site == site, c.time >= span.start, c.time < span.end]


def _inside(holding: Holding, span: Span) -> list[ColumnElement[bool]]:
    c, (first, stop) = chunks.c, span.samples(holding.stream.rate_hz)
    return [c.stream_id == holding.id, c.stop > first, c.first >= first, c.stop <= stop]


def _cut(transaction: Transaction, holding: Holding, span: Span) -> None:
    """So that no chunk crosses an end of the span."""
    c = chunks.c
    for edge in span.samples(holding.stream.rate_hz):
        across = c.stream_id == holding.id, c.first < edge, c.stop > edge
        query = select(c.id, c.first, c.stop, c.channels, c.data)
        rows = transaction.execute(query.where(*across, c.stop <= edge + CHUNK_SAMPLES)).all()
        for chunk_id, *stored in rows:
            whole = unpack(holding.stream, *stored)
            halves = whole.between(whole.first, edge), whole.between(edge, whole.stop)
            kept, *others = (row for half in halves for row in _trimmed(holding, half))
            transaction.execute(update(chunks).where(c.id == chunk_id), kept)
            for row in others:
                transaction.execute(insert(chunks), row)


def _trimmed(holding: Holding, packet: Packet) -> Iterator[dict[str, Any]]:
    if len(present := packet.first + np.flatnonzero(~np.isnan(packet.values).all(axis=0))):
        packet = packet.between(int(present[0]), int(present[-1]) + 1)
        yield chunk_row(holding.id, packet, channel_bits(packet.values))


def _stream_id(transaction: Transaction, site: str, like: Holding) -> int:
    if held := holdings(transaction, [site]).get(Stream(site, like.stream.rate_hz)):
        return held.id
    names = ("first", "stop", "channels", "value_count", "byte_count", "lag", "received_at")
    row = {name: getattr(like, name) for name in names}
    row |= {"site": site, "rate_hz": str(like.stream.rate_hz), "pruned_to": 0}
    return int(transaction.execute(insert(streams).returning(streams.c.id), row).scalar_one())


def _move_readings(transaction: Transaction, moves: Sequence[Move]) -> None:
    rows = []
    for move in moves:
        within = readings_within(move.site, move.span)
        found = transaction.execute(select(readings).where(*within)).mappings()
        rows += [dict(row) | {"site": move.to_site} for row in found]
        transaction.execute(delete(readings).where(*within))
    if rows:
        transaction.execute(upsert(transaction, readings).on_conflict_do_nothing(), rows)


def _recount(transaction: Transaction, sites: Sequence[str], removed: Span | None = None) -> None:
    """A stream with no sample goes, unless it stands for what retention has left of its past."""
    c = chunks.c
    for holding in holdings(transaction, sites).values():
        own, this = c.stream_id == holding.id, streams.c.id == holding.id
        sums = func.sum(c.value_count), func.sum(func.length(c.data))
        query = select(func.min(c.first), func.max(c.stop), *sums).where(own)
        first, stop, value_count, byte_count = transaction.execute(query).one()
        is_past_gone = (
            removed
            and not removed.since
            and (removed.end_s * holding.stream.rate_hz >= holding.pruned_to)
        )
        if first is None and (is_past_gone or not holding.pruned_to):
            transaction.execute(delete(pages).where(pages.c.stream_id == holding.id))
            transaction.execute(delete(streams).where(this))
            continue
        kinds = transaction.scalars(select(c.channels).where(own).distinct())
        values = {
            "first": holding.pruned_to if first is None else first,
            "stop": holding.pruned_to if stop is None else stop,
            "channels": reduce(or_, kinds, 0) or holding.channels,
            "value_count": int(value_count or 0),
            "byte_count": int(byte_count or 0),
        }
        transaction.execute(update(streams).where(this), values)
