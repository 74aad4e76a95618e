"""Samples from files go into the archive."""

import logging
import time
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from fractions import Fraction

from mtwatch.db.append import Appender
from mtwatch.db.store import Store
from mtwatch.db.warnings import warn
from mtwatch.model.errors import InputError
from mtwatch.model.plausible_dates import check_possible
from mtwatch.model.samples import Packet

COMMIT_VALUES = 4_000_000

log = logging.getLogger(__name__)


def import_packets(store: Store, packets: Iterable[Packet]) -> dict[str, Fraction]:
    """Gives the time of the earliest sample that was read, by site."""
    earliest_s: dict[str, Fraction] = {}
    for batch in _batches(packets):
        with store.writing() as transaction:
            appender = Appender(transaction, {packet.site for packet in batch}, datetime.now(UTC))
            for packet in batch:
                site, start_s = packet.site, packet.first / packet.rate_hz
                try:
                    check_possible(start_s, (packet.stop - 1) / packet.rate_hz, time.time())
                except InputError as error:
                    raise InputError(f"{site} has samples {error}") from None
                earliest_s[site] = min(earliest_s.get(site, start_s), start_s)
                if (conflict := appender.add(packet)) and not warn(
                    transaction, "conflict", str(conflict), site
                ):
                    log.warning("conflict: %s: %s", site, conflict)
            appender.write()
    return earliest_s


def _batches(packets: Iterable[Packet]) -> Iterator[list[Packet]]:
    batch, values = [], 0
    for packet in packets:
        batch.append(packet)
        values += packet.values.size
        if values >= COMMIT_VALUES:
            yield batch
            batch, values = [], 0
    yield batch
