"""Spectral blocks: what is kept of the windows that have left their buffer.

A block holds the mean cross-spectra of a site and its remotes over a span that is anchored to the
epoch. It is uncalibrated. Each channel has a column for its value in a band and one for its slope
across the band, so a calibration that is given later can still be applied. Nothing is rejected when
a block is made: events that disagree with the rest of their span form a block of their own, and
selection judges both when an estimate is made. So do strokes of lightning, which would otherwise
be lost in the mean of the weak windows between them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cache, cached_property
from itertools import groupby
from operator import attrgetter

import numpy as np

from mtwatch.estimation.events import (
    MOST_REPLACED_SHARE,
    BandData,
    Columns,
    Recording,
    as_array,
    gather,
)
from mtwatch.estimation.noisy_intervals import NoisyIntervals
from mtwatch.estimation.pilot import make_pilot
from mtwatch.kernels.blocks import block_noise, mean_products, relative_power
from mtwatch.kernels.spectra import BANDS
from mtwatch.model.arrays import Bools, Complexes, Floats
from mtwatch.model.samples import CHANNELS, EX, EY, HX, HY, HZ, Stream
from mtwatch.streams.buffer import Windows

BLOCK_WINDOWS = 256  # of a block that has not been merged
MOST_REMOTES_IN_BLOCK = 4
REMOTES_WITH_ELECTRIC = 2  # as second references, and for the array
# Of two blocks that are merged, one counts less if its noise is over this many times the other's.
NOISIER = 2.0
STRONG_POWER = 4.0  # in hx and hy, over the median; about one Gaussian window in 3000 reaches it
LEAST_STRONG_SHARE = 0.08  # of a span's power; with less they would not repay a block of their own
_MOST_LEVERAGE = 1000.0  # a remote's power in one window over its median, beyond any stroke's


class Group(IntEnum):
    """Which of its span's windows a block holds."""

    ORDINARY = 0
    OUTLYING = 1
    STRONG = 2


@dataclass(frozen=True, eq=False)
class SpectralBlock:
    sources: tuple[Stream, ...]  # the site's stream, then its remotes'
    delays_s: tuple[float, ...]  # by which each source was moved on to the site's clock
    group: Group
    first: int  # the numbers of its first and its last window
    last: int
    windows: float  # how many it is worth
    replaced: Floats  # (channels,) the share of made-up samples; 1 where a channel is absent
    spectra: Floats  # (bands, 2 channels, 2 channels) packed, in single precision

    @cached_property
    def noise(self) -> list[tuple[float, ...]]:
        return _noise(self)

    @cached_property
    def kind(self) -> str:
        """Only blocks of one kind are merged."""
        present = self.replaced <= MOST_REPLACED_SHARE
        sources = [(site, float(rate_hz)) for site, rate_hz in self.sources]
        # As text, since that keeps its hash and thousands of these are looked up.
        return repr((self.group.value, present.tolist(), sources, [x + 0.0 for x in self.delays_s]))


@cache
def block_channels(sources: int) -> tuple[tuple[int, int], ...]:
    """The source and the channel behind each pair of columns."""
    remote = [
        (source, channel)
        for source in range(1, sources)
        for channel in (HX, HY, EX, EY)[: 4 if source <= REMOTES_WITH_ELECTRIC else 2]
    ]
    return (*((0, channel) for channel in range(len(CHANNELS))), *remote)


def make_blocks(
    sources: Sequence[Stream], delays_s: Sequence[float], windows: Sequence[Windows]
) -> list[SpectralBlock]:
    """One for each group, of the site's raw `windows[0]` and its remotes', on the same clock."""
    sites = [
        Recording(source.site, {0: held}) for source, held in zip(sources, windows, strict=True)
    ]
    bands = [BandData(sites[0], 0, band, len(sites) - 1) for band in BANDS]
    channels = block_channels(len(sites))
    wanted = [
        (site, tuple(channel for _, channel in group))
        for site, group in groupby(channels, lambda each: sites[each[0]])
    ]
    tables = [data.values_and_slopes(wanted) for data in bands]
    replaced = np.maximum(*(share for _, share in tables))
    usable = replaced <= MOST_REPLACED_SHARE
    # A channel that is mostly there costs the windows that lack it; any other is left out.
    x = _first_input(usable.sum(axis=1) > 0)
    inputs = usable[x] & usable[x + 1]
    field = sites[channels[x][0]]
    outlying = np.logical_or(*(_outlying(data, data.pair(field)) for data in bands))
    present = 2 * (usable & inputs).sum(axis=1) > inputs.sum()
    complete = usable[present].all(axis=0) & inputs
    if not complete.any():
        return []
    remote = len(CHANNELS) + present[len(CHANNELS) :].nonzero()[0]
    outlying |= (relative_power(tables[0][0], remote, 1, complete) > _MOST_LEVERAGE).any(axis=0)

    # A remote's field chooses with no regard to the local noise, so it is used if there is one.
    guide = len(CHANNELS) if present[len(CHANNELS) :][:2].sum() == 2 else x
    strong = np.logical_or(*(_is_stroke(table, guide, complete) for table, _ in tables))
    groups = np.where(outlying, Group.OUTLYING.value, Group.STRONG.value * strong)

    blocks, sound = [], 1 - replaced[present].max(axis=0)
    for group in Group:
        if (rows := (complete & (groups == group.value)).nonzero()[0]).size:
            weight, worth = sound[rows], float(sound[rows].sum())
            weight /= worth
            spectra = np.empty((len(BANDS), 2 * len(channels), 2 * len(channels)), np.float32)
            for (table, _), packed in zip(tables, spectra, strict=True):
                mean_products(table, present, rows, weight, packed)
            first, last = windows[0].index.item(rows[0]), windows[0].index.item(rows[-1])
            share = np.where(present, replaced[:, rows] @ weight, 1.0)
            identity = tuple(sources), tuple(delays_s), group, first, last
            blocks.append(SpectralBlock(*identity, worth, share, spectra))
    return [block for block in blocks if np.isfinite(block.spectra).all()]


