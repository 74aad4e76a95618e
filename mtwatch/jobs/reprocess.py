"""`reprocess`: a span is processed again in independent pieces, on local cores or with Dask."""

import math
import multiprocessing
import os
from collections.abc import Callable, Collection, Generator, Iterator, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, as_completed
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import partial
from itertools import pairwise, product

import numpy as np

from mtwatch.config import Config
from mtwatch.db import drafts, key_values
from mtwatch.db.append import lock_archive
from mtwatch.db.archive import Archive, holdings
from mtwatch.db.checkpoints import (
    list_checkpoints,
    read_pages,
    read_state,
    rewrite_state,
    write_pages,
)
from mtwatch.db.drafts import Draft
from mtwatch.db.estimates import add_sounding
from mtwatch.db.fencing import fenced
from mtwatch.db.flags import add_flags, remove_flags
from mtwatch.db.locks import Ownership, Purpose
from mtwatch.db.masks import list_masks
from mtwatch.db.schema import PUBLISHED
from mtwatch.db.store import Store, Transaction
from mtwatch.engine.engine import Engine, Findings
from mtwatch.engine.record_blocks import NewBlocks, RecordBlocks
from mtwatch.engine.station import saved_position, with_pipeline_state
from mtwatch.jobs.catch_up import catch_up
from mtwatch.jobs.cleaned_series import WARM_UP_SAMPLES
from mtwatch.jobs.config_changes import adopt_config, check_config, note_cleaning
from mtwatch.jobs.processes import end_on_interrupt, terminal_signals_blocked
from mtwatch.jobs.replay import Replay
from mtwatch.jobs.stored_blocks import change_blocks
from mtwatch.model.errors import ConfigError, MtwatchError, OwnedError
from mtwatch.model.samples import Flag, Stream
from mtwatch.model.timebase import iso, to_datetime, to_seconds
from mtwatch.streams.buffer import Windows
from mtwatch.streams.cascade import windows_between
from mtwatch.streams.pipeline import Pipeline
from mtwatch.streams.state import State

LEAST_PIECE_S = 86400
SITES_IN_PIECE = 6  # each piece also despikes the remotes of its sites
_UNCHANGED = "the old results are still in place"


@dataclass(frozen=True)
class Piece:
    """It makes what begins in `start_s` to `end_s` and is over by `until_s`."""

    config: Config
    sites: tuple[str, ...]
    start_s: Fraction
    end_s: Fraction
    until_s: Fraction
    resume_at: dict[Stream, int]  # where live work goes on, for the streams where that lies in it


@dataclass
class ResumeState:
    """What live work needs of the pieces, to go on as if it had always had the new settings."""

    buffers: dict[tuple[Stream, int], Windows] = field(default_factory=dict)  # by level too
    states: dict[Stream, State] = field(default_factory=dict)  # at `resume_at`
    blocks: dict[tuple[Stream, int], list[NewBlocks]] = field(default_factory=dict)  # by piece

    def add(self, more: "ResumeState", capacity: int) -> None:
        """Keeps the newest `capacity` windows of each buffer, whatever the order of the pieces."""
        self.states |= more.states
        for key, made in more.blocks.items():
            self.blocks.setdefault(key, []).extend(made)
        for key, windows in more.buffers.items():
            self.buffers[key] = _merged(self.buffers.get(key, windows[:0]), windows)[-capacity:]


def reprocess(
    store: Store,
    config: Config,
    sites: Sequence[str],
    span_s: tuple[Fraction | None, Fraction | None] = (None, None),
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[float], None] = lambda share: None,
) -> tuple[Fraction, Fraction]:
    """Gives the span that was rebuilt. A daemon may be running; it takes up the new results."""
    # A worker may have another current folder.
    config = config.model_copy(update={"database": str(store.path or config.database)})
    with Ownership(store, Purpose.REPROCESS) as ownership:
        ownership.hold(sites)
        _take_up_dates(store, config)
        pieces, first_s = plan(store, config, sites, *span_s)
        with store.writing() as transaction:
            drafts.discard(transaction, sites, drafts.Draft.REPROCESS)
        resume_state = ResumeState()
        results = _on_dask(pieces, scheduler) if scheduler else _on_cores(pieces, workers)
        with closing(results):
            for done, more in enumerate(results, 1):
                resume_state.add(more, config.estimate.buffer_windows)
                progress(done / len(pieces))
        publish(store, pieces, resume_state)
        with store.writing() as transaction:
            note_cleaning(transaction, config, sites if span_s == (None, None) else ())
    with suppress(OwnedError), Ownership(store) as ownership:
        ownership.hold(sites)
        adopt_config(store, config)
        catch_up(Replay(fenced(store), config, sites, {}))
    return max(pieces[0].start_s, first_s), pieces[0].until_s


