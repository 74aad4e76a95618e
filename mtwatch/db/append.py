"""Adding raw samples to the archive. A sample that is stored is never overwritten."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from sqlalchemy import insert, text

from mtwatch.db.archive import CHUNK_SAMPLES, Holding, holdings, read_chunks
from mtwatch.db.bulk import insert_rows, update_rows
from mtwatch.db.chunk_format import channel_bits, pack
from mtwatch.db.schema import chunks, readings, streams
from mtwatch.db.store import Transaction, upsert
from mtwatch.model.samples import CHANNELS, Packet, Reading, Stream, assemble
from mtwatch.model.timebase import iso_exact, to_datetime

_APPEND_LOCK = 0x6D7477_01
_MOST_READ_AHEAD = 512  # samples
_CHANGING = ("first", "stop", "channels", "value_count", "byte_count", "lag", "received_at")


@dataclass(frozen=True)
class Conflict:
    """Values that differ from those stored for the same samples."""

    count: int
    channel: str
    time_s: Fraction
    stored: float
    offered: float

    @property
    def facts(self) -> str:
        return (
            f"{self.count} values conflict with stored samples, which are kept; the first is "
            f"{self.channel} at {iso_exact(self.time_s)}, stored as {self.stored!r} and now "
            f"{self.offered!r}"
        )

    def __str__(self) -> str:
        return f"{self.facts}. The clock may have jumped back, or two loggers share a name"


def lock_archive(transaction: Transaction) -> None:
    """Writers take turns, so that chunks become visible in the order of their ids."""
    if transaction.dialect.name == "postgresql":
        transaction.execute(text("SELECT pg_advisory_xact_lock(:key)"), {"key": _APPEND_LOCK})


def chunk_row(stream_id: int, packet: Packet, channels: int) -> dict[str, Any]:
    return {
        "stream_id": stream_id,
        "first": packet.first,
        "stop": packet.stop,
        "channels": channels,
        "value_count": int(packet.values.size - np.count_nonzero(np.isnan(packet.values))),
        "data": pack(packet, channels),
    }


class _Read(NamedTuple):
    """All that a stream has within first:stop, stored or about to be."""

    first: int
    stop: int
    packets: list[Packet]


def _overlapping(packets: Iterable[Packet], first: int, stop: int) -> list[Packet]:
    return [packet for packet in packets if packet.first < stop and first < packet.stop]


class Appender:
    """Gathers packets of `sites` within one transaction; `write` ends its work."""

    def __init__(self, transaction: Transaction, sites: Iterable[str], now: datetime) -> None:
        lock_archive(transaction)
        self._transaction, self._now = transaction, now
        self._held = holdings(transaction, sites)
        self._fresh: dict[Stream, list[tuple[Packet, int]]] = {}
        self._read: dict[Stream, _Read] = {}

    def add(self, packet: Packet) -> Conflict | None:
        """Takes the samples that are new, whatever else the packet holds."""
        channels, conflict = channel_bits(packet.values), None
        if not channels:
            return None
        holding = self._held.get(packet.stream) or self._new_stream(packet)
        fresh = self._fresh.setdefault(packet.stream, [])
        packet = self._in_step(packet, holding)
        if packet.first < holding.stop:
            packet, conflict = self._without_repeats(packet, holding)
            channels = channel_bits(packet.values)
        if channels:
            fresh.append((packet, channels))
            if (read := self._read.get(packet.stream)) is not None:
                read.packets.extend(_overlapping([packet], read.first, read.stop))
            holding.first = min(holding.first, packet.first)
            holding.stop = max(holding.stop, packet.stop)
            holding.channels |= channels
        return conflict

    def add_readings(self, new: Iterable[Reading]) -> None:
        rows = [
            {"site": r.site, "name": r.name, "time": to_datetime(r.time_s), "value": r.value}
            for r in new
        ]
        if rows:
            statement = upsert(self._transaction, readings).on_conflict_do_nothing()
            self._transaction.execute(statement, rows)

    def write(self) -> None:
        rows, changes = [], []
        for stream, fresh in self._fresh.items():
            holding = self._held[stream]
            holding.received_at = self._now
            for packet, channels in _in_blocks(_joined(fresh)):
                rows.append(chunk_row(holding.id, packet, channels))
                holding.value_count += rows[-1]["value_count"]
                holding.byte_count += len(rows[-1]["data"])
            changes.append({key: getattr(holding, key) for key in (*_CHANGING, "id")})
        insert_rows(self._transaction, chunks, rows)
        update_rows(self._transaction, streams, changes)
        self._fresh.clear()

    def _new_stream(self, packet: Packet) -> Holding:
        holding = Holding(0, packet.stream, packet.first, packet.first, 0, 0, 0, 0.0, self._now, 0)
        row = {key: getattr(holding, key) for key in (*_CHANGING, "pruned_to")}
        statement = insert(streams).values(site=packet.site, rate_hz=str(packet.rate_hz), **row)
        holding.id = self._transaction.execute(statement.returning(streams.c.id)).scalar_one()
        self._held[packet.stream] = holding
        return holding

    def _stored(self, holding: Holding, first: int, stop: int) -> Packet:
        """A backlog that is late or repeated asks for span after span, so this reads ahead."""
        stream, read = holding.stream, self._read.get(holding.stream)
        if read is None or first < read.first or stop > read.stop:
            goes_on = read is not None and read.first <= first <= read.stop
            ahead = min(2 * (read.stop - read.first), _MOST_READ_AHEAD) if read and goes_on else 0
            span = first, stop + ahead
            found = read_chunks(self._transaction, holding.id, stream, *span)
            found += _overlapping((new for new, _ in self._fresh[stream]), *span)
            read = self._read[stream] = _Read(*span, [assemble(stream, *span, found)])
        return assemble(stream, first, stop, _overlapping(read.packets, first, stop))

    def _in_step(self, packet: Packet, holding: Holding) -> Packet:
        """Stamps near halfway between two places on the grid go to the side of their neighbours."""
        lag = 0.0
        if packet.lag is not None:
            lag, usual = _mean_lag(packet) or 0.0, None
            if packet.first < holding.stop:
                usual = _mean_lag(self._stored(holding, packet.first - 1, packet.stop + 1))
            apart = lag - (holding.lag if usual is None else usual)
            if abs(apart) > 0.75 and abs(lag) > 0.25:
                shift = round(apart)
                packet = replace(packet, first=packet.first + shift, lag=packet.lag - shift)
                lag -= shift
        if packet.stop > holding.stop:
            holding.lag = lag
        return packet

    def _without_repeats(self, packet: Packet, holding: Holding) -> tuple[Packet, Conflict | None]:
        stored = self._stored(holding, packet.first, packet.stop).values
        repeated = ~np.isnan(stored) & ~np.isnan(packet.values)
        if not repeated.any():
            return packet, None
        columns, rows = np.nonzero((repeated & (stored != packet.values)).T)
        conflict = None
        if len(rows):
            row, column = int(rows[0]), int(columns[0])
            time_s = (packet.first + column) / packet.rate_hz
            values = float(stored[row, column]), float(packet.values[row, column])
            conflict = Conflict(len(rows), CHANNELS[row], time_s, *values)
        rest = replace(packet, values=np.where(repeated, np.nan, packet.values))
        new = packet.first + np.flatnonzero(~np.isnan(rest.values).all(axis=0))
        return (rest.between(int(new[0]), int(new[-1]) + 1) if len(new) else rest), conflict


def _mean_lag(packet: Packet) -> float | None:
    present = ~np.isnan(packet.values)
    if not present.any():
        return None
    return 0.0 if packet.lag is None else float(packet.lag[present].mean())


def _joined(fresh: list[tuple[Packet, int]]) -> Iterator[tuple[Packet, int]]:
    """Packets that follow on, with the same channels, become one."""
    runs: list[tuple[list[Packet], int]] = []
    for packet, channels in sorted(fresh, key=lambda item: (item[1], item[0].first)):
        if runs and runs[-1][1] == channels and runs[-1][0][-1].stop == packet.first:
            runs[-1][0].append(packet)
        else:
            runs.append(([packet], channels))
    for run, channels in runs:
        whole = (
            run[0] if len(run) == 1 else assemble(run[0].stream, run[0].first, run[-1].stop, run)
        )
        yield whole, channels


def _in_blocks(packets: Iterable[tuple[Packet, int]]) -> Iterator[tuple[Packet, int]]:
    for packet, channels in packets:
        starts = range(packet.first - packet.first % CHUNK_SAMPLES, packet.stop, CHUNK_SAMPLES)
        if len(starts) == 1:
            yield packet, channels
            continue
        for start in starts:
            piece = packet.between(start, start + CHUNK_SAMPLES)
            if bits := channel_bits(piece.values):
                yield piece, bits