def _is_stroke(table: Complexes, x: int, complete: Bools) -> Bools:
    """(windows,) by the power of channel `x` and the next."""
    power_x, power_y = relative_power(table, as_array((x, x + 1)), table.shape[2], complete)
    field = (power_x + power_y) * complete
    strong = field > 2 * STRONG_POWER
    return np.asarray(strong & (field @ strong > LEAST_STRONG_SHARE * field.sum()))


def _first_input(present: Bools) -> int:
    """The place of hx among the channels. A site with dipoles alone has its first remote's."""
    return HX if present[HX] or present[HY] or len(present) == len(CHANNELS) else len(CHANNELS)


def _outlying(data: BandData, inputs: Columns) -> Bools:
    """(windows,) those in an event that disagrees with the rest, in any output."""
    outlying = np.zeros(len(data.index), bool)
    for channel in (EX, EY, HZ):
        events = gather(data, [data.output(channel), inputs], NoisyIntervals())
        pilot = make_pilot(events, np.ones(len(events), bool)) if events else None
        if events and pilot and not pilot.agrees.all():
            outlying[events.rows] |= ~pilot.agrees.repeat(events.windows.astype(int))
    return outlying


def without_site(block: SpectralBlock, site: str) -> SpectralBlock | None:
    """None if it is the block's own."""
    gone = np.array(
        [block.sources[of].site == site for of, _ in block_channels(len(block.sources))]
    )
    if gone[0]:
        return None
    kept = ~gone.repeat(2)
    spectra = block.spectra * kept * kept[:, None]
    return replace(block, replaced=np.where(gone, 1.0, block.replaced), spectra=spectra)


def merge(one: SpectralBlock, other: SpectralBlock) -> SpectralBlock:
    """Of two blocks of one kind. A noisy one is weighted down, so that it cannot spoil a clean one.

    Noise must be higher both in itself and beside the signal: a low gain or a weak source changes
    only one of the two.
    """
    pairs = list(zip(one.noise, other.noise, strict=True))
    weights = [
        min(NOISIER / max([1.0, *(min(a[0] / b[0], a[1] / b[1]) for a, b in each)]), 1) ** 2
        for each in (pairs, [pair[::-1] for pair in pairs])
    ]
    own, theirs = weights[0] * one.windows, weights[1] * other.windows
    share = own / (own + theirs)
    return replace(
        one,
        first=min(one.first, other.first),
        last=max(one.last, other.last),
        windows=(own + theirs) / max(weights),
        replaced=share * one.replaced + (1 - share) * other.replaced,
        spectra=share * one.spectra + (1 - share) * other.spectra,
    )


def _noise(block: SpectralBlock) -> list[tuple[float, ...]]:
    """By output: the power that the local field leaves unexplained, and that over the rest."""
    present = block.replaced <= MOST_REPLACED_SHARE
    held = [channel for channel in (EX, EY) if present[channel]] or [HZ] * bool(present[HZ])
    found = (block_noise(block.spectra, 2 * channel, 2 * _first_input(present)) for channel in held)
    return [tuple(1.0 if math.isnan(x) else max(x, 1e-150) for x in each) for each in found]


@dataclass(frozen=True)
class BlockSeries:
    """The blocks of one level, in order of time. Never changed, so any thread can read it."""

    blocks: tuple[SpectralBlock, ...] = ()
    doublings: int = 0  # older blocks span up to BLOCK_WINDOWS * 2^doublings windows

    def extended(self, new: Sequence[SpectralBlock], buffer_windows: int) -> "BlockSeries":
        """With the blocks of one more span.

        Those whose windows are still buffered stay apart, so that an estimate can pass from blocks
        to windows where the buffer begins. The others are merged until they are few enough.
        """
        blocks = sorted([*self.blocks, *new], key=attrgetter("first", "group"))
        spans = sorted({block.first // BLOCK_WINDOWS for block in blocks})
        if len(spans) <= (buffered := buffer_windows // BLOCK_WINDOWS):
            return BlockSeries(tuple(blocks), self.doublings)
        count = sum(block.first // BLOCK_WINDOWS < spans[-buffered] for block in blocks)
        doublings, most = self.doublings, most_merged_blocks(buffer_windows)
        older = _merged(blocks[:count], doublings)
        while len(older) > most and BLOCK_WINDOWS << doublings <= older[-1].last - older[0].first:
            doublings += 1
            older = _merged(older, doublings)
        if len(older) > most:  # too many kinds, as from channels that come and go
            kept = sorted(older, key=lambda block: -block.windows)[:most]
            older = [block for block in older if block in kept]
        return BlockSeries((*older, *blocks[count:]), doublings)

    def before(self, window: int) -> tuple[SpectralBlock, ...]:
        """The fewest first blocks that hold every window before this one, and overlap no other."""
        for count, block in enumerate(self.blocks):
            if block.first >= window:
                return self.blocks[:count]
            window = max(window, block.last + 1)
        return self.blocks


def most_merged_blocks(buffer_windows: int) -> int:
    """They take about a third of the memory of the buffer."""
    return min(max(buffer_windows // 64, 16), 512)


def _merged(blocks: Sequence[SpectralBlock], doublings: int) -> list[SpectralBlock]:
    merged: dict[tuple[int, str], SpectralBlock] = {}
    for block in blocks:
        key = block.first // BLOCK_WINDOWS >> doublings, block.kind
        merged[key] = merge(merged[key], block) if key in merged else block
    return list(merged.values())
