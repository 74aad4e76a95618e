"""Reading the raw samples."""

from collections.abc import Container, Iterable
from dataclasses import dataclass, fields
from datetime import datetime
from fractions import Fraction
from functools import lru_cache
from typing import Any

from sqlalchemy import ColumnElement, bindparam, case, func, select

from mtwatch.db.chunk_format import unpack
from mtwatch.db.recent_samples import RecentSamples
from mtwatch.db.schema import chunks, streams
from mtwatch.db.store import Store, Transaction
from mtwatch.model.samples import Extent, Packet, Stream, assemble

CHUNK_SAMPLES = 8192  # no chunk crosses a multiple of this, which bounds every search

_OVERLAPPING = select(chunks.c.first, chunks.c.stop, chunks.c.channels, chunks.c.data).where(
    chunks.c.stream_id == bindparam("stream_id"),
    chunks.c.stop > bindparam("first"),
    chunks.c.stop <= bindparam("block_stop"),
    chunks.c.first < bindparam("stop"),
)
_EXTENTS = select(chunks.c.stream_id, chunks.c.first, chunks.c.stop, chunks.c.channels, chunks.c.id)


@dataclass
class Holding:
    """What the archive has of one stream."""

    id: int
    stream: Stream
    first: int
    stop: int
    channels: int
    value_count: int
    byte_count: int
    lag: float
    received_at: datetime
    pruned_to: int

    @property
    def whole_from(self) -> int:
        """Samples before this one, if any, are what retention has left or what came very late."""
        return max(self.first, self.pruned_to)

    @property
    def start_s(self) -> Fraction:
        return self.whole_from / self.stream.rate_hz

    @property
    def end_s(self) -> Fraction:
        return self.stop / self.stream.rate_hz


_HOLDINGS = select(
    *(streams.c[name] for name in ("id", "site", "rate_hz")),
    *(streams.c[field.name] for field in fields(Holding)[2:]),
)


@lru_cache(maxsize=256)
def _rate_hz(text: str) -> Fraction:
    return Fraction(text)


def holdings(transaction: Transaction, sites: Iterable[str] | None = None) -> dict[Stream, Holding]:
    query = _HOLDINGS if sites is None else _HOLDINGS.where(streams.c.site.in_(sites))
    found = {}
    for stream_id, site, rate_hz, *rest in transaction.execute(query):
        stream = Stream(site, _rate_hz(rate_hz))
        found[stream] = Holding(stream_id, stream, *rest)
    return found


def read_chunks(
    transaction: Transaction, stream_id: int, stream: Stream, first: int, stop: int
) -> list[Packet]:
    span = {"first": first, "stop": stop, "block_stop": -(-stop // CHUNK_SAMPLES) * CHUNK_SAMPLES}
    rows = transaction.execute(_OVERLAPPING, {"stream_id": stream_id, **span})
    return [unpack(stream, *row) for row in rows]


def _new_tail(transaction: Transaction, holding: Holding, block: int) -> RecentSamples:
    first = holding.stop - holding.stop % block
    tail = RecentSamples(holding.stream, first)
    for packet in read_chunks(transaction, holding.id, holding.stream, first, holding.stop):
        tail.add(packet)
    return tail


class Archive:
    """The engine's source of samples. Safe to share among threads."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self.ids: dict[Stream, int] = {}
        self._streams: dict[int, Stream] = {}
        self._tails: dict[Stream, RecentSamples] = {}
        self.refresh()

    def refresh(self) -> dict[Stream, Holding]:
        """Learn of new streams."""
        with self._store.reading() as transaction:
            held = holdings(transaction)
        self.ids = {stream: holding.id for stream, holding in held.items()}
        self._streams = {holding.id: stream for stream, holding in held.items()}
        return held

    def read(self, stream: Stream, first: int, stop: int) -> Packet:
        if (tail := self._tails.get(stream)) and (recent := tail.read(first, stop)):
            return recent
        found = []
        if stream in self.ids:
            with self._store.reading() as transaction:
                found = read_chunks(transaction, self.ids[stream], stream, first, stop)
        return assemble(stream, first, stop, found)

    def next_sample(self, stream: Stream, first: int | None = None) -> int | None:
        if stream not in self.ids:
            return None
        later = [chunks.c.stream_id == self.ids[stream]]
        later += [] if first is None else [chunks.c.stop > first]
        with self._store.reading() as transaction:
            stop = transaction.scalar(select(func.min(chunks.c.stop)).where(*later))
            if stop is None:
                return None
            in_block = chunks.c.stop <= -(-stop // CHUNK_SAMPLES) * CHUNK_SAMPLES
            found: int = transaction.scalar(
                select(func.min(chunks.c.first)).where(*later, in_block)
            )
        return found if first is None else max(found, first)

    def newest_serial(self) -> int:
        with self._store.reading() as transaction:
            return transaction.scalar(select(func.max(chunks.c.id))) or 0

    def arrived_since(self, serial: int) -> list[Extent]:
        with self._store.reading() as transaction:
            rows = transaction.execute(_EXTENTS.where(chunks.c.id > serial).order_by(chunks.c.id))
            return self._extents(rows.all())

    def follow(self, serial: int, wanted: Container[Stream], block: int) -> list[Extent]:
        """As `arrived_since`, and `wanted` streams' samples are kept from their newest block on.

        Each call must give the newest serial of the one before, and no read may run meanwhile.
        """
        data: ColumnElement[Any] = chunks.c.data
        if len(self._tails) < len(self.ids):  # other daemons' samples are not fetched
            data = case((chunks.c.stream_id.in_([self.ids[s] for s in self._tails]), data))
        query = _EXTENTS.add_columns(data).where(chunks.c.id > serial)
        with self._store.reading() as transaction:
            rows = transaction.execute(query.order_by(chunks.c.id)).all()
            extents = self._extents(row[:-1] for row in rows)
            new = {e.stream for e in extents if e.stream not in self._tails and e.stream in wanted}
            held = holdings(transaction, [stream.site for stream in new]) if new else {}
            new_tails = {stream: _new_tail(transaction, held[stream], block) for stream in new}
        for (_, first, stop, channels, _, packed), extent in zip(rows, extents, strict=True):
            if tail := self._tails.get(extent.stream):
                tail.add(unpack(extent.stream, first, stop, channels, packed))
        self._tails |= new_tails
        return extents

    def extents_after(self, stream: Stream, first: int) -> list[Extent]:
        query = _EXTENTS.where(chunks.c.stream_id == self.ids[stream], chunks.c.stop > first)
        with self._store.reading() as transaction:
            return self._extents(transaction.execute(query.order_by(chunks.c.stop)).all())

    def _extents(self, rows: Iterable[Any]) -> list[Extent]:
        extents = []
        for stream_id, *rest in rows:
            if stream_id not in self._streams:
                self.refresh()
            extents.append(Extent(self._streams[stream_id], *rest))
        return extents
