"""A site's whole record as spectral blocks, which are made as soon as their windows are final."""

import math
from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mtwatch.config import Config
from mtwatch.estimation.recordings import common_delay_s, level_offset, moved_earlier
from mtwatch.estimation.spectral_blocks import (
    BLOCK_WINDOWS,
    MOST_REMOTES_IN_BLOCK,
    BlockSeries,
    Group,
    SpectralBlock,
    block_channels,
    make_blocks,
    without_site,
)
from mtwatch.kernels.spectra import BANDS
from mtwatch.model.samples import Stream
from mtwatch.model.spans import Span
from mtwatch.streams.buffer import ALL_WINDOWS, Windows
from mtwatch.streams.pipeline import Pipeline, window_hops_s
from mtwatch.streams.state import State, nest, part

# A remote's windows are taken this far past each end of a block, for a clock that is out of step.
MARGIN_WINDOWS = 16
LEAST_BLOCKS = 16  # for selection among blocks alone

Pipelines = Mapping[Stream, Pipeline]


class Source(NamedTuple):
    stream: Stream
    level: int


class NewBlocks(NamedTuple):
    """What `reprocess` made of the windows first:stop of one level."""

    blocks: tuple[SpectralBlock, ...]
    first: int
    stop: int


class RecordBlocks:
    """Of one stream. What it holds depends only on the samples of the site and its remotes."""

    def __init__(self, config: Config, stream: Stream) -> None:
        self._config, self.stream = config, stream
        self._hops_s = window_hops_s(config, stream.rate_hz)
        self.series = dict.fromkeys(self._hops_s, BlockSeries())
        self.next_window: dict[int, int] = {}  # by level: the first that is in no block
        self.only: dict[int, tuple[int, int]] = {}  # by level: the windows to take, if not all
        self._remotes = [
            (name, config.sites[name].rates_hz) for name in config.span_remotes[stream.site]
        ]
        self._sources: dict[int, list[Source]] = {}

    def sources(self, level: int) -> list[Source]:
        """The stream itself, and of each remote the stream with the same windows, if it has one."""
        if level not in self._sources:
            found, own_hz = [Source(self.stream, level)], self.stream.rate_hz
            for name, rates_hz in self._remotes:
                for rate_hz in sorted(rates_hz, key=lambda rate_hz: rate_hz != own_hz):
                    there = level + level_offset(rate_hz, own_hz)
                    if there in window_hops_s(self._config, rate_hz):
                        found.append(Source(Stream(name, rate_hz), there))
                        break
            self._sources[level] = found
        return self._sources[level]

    def begin(self, time_s: Fraction) -> None:
        """Levels that have not begun yet do so with the block that holds this time."""
        for level, hop_s in self._hops_s.items():
            self.next_window.setdefault(level, _block_start(math.floor(time_s / hop_s)))

    def begin_with_buffers(self, pipeline: Pipeline) -> None:
        """Likewise with the oldest window, as after a checkpoint from before there were blocks."""
        for level, buffer in pipeline.buffers.items():
            oldest = buffer.windows.index[:1].tolist() or [pipeline.next_window(level)]
            self.next_window.setdefault(level, _block_start(oldest[0]))

    def oldest_needed(self, level: int, source: Source) -> int:
        """The first window of one of this level's sources that is still to go into a block."""
        return self.next_window[level] - MARGIN_WINDOWS * (source.stream != self.stream)

    def levels_with(self, stream: Stream) -> Iterator[tuple[int, Source]]:
        """The levels whose blocks take windows of this stream, from the shortest periods on."""
        for level in sorted(self.next_window):
            yield from ((level, each) for each in self.sources(level) if each.stream == stream)

    @property
    def closed_to_s(self) -> Fraction:
        """No block holds a later window."""
        held = ((level, each.blocks[-1]) for level, each in self.series.items() if each.blocks)
        return max((self._hops_s[k] * (block.last + 2) for k, block in held), default=Fraction(0))

    def close(self, pipelines: Pipelines, finally_: bool = False) -> bool:
        """Make the blocks that are due, or `finally_` all. Gives whether there were any."""
        own, moved = pipelines[self.stream], False
        for level, first in self.next_window.items():
            made = own.next_window(level)
            while first + BLOCK_WINDOWS <= made or (finally_ and first < made):
                later = own.buffers[level].windows.between(first, made)
                stop = _block_start(int(later.index[0]) if len(later) else made)
                if stop <= first:  # or else this block is empty, and so are all up to there
                    stop = first + BLOCK_WINDOWS
                    if not (finally_ or self._remotes_reach(pipelines, level, stop)):
                        break
                    self.next_window[level] = stop  # also if making it fails
                    self._add(pipelines, level, later.between(first, stop), first)
                self.next_window[level], first, moved = stop, stop, True
        return moved

    def _remotes_reach(self, pipelines: Pipelines, level: int, stop: int) -> bool:
        return all(
            pipelines[stream].next_window(there) >= stop + MARGIN_WINDOWS
            for stream, there in self.sources(level)[1:]
            if stream in pipelines
        )

    def _add(self, pipelines: Pipelines, level: int, own: Windows, first: int) -> None:
        if level in self.only and not len(own := own.between(*self.only[level])):
            return
        sites, hop_s = self._config.sites, self._hops_s[level]
        span = first - MARGIN_WINDOWS, first + BLOCK_WINDOWS + MARGIN_WINDOWS
        during = Span.between(first * hop_s, (first + BLOCK_WINDOWS) * hop_s)
        remotes = [
            source
            for source in self.sources(level)[1:]
            if any(map(during.common, sites[source.stream.site].spans))
        ][:MOST_REMOTES_IN_BLOCK]
        streams = [self.stream, *(stream for stream, _ in remotes)]
        late_s = [common_delay_s(sites[site], rate_hz, first * hop_s) for site, rate_hz in streams]
        delays_s, windows = [each - late_s[0] for each in late_s], [own]
        for (stream, there), delay_s in zip(remotes, delays_s[1:], strict=True):
            held = (
                pipelines[stream].buffers[there].windows.between(*span)
                if stream in pipelines
                else own[:0]
            )
            known_s = float((first + BLOCK_WINDOWS) * hop_s)
            held = pipelines[self.stream].aligned(stream, there, held, known_s)
            windows.append(moved_earlier(held, delay_s / float(hop_s)))
        blocks = make_blocks(streams, delays_s, windows)
        self.series[level] = self.series[level].extended(blocks, self._buffer_windows)

    @property
    def _buffer_windows(self) -> int:
        return self._config.estimate.buffer_windows

    def before_buffers(self, pipelines: Pipelines) -> dict[int, tuple[SpectralBlock, ...]]:
        """By level, the blocks that an estimate needs because the buffers have lost their windows.

        A remote that has recorded on after the site ended has lost the windows that they shared.
        """
        found = {}
        for level, series in self.series.items():
            lost = [
                pipelines[stream].buffers[there].complete_from
                if stream in pipelines
                else ALL_WINDOWS
                for stream, there in self.sources(level)
            ]
            blocks = series.before(max(lost))
            if blocks := blocks if len(blocks) >= LEAST_BLOCKS else series.before(lost[0]):
                found[level] = blocks
        return found

    def take(self, level: int, new: Sequence[SpectralBlock], first: int, stop: int) -> None:
        """Put `new` in the place of the blocks of the windows first:stop.

        A block that reaches past an end stays, since the samples beyond it may be gone.
        """
        old, stop = self.series[level].blocks, min(stop, self.next_window.get(level, first))
        for block in old:
            first = block.last + 1 if block.first < first <= block.last else first
        for block in sorted([*old, *new], key=lambda block: -block.first):
            stop = block.first if block.first < stop <= block.last else stop
        blocks = [block for block in old if not first <= block.first < stop]
        blocks += [block for block in new if first <= block.first < stop]
        self.series[level] = BlockSeries().extended(blocks, self._buffer_windows)

    def clear(self) -> None:
        self.series, self.next_window = dict.fromkeys(self._hops_s, BlockSeries()), {}

    def go_back_to(self, time_s: Fraction) -> None:
        """Keep only the blocks that end before the one that holds this time."""
        self.next_window = {}
        self.begin(time_s)
        for level, series in self.series.items():
            kept = tuple(block for block in series.blocks if block.last < self.next_window[level])
            self.series[level] = BlockSeries(kept, series.doublings)

    def forget(self, site: str, start_s: Fraction | None, end_s: Fraction | None) -> None:
        """Take what the site or a remote recorded in a span out of every block that has any."""
        for level, series in self.series.items():
            hop_s = self._hops_s[level]
            # A window lasts two hops, and the filters before it reach less than one further.
            first = -math.inf if start_s is None else start_s / hop_s - 3
            stop = math.inf if end_s is None else end_s / hop_s + 1
            left = [
                without_site(block, site) if block.first < stop and first < block.last else block
                for block in series.blocks
            ]
            self.series[level] = BlockSeries(tuple(filter(None, left)), series.doublings)

    def state(self) -> State:
        levels = {str(k): _packed(self.series[k], window) for k, window in self.next_window.items()}
        return nest(levels)

    def restore(self, state: State) -> None:
        for level in self.series:
            if saved := part(state, str(level)):
                self.next_window[level], doublings = saved["place"].tolist()
                self.series[level] = BlockSeries(tuple(_unpacked(saved)), doublings)


