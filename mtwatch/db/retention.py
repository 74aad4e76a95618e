"""Merging small chunks, and removing what is too old. Each chore yields after each transaction."""

import math
from collections.abc import Iterator
from datetime import timedelta
from fractions import Fraction
from itertools import groupby

from sqlalchemy import delete, func, select, update

from mtwatch.config import Config
from mtwatch.db import key_values
from mtwatch.db.append import chunk_row, lock_archive
from mtwatch.db.archive import CHUNK_SAMPLES, Holding, holdings
from mtwatch.db.checkpoints import list_checkpoints, to_us
from mtwatch.db.chunk_format import channel_bits, unpack
from mtwatch.db.estimates import BEST, interval_lengths_s, of_site
from mtwatch.db.schema import checkpoints, chunks, estimates, flags, readings, sites, streams
from mtwatch.db.store import Store, Transaction
from mtwatch.model.samples import assemble
from mtwatch.model.timebase import to_datetime

SMALL_CHUNK_VALUES = 1000
MOST_INTERVALS = 20_000  # of each length, a site
ALL_BEST_FOR = timedelta(days=7)  # before that, one a day
_AT_ONCE = 200


def _own_holdings(store: Store, config: Config) -> list[Holding]:
    """Sites that have left the config are tended too."""
    with store.reading() as transaction:
        held = holdings(transaction).values()
    others = config.sites.keys() - set(config.owned_sites())
    return [holding for holding in held if holding.stream.site not in others]


