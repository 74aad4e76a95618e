"""An engine as it was at its checkpoints: the newest, or those from before late samples."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from fractions import Fraction

from mtwatch.config import Config
from mtwatch.db.archive import Archive, Holding, holdings
from mtwatch.db.checkpoints import (
    Checkpoint,
    list_checkpoints,
    read_pages,
    read_progress,
    read_state,
    to_us,
)
from mtwatch.db.masks import list_masks
from mtwatch.db.store import Store, Transaction
from mtwatch.engine.engine import Engine
from mtwatch.engine.station import Station
from mtwatch.model.samples import Stream
from mtwatch.streams.state import State

BEFORE_ALL_US = -(2**62)


@dataclass(frozen=True)
class Resumed:
    engine: Engine
    seen: int  # the serial of the newest chunk that has been allowed for
    valid_to_us: dict[str, int]  # the time of the checkpoint behind each site's pipelines
    rewound: set[str]  # sites that did not take their newest checkpoint


def resume(
    store: Store,
    archive: Archive,
    config: Config,
    sites: Collection[str],
    rewind_s: Mapping[str, Fraction] | None,
) -> Resumed:
    """With `rewind_s`, sites go back to before those times, and to before any late samples.

    Without it they take up where they left off, and those with late samples are marked stale.
    """
    engine, seen = Engine(config, archive, sites), archive.newest_serial()
    archive.refresh()
    with store.reading() as transaction:
        engine.masks = list_masks(transaction)
        stored = list_checkpoints(transaction, list(engine.stations))
        held = holdings(transaction, list(engine.stations))
        _mark_stale(transaction, archive, engine, stored)
        usable = dict(stored)
        if rewind_s is not None:
            for site in rewind_s.keys() & engine.stations.keys():
                engine.mark_stale(site, rewind_s[site])
            for site, station in engine.stations.items():
                usable[site] = _before(stored.get(site, []), station.stale_from_s)
                station.stale_from_s = None

        for site, station in engine.stations.items():
            if usable.get(site):
                station.restore_intervals(read_state(transaction, usable[site][-1]))
            elif stored.get(site):
                _keep_pruned_blocks(station, held, read_state(transaction, stored[site][0]))
            _begin_intervals(station, held, usable.get(site, []))
        valid_to_us, rewound = {}, set()
        for site, station in engine.stations.items():
            all_of_site = stored.get(site, [])
            if all_of_site:
                station.restore_pipelines(read_state(transaction, all_of_site[-1]))
            complete_from = {s: p.complete_from for s, p in station.pipelines.items()}
            lost_s = _lost_spans_s(engine, station)
            if rewind_s is None and site in engine.sites:  # live work never goes back for another
                for user, start_s in lost_s.items():
                    engine.stations[user].mark_stale(start_s)
                lost_s = {}
            chosen = _before(usable.get(site, []), min(lost_s.values(), default=None))
            if chosen != all_of_site:
                rewound.add(site)
                station.restore_pipelines(read_state(transaction, chosen[-1]) if chosen else {})
            valid_to_us[site] = chosen[-1].time_us if chosen else BEFORE_ALL_US
            for stream in (stream for stream in station.streams if stream in held):
                pipeline = station.pipelines.get(stream)
                if pipeline is None:
                    is_new = rewind_s is None and site in engine.sites
                    start = engine.start if is_new else station.start
                    pipeline = start(stream, held[stream].whole_from)
                if all_of_site:
                    windows = read_pages(transaction, held[stream].id)
                    pipeline.refill(windows, complete_from.get(stream, {}))
                station.blocks[stream].begin_with_buffers(pipeline)
    return Resumed(engine, seen, valid_to_us, rewound)


def _mark_stale(
    transaction: Transaction, archive: Archive, engine: Engine, stored: dict[str, list[Checkpoint]]
) -> None:
    """For what was stale at a site's newest checkpoint, and what has come late for it since."""
    seen = {}
    for site, progress in read_progress(transaction, stored).items():
        seen[site] = progress.seen_chunk
        if progress.stale_from_s is not None:
            engine.mark_stale(site, progress.stale_from_s)
    for extent in archive.arrived_since(min(seen.values())) if seen else ():
        for site, rate_hz in engine.readers.get(extent.stream, ()):
            if extent.serial > seen.get(site, extent.serial):
                time_s = extent.first / rate_hz
                if to_us(time_s) < stored[site][-1].time_us:
                    engine.mark_stale(site, time_s)


def _before(stored: list[Checkpoint], time_s: Fraction | None) -> list[Checkpoint]:
    return [found for found in stored if time_s is None or found.time_us <= to_us(time_s)]


def _keep_pruned_blocks(station: Station, held: Mapping[Stream, Holding], oldest: State) -> None:
    """Work starts afresh, but what retention has removed the samples of cannot be made again."""
    station.restore_blocks(oldest)
    for stream, blocks in station.blocks.items():
        if stream in held and held[stream].pruned_to:
            blocks.go_back_to(held[stream].whole_from / stream.rate_hz)
        else:
            blocks.clear()


def _begin_intervals(
    station: Station, held: Mapping[Stream, Holding], usable: list[Checkpoint]
) -> None:
    own = [held[stream] for stream in station.streams if stream in held]
    if usable:  # a length that is new in the config starts now
        station.intervals.begin(Fraction(usable[-1].time_us, 1_000_000), whole_spans_only=True)
    elif own:  # part of a span must not replace an estimate of the whole
        pruned = any(holding.pruned_to for holding in own)
        station.intervals.begin(min(holding.start_s for holding in own), pruned)
        for holding in own:
            station.blocks[holding.stream].begin(holding.start_s)


def _lost_spans_s(engine: Engine, station: Station) -> dict[str, Fraction]:
    """By user, when its first open span or block began whose windows this site has lost."""
    lost = [
        (Fraction(start_s), user)
        for user in engine.span_users(station.site)
        for length_s, start_s in engine.stations[user].intervals.next_start_s.items()
        for stream, pipeline in station.pipelines.items()
        for level in station.levels_in_span(stream, length_s)[:1]
        if pipeline.has_lost_windows_after(level, Fraction(start_s))
    ]
    for user in engine.span_users(station.site):
        for blocks in engine.stations[user].blocks.values():
            for stream, pipeline in station.pipelines.items():
                for level, source in blocks.levels_with(stream):
                    window = blocks.oldest_needed(level, source)
                    if pipeline.buffers[source.level].complete_from > window:
                        lost.append((pipeline.window_span_s(source.level, window)[0], user))
    return {user: start_s for start_s, user in sorted(lost, reverse=True)}