def _block_start(window: int) -> int:
    return window - window % BLOCK_WINDOWS


def _packed(series: BlockSeries, next_window: int) -> State:
    """Blocks differ in their sources, so their arrays are laid end to end."""
    blocks, state = series.blocks, {"place": np.array([next_window, series.doublings])}
    if not blocks:
        return state
    names = [" ".join(f"{rate_hz} {site}" for site, rate_hz in block.sources) for block in blocks]
    sources, which = np.unique(names, return_inverse=True)
    spans = [(block.first, block.last, block.group) for block in blocks]
    return state | {
        "sources": sources,
        "spans": np.column_stack([spans, which]).astype(np.int64),
        "windows": np.array([block.windows for block in blocks]),
        "delays_s": np.concatenate([block.delays_s for block in blocks]),
        "replaced": np.concatenate([block.replaced for block in blocks]),
        "spectra": np.concatenate([block.spectra.ravel() for block in blocks]),
    }


def _unpacked(state: State) -> Iterator[SpectralBlock]:
    taken = dict.fromkeys(("delays_s", "replaced", "spectra"), 0)

    def take(name: str, *shape: int) -> np.ndarray:
        start, taken[name] = taken[name], taken[name] + math.prod(shape)
        return state[name][start : taken[name]].reshape(shape).copy()

    for place, (first, last, group, which) in enumerate(state.get("spans", np.empty(0)).tolist()):
        sources = _sources(str(state["sources"][which]))
        channels = len(block_channels(len(sources)))
        yield SpectralBlock(
            sources,
            tuple(take("delays_s", len(sources)).tolist()),
            Group(group),
            first,
            last,
            float(state["windows"][place]),
            take("replaced", channels),
            take("spectra", len(BANDS), 2 * channels, 2 * channels),
        )


@lru_cache(maxsize=4096)
def _sources(names: str) -> tuple[Stream, ...]:
    words = names.split(" ")  # a site's name has no space
    return tuple(map(Stream, words[1::2], map(Fraction, words[::2])))