def _take_up_dates(store: Store, config: Config) -> None:
    """If the config gives sites other samples than they had, that comes first."""
    with store.reading() as transaction:
        if not check_config(transaction, config).spans:
            return
    try:
        with Ownership(store) as ownership:
            ownership.hold(config.sites)
            catch_up(Replay(store, config, adopt_config(store, config), {}))
    except OwnedError:
        raise ConfigError(
            "the config changes which samples belong to which site, and a daemon is running; "
            "reload that with SIGHUP, and it takes the change up"
        ) from None


def _on_cores(pieces: list[Piece], workers: int | None) -> Generator[ResumeState, None, None]:
    workers = min(workers or os.cpu_count() or 1, len(pieces))
    if workers == 1:
        yield from map(work, pieces)
        return
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), end_on_interrupt)
    try:
        with terminal_signals_blocked():
            futures = as_completed([pool.submit(work, piece) for piece in pieces])
        for future in futures:
            yield future.result()
    except BrokenExecutor:
        raise MtwatchError(
            f"a worker was killed, perhaps for its memory; {_UNCHANGED}. Try fewer --workers"
        ) from None
    finally:
        pool.shutdown(cancel_futures=True)


def _on_dask(pieces: list[Piece], scheduler: str) -> Generator[ResumeState, None, None]:
    try:
        import distributed
    except ImportError:
        raise ConfigError(
            "--scheduler needs Dask; install mtwatch's dask extra "
            "(pip install '.[dask]' in its folder)"
        ) from None
    try:
        client = distributed.Client(scheduler, timeout=15)
    except (OSError, ValueError) as error:
        raise ConfigError(f"--scheduler: {error}; give an address like tcp://HOST:8786") from None
    with client:
        futures = distributed.as_completed(client.map(work, pieces, pure=False))
        try:
            yield from (future.result() for future in futures)
        except distributed.KilledWorker:
            raise MtwatchError(f"one piece killed several Dask workers; {_UNCHANGED}") from None