def compact(store: Store, config: Config) -> Iterator[None]:
    """Only chunks that every site has allowed for: a merged one would look new to the rest."""
    own, key, c = (
        {h.id: h for h in _own_holdings(store, config)},
        f"compacted/{config.name}",
        chunks.c,
    )
    with store.reading() as transaction:
        done = int(key_values.recall(transaction, key).get("", 0))
        seen = select(func.min(sites.c.seen_chunk)).where(sites.c.name.in_(config.sites))
        upto = transaction.scalar(seen) or 0
        small = c.id > done, c.id <= upto, c.value_count < SMALL_CHUNK_VALUES
        blocks = transaction.execute(
            select(c.stream_id, c.first // CHUNK_SAMPLES).where(*small).distinct()
        ).all()
    for stream_id, block in blocks:
        if stream_id in own:
            with store.writing() as transaction:
                _merge(transaction, own[stream_id], block, upto)
            yield
    with store.writing() as transaction:
        key_values.remember(transaction, key, {"": str(max(done, upto))})


def _merge(transaction: Transaction, holding: Holding, block: int, upto: int) -> None:
    lock_archive(transaction)
    c = chunks.c
    inside = (
        c.stream_id == holding.id,
        c.stop > block * CHUNK_SAMPLES,
        c.stop <= (block + 1) * CHUNK_SAMPLES,
    )
    query = select(c.first, c.stop, c.channels, c.data, c.id).where(*inside, c.id <= upto)
    rows = transaction.execute(query).all()
    if len(rows) < 2:
        return
    packets = [unpack(holding.stream, *row[:4]) for row in rows]
    span = min(row.first for row in rows), max(row.stop for row in rows)
    whole, kept = assemble(holding.stream, *span, packets), max(row.id for row in rows)
    merged = chunk_row(holding.id, whole, channel_bits(whole.values))
    transaction.execute(delete(chunks).where(*inside, c.id < kept))
    transaction.execute(update(chunks).where(c.id == kept), merged)
    saved = sum(len(row.data) for row in rows) - len(merged["data"])
    own = update(streams).where(streams.c.id == holding.id)
    transaction.execute(own.values(byte_count=streams.c.byte_count - saved))


def prune(store: Store, config: Config) -> Iterator[None]:
    """Oldest first. Age counts back from the newest sample, and none goes before it is worked."""
    days, gigabytes = config.retention.raw_days, config.retention.raw_gigabytes
    own = _own_holdings(store, config) if days or gigabytes else []
    if not own:
        return
    with store.reading() as transaction:
        worked_to_s = _worked_to_s(transaction, config)
    if days:
        cut_s = max(holding.end_s for holding in own) - Fraction(days * 86400)
        yield from _prune_before(store, own, min(cut_s, worked_to_s))
    cut_s = Fraction(0)
    while gigabytes and cut_s < worked_to_s:
        own = [holding for holding in _own_holdings(store, config) if holding.value_count]
        if sum(holding.byte_count for holding in own) <= gigabytes * 1e9:
            return
        # The end of the oldest block, so that each round removes something and never much.
        ends_s = ((h.first // CHUNK_SAMPLES + 1) * CHUNK_SAMPLES / h.stream.rate_hz for h in own)
        cut_s = min(min(ends_s), worked_to_s)
        yield from _prune_before(store, own, cut_s)


def _worked_to_s(transaction: Transaction, config: Config) -> Fraction:
    stored = list_checkpoints(transaction, config.sites)
    held = holdings(transaction, config.sites)
    recorded = {site for site, rate_hz in held if rate_hz in config.sites[site].rates_hz}
    times_us = [stored[site][-1].time_us if site in stored else 0 for site in recorded]
    stale = select(sites.c.stale_from_us).where(sites.c.name.in_(recorded))
    times_us += [time_us for time_us in transaction.scalars(stale) if time_us is not None]
    return Fraction(min(times_us, default=0), 1_000_000)


def _prune_before(store: Store, own: list[Holding], cut_s: Fraction) -> Iterator[None]:
    for holding in own:
        more = holding.value_count > 0 and holding.first < cut_s * holding.stream.rate_hz
        while more:
            with store.writing() as transaction:
                more = _remove_some(transaction, holding, cut_s)
            yield


def _remove_some(transaction: Transaction, holding: Holding, cut_s: Fraction) -> bool:
    lock_archive(transaction)
    c, (site, rate_hz) = chunks.c, holding.stream
    own = c.stream_id == holding.id
    old = select(c.id, c.stop, c.value_count, func.length(c.data).label("size"))
    old = old.where(own, c.stop <= math.floor(cut_s * rate_hz)).order_by(c.stop).limit(_AT_ONCE)
    rows = transaction.execute(old).all()
    if not rows:
        return False
    transaction.execute(delete(chunks).where(c.id.in_([row.id for row in rows])))
    holding.pruned_to = max(holding.pruned_to, rows[-1].stop)
    first = transaction.scalar(select(c.first).where(own).order_by(c.stop).limit(1))
    transaction.execute(
        update(streams)
        .where(streams.c.id == holding.id)
        .values(
            first=streams.c.stop if first is None else first,
            pruned_to=holding.pruned_to,
            value_count=streams.c.value_count - sum(row.value_count for row in rows),
            byte_count=streams.c.byte_count - sum(row.size for row in rows),
        )
    )
    gone_s = holding.pruned_to / rate_hz
    gone, unusable = to_datetime(gone_s), checkpoints.c.time_us < to_us(gone_s)
    transaction.execute(delete(checkpoints).where(checkpoints.c.site == site, unusable))
    transaction.execute(delete(readings).where(readings.c.site == site, readings.c.time < gone))
    transaction.execute(delete(flags).where(flags.c.site == site, flags.c.start_time < gone))
    return True


def thin_estimates(store: Store, config: Config, most: int = MOST_INTERVALS) -> Iterator[None]:
    c = estimates.c
    for site in config.owned_sites():
        with store.reading() as transaction:
            query = select(c.id, c.end_time).where(*of_site(site, BEST)).order_by(c.id)
            best = transaction.execute(query).all()
            old = [row for row in best if row.end_time < best[-1].end_time - ALL_BEST_FOR]
            days = groupby(old, lambda row: row.end_time.date())
            dropped = [row.id for _, day in days for row in list(day)[:-1]]
            for length_s in interval_lengths_s(transaction, [site]):
                newest_first = (
                    select(c.id).where(*of_site(site, length_s)).order_by(c.start_time.desc())
                )
                dropped += transaction.scalars(newest_first.offset(most))
        for first in range(0, len(dropped), _AT_ONCE):
            with store.writing() as transaction:
                transaction.execute(delete(estimates).where(c.id.in_(dropped[first:][:_AT_ONCE])))
            yield
