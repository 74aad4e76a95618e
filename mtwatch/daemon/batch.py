"""`process`: files go into the archive, and through the same engine as live samples."""

import logging
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import UTC, datetime
from fractions import Fraction
from functools import partial

from mtwatch.arrays import split_evenly
from mtwatch.config import Config
from mtwatch.daemon.conclude import conclude
from mtwatch.daemon.forks import run_beside
from mtwatch.daemon.janitor import sweep
from mtwatch.daemon.vitals import after_batch
from mtwatch.db import memory
from mtwatch.db.append import Appender
from mtwatch.db.locks import register_sites
from mtwatch.db.replay import Replay, stored_engine
from mtwatch.db.store import Store
from mtwatch.db.warnings import warn
from mtwatch.errors import InputError
from mtwatch.samples import Packet
from mtwatch.streams.dates import check_possible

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


def work_through(
    store: Store,
    config: Config,
    start_s: dict[str, Fraction],
    progress: Callable[[float], None] = lambda share: None,
    with_studies: bool = False,
    cores: int = 1,
) -> None:
    """Sites are worked again from `start_s`, so the same files can be run with new settings."""
    names = sorted(config.sites)
    register_sites(store, names)
    with store.writing() as transaction:
        memory.store_config(transaction, config)

    def work(sites: Sequence[str], report: Callable[[float], None] = lambda share: None) -> None:
        conclude(Replay(store, config, sites, start_s), progress=report)

    own, *others = split_evenly(names, min(cores, len(names)))
    store.engine.dispose()
    run_beside(partial(work, own, progress), [partial(work, sites) for sites in others])
    if with_studies:
        from mtwatch.daemon.studies import Studies
        from mtwatch.streams.modes.arrays import take_arrays

        Studies(store, config).run(take_arrays(stored_engine(store)))
    after_batch(store, config)
    sweep(store, config)