def plan(
    store: Store,
    config: Config,
    sites: Sequence[str],
    since_s: Fraction | None,
    until_s: Fraction | None,
) -> tuple[list[Piece], Fraction]:
    """The pieces, and the time of the first sample.

    The division depends only on the config and the span, so results do not depend on workers.
    The span ends at the newest checkpoint: what comes after that is the daemon's work.
    """
    with store.reading() as transaction:
        held = holdings(transaction, sites).values()
        saved = {site: each[-1] for site, each in list_checkpoints(transaction, sites).items()}
        positions = {
            holding.stream: saved_position(read_state(transaction, saved[site]), holding.stream)
            for holding in held
            if (site := holding.stream.site) in saved
        }
    if not held or not saved:
        raise ConfigError(
            f"{store}: these sites have no checkpoint to rebuild up to; a daemon leaves one when "
            "it stops, and every five minutes"
        )
    first_s = min(holding.start_s for holding in held)
    worked_s = Fraction(max(each.time_us for each in saved.values()), 1_000_000)
    until_s = worked_s if until_s is None else min(until_s, worked_s)
    length_s = max([LEAST_PIECE_S, *config.estimate.intervals_s])
    pruned_s = (holding.start_s for holding in held if holding.pruned_to)
    since_s = max(Fraction(first_s // length_s * length_s), since_s or Fraction(0), *pruned_s)
    if max(since_s, first_s) >= until_s:
        begin, end = (iso(to_datetime(time_s)) for time_s in (first_s, worked_s))
        raise ConfigError(
            f"{store}: nothing can be rebuilt in that span; the samples begin at {begin}, and "
            f"the newest checkpoint is at {end}"
        )
    inner_s = range((since_s // length_s + 1) * length_s, math.ceil(until_s), length_s)
    edges_s = [since_s, *map(Fraction, inner_s), until_s]
    # Alerts record what was said at the time, so they are not made again.
    quiet = config.model_copy(
        update={"alerts": config.alerts.model_copy(update={"enabled": False})}
    )
    pieces = []
    for (start_s, end_s), first in product(pairwise(edges_s), range(0, len(sites), SITES_IN_PIECE)):
        own = tuple(sites[first : first + SITES_IN_PIECE])
        resume_at = {
            stream: position
            for stream, position in positions.items()
            if stream.site in own and position and start_s < position / stream.rate_hz <= end_s
        }
        pieces.append(Piece(quiet, own, start_s, end_s, until_s, resume_at))
    return pieces, first_s


def work(piece: Piece) -> ResumeState:
    """Stores flags and estimates as a draft. Running it twice, even at once, does no harm."""
    with Store.open(piece.config.database) as store:
        engine = _engine(Archive(store), piece)
        with store.reading() as transaction:
            engine.masks = list_masks(transaction)
        flags: list[tuple[Stream, Flag]] = []
        resume_state = ResumeState()
        for findings in _steps(engine, piece, resume_state.states):
            for _, error in findings.failures:
                raise error
            flags += [
                (stream, flag)
                for stream, flag in findings.flags
                if piece.start_s < flag.found_at / stream.rate_hz <= piece.end_s
            ]
            for sounding in findings.intervals:
                if piece.start_s <= to_seconds(sounding.start) < piece.end_s:
                    with store.writing() as transaction:
                        lock_archive(transaction)
                        add_sounding(transaction, sounding, Draft.REPROCESS)
            _stop_intervals_past(engine, piece.end_s)
        with store.writing() as transaction:
            lock_archive(transaction)  # against a twin of this piece
            for site in piece.sites:
                _remove_flags(transaction, piece, site, Draft.REPROCESS)
            add_flags(transaction, flags, Draft.REPROCESS)
    own = (pipeline for pipeline in engine.pipelines() if pipeline.stream.site in piece.sites)
    resume_state.buffers = {
        (p.stream, k): _own_windows(p, k, piece) for p in own for k in p.buffers
    }
    for site in piece.sites:
        engine.close_blocks(site, finally_=True)
        for stream, blocks in engine.stations[site].blocks.items():
            for level, span in blocks.only.items():
                resume_state.blocks[stream, level] = [NewBlocks(blocks.series[level].blocks, *span)]
    return resume_state


def _stop_intervals_past(engine: Engine, end_s: Fraction) -> None:
    """A piece reads on for days to finish its longest windows, but those spans are not its own."""
    for station in engine.stations.values():
        starts_s = station.intervals.next_start_s.values()
        if starts_s and min(starts_s) >= end_s:
            station.intervals.stop()


def _steps(engine: Engine, piece: Piece, states: dict[Stream, State]) -> Iterator[Findings]:
    for time_s in sorted({position / s.rate_hz for s, position in piece.resume_at.items()}):
        limits = {p.stream: math.floor(time_s * p.stream.rate_hz) for p in engine.pipelines()}
        while (findings := engine.advance(limits)).moved:
            yield findings
        for stream, position in ((p.stream, p.position) for p in engine.pipelines()):
            if position == piece.resume_at.get(stream):
                states[stream] = engine.stations[stream.site].pipeline_state(stream)
    yield from engine.flush(_reach_s(engine, piece))


def _engine(archive: Archive, piece: Piece) -> Engine:
    engine = Engine(piece.config, archive, piece.sites)
    for station in engine.stations.values():
        for stream in station.streams:
            warm_from = math.floor(piece.start_s * stream.rate_hz) - WARM_UP_SAMPLES
            if (first := archive.next_sample(stream, warm_from)) is not None:
                pipeline = station.start(
                    stream, min(first, math.floor(piece.until_s * stream.rate_hz))
                )
                station.blocks[stream].only = {
                    level: (
                        _first_window(stream, level, piece.start_s),
                        _first_window(stream, level, piece.end_s),
                    )
                    for level in pipeline.buffers
                }
    return engine


def _first_window(stream: Stream, level: int, time_s: Fraction) -> int:
    return windows_between(stream.rate_hz, level, time_s, time_s)[0]


def _reach_s(engine: Engine, piece: Piece) -> Fraction:
    """When the last span and the last window that begin in the piece are over."""
    lengths_s = piece.config.estimate.intervals_s
    ends_s = [math.ceil(piece.end_s / length_s) * Fraction(length_s) for length_s in lengths_s]
    for pipeline in engine.pipelines():
        start_s, end_s = pipeline.window_span_s(max(pipeline.buffers), 0)
        ends_s.append(piece.end_s + end_s - start_s)
    return min(max(ends_s, default=piece.end_s), piece.until_s)


def _own_windows(pipeline: Pipeline, level: int, piece: Piece) -> Windows:
    from_start = pipeline.windows_within(level, piece.start_s, piece.until_s)
    later = pipeline.windows_within(level, piece.end_s, piece.until_s)
    return from_start[: len(from_start) - len(later)]


def _remove_flags(transaction: Transaction, piece: Piece, site: str, draft: int) -> None:
    for rate_hz in piece.config.sites[site].rates_hz:
        after, up_to = (math.floor(time_s * rate_hz) for time_s in (piece.start_s, piece.end_s))
        remove_flags(transaction, Stream(site, rate_hz), after, up_to, draft)


def publish(store: Store, pieces: Collection[Piece], resume_state: ResumeState) -> None:
    """Each site changes from the old results to the new in one transaction."""
    since_s = min(piece.start_s for piece in pieces)
    for piece in (piece for piece in pieces if piece.start_s == since_s):
        whole = replace(piece, end_s=piece.until_s)
        for site in whole.sites:
            with store.writing() as transaction:
                _remove_flags(transaction, whole, site, PUBLISHED)
                drafts.publish(transaction, [site], Draft.REPROCESS)
                _replace_windows(transaction, site, resume_state)
                _replace_states(transaction, site, resume_state)
                change_blocks(
                    transaction, piece.config, site, partial(_replace_blocks, resume_state)
                )
    with store.writing() as transaction:
        key_values.note_reprocessing(transaction)


def _replace_windows(transaction: Transaction, site: str, resume_state: ResumeState) -> None:
    for stream, holding in holdings(transaction, [site]).items():
        stored, changed = read_pages(transaction, holding.id), []
        for (of_stream, level), new in resume_state.buffers.items():
            if of_stream == stream and len(new):
                old = stored.get(level, new[:0])
                outside = (old.index < new.index[0]) | (old.index > new.index[-1])
                changed.append((level, _merged(old[outside], new), int(new.index[0])))
        write_pages(transaction, holding.id, changed)


def _replace_states(transaction: Transaction, site: str, resume_state: ResumeState) -> None:
    """Unless a daemon has gone further meanwhile."""
    for newest in list_checkpoints(transaction, [site]).get(site, [])[-1:]:
        state = read_state(transaction, newest)
        for stream, new in resume_state.states.items():
            if stream.site == site and saved_position(state, stream) == saved_position(new, stream):
                state = with_pipeline_state(state, new)
        rewrite_state(transaction, newest, state)


def _replace_blocks(resume_state: ResumeState, stored: RecordBlocks) -> None:
    for level in stored.series:
        if pieces := resume_state.blocks.get((stored.stream, level)):
            blocks = [block for piece in pieces for block in piece.blocks]
            first, stop = min(each.first for each in pieces), max(each.stop for each in pieces)
            stored.take(level, blocks, first, stop)


def _merged(some: Windows, others: Windows) -> Windows:
    both = Windows.join([some, others])
    return both[np.argsort(both.index)]
