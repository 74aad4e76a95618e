"""Samples from files go into the archive."""

import logging
import math
import time
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from fractions import Fraction

import numpy as np

from mtwatch.db.append import Appender, Conflict
from mtwatch.db.archive import Holding, holdings, read_chunks
from mtwatch.db.chunk_format import channel_bits
from mtwatch.db.store import Store, Transaction
from mtwatch.db.warnings import warn
from mtwatch.model.errors import InputError
from mtwatch.model.plausible_dates import check_possible
from mtwatch.model.samples import CHANNELS, Extent, Packet, Stream, assemble
from mtwatch.model.side_by_side import side_by_side
from mtwatch.model.timebase import iso, to_datetime

COMMIT_VALUES = 4_000_000
# Time zones differ by quarters of an hour, and by 26 hours at the most.
_ZONE_SHIFTS_S = [900 * quarters for quarters in range(-104, 105) if quarters]
_COMPARED_SAMPLES = 256

log = logging.getLogger(__name__)


def import_packets(store: Store, packets: Iterable[Packet]) -> dict[str, Fraction]:
    """Gives the time of the earliest sample that was read, by site.

    Where the packets contradict each other, the first holds. If they contradict an earlier import,
    or repeat it in another time zone, one of the two is wrong as a whole, and the import stops.
    """
    earliest_s: dict[str, Fraction] = {}
    read: dict[Stream, list[Extent]] = {}
    with store.reading() as transaction:
        before = holdings(transaction)
    for batch in _batches(side_by_side(packets)):
        with store.writing() as transaction:
            appender = Appender(transaction, {packet.site for packet in batch}, datetime.now(UTC))
            for packet in batch:
                site, start_s = packet.site, packet.first / packet.rate_hz
                try:
                    check_possible(start_s, (packet.stop - 1) / packet.rate_hz, time.time())
                except InputError as error:
                    raise InputError(f"{site} has samples {error}") from None
                earliest_s[site] = min(earliest_s.get(site, start_s), start_s)
                own, stored = read.setdefault(packet.stream, []), before.get(packet.stream)
                if stored and not own and (shift_s := _zone_shift_s(transaction, stored, packet)):
                    way = "later" if shift_s > 0 else "earlier"
                    facts = f"these samples are stored already, {abs(shift_s) / 3600:g} h {way}"
                    raise InputError(_how_to_replace(stored, facts))
                if conflict := appender.add(packet):
                    if stored and not any(_holds(each, conflict) for each in own):
                        raise InputError(_how_to_replace(stored, conflict.facts))
                    if not warn(transaction, "conflict", str(conflict), site):
                        log.warning("conflict: %s: %s", site, conflict)
                own.append(
                    Extent(packet.stream, packet.first, packet.stop, channel_bits(packet.values))
                )
            appender.write()
    return earliest_s


def _holds(extent: Extent, conflict: Conflict) -> bool:
    """Give or take the one sample by which the archive may move a packet."""
    has_channel = extent.channels >> CHANNELS.index(conflict.channel) & 1
    sample = conflict.time_s * extent.stream.rate_hz
    return bool(has_channel) and extent.first - 1 <= sample <= extent.stop


def _zone_shift_s(transaction: Transaction, stored: Holding, packet: Packet) -> int | None:
    """How much later the archive has the packet's first samples, which no overlap need reveal."""
    opening = packet.values[:, :_COMPARED_SAMPLES]
    # A dead channel, or one that steps between a few counts, can repeat by chance.
    varying = [len(np.unique(row[np.isfinite(row)])) >= 16 for row in opening]
    for shift_s in _ZONE_SHIFTS_S if any(varying) else ():
        first = packet.first + round(shift_s * packet.rate_hz)
        stop = first + opening.shape[1]
        if stored.first <= first and stop <= stored.stop:
            chunks = read_chunks(transaction, stored.id, stored.stream, first, stop)
            there = assemble(stored.stream, first, stop, chunks).values
            if np.array_equal(there[varying], opening[varying], equal_nan=True):
                return shift_s
    return None


def _how_to_replace(stored: Holding, facts: str) -> str:
    site = stored.stream.site
    since, until = (
        iso(to_datetime(s)) for s in (math.floor(stored.start_s), math.ceil(stored.end_s))
    )
    return (
        f"{site}: {facts}. If the stored ones are wrong, as after an import in the wrong "
        f"time zone, remove them with `mtwatch delete {site} --since {since} --until {until}` "
        "and process these files again. That span is the whole record; narrow it if a part is right"
    )


def _batches(packets: Iterable[Packet]) -> Iterator[list[Packet]]:
    batch, values = [], 0
    for packet in packets:
        batch.append(packet)
        values += packet.values.size
        if values >= COMMIT_VALUES:
            yield batch
            batch, values = [], 0
    yield batch
