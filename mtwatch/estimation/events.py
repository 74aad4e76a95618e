"""Events: the cross-spectra of a few consecutive windows, for one band and one output channel."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from mtwatch.estimation.noisy_intervals import NoisyIntervals
from mtwatch.kernels.events import cross_spectra, group_windows, pack, taper, usable_windows
from mtwatch.kernels.order_statistics import typical
from mtwatch.kernels.spectra import BINS, WINDOW_HOP, Band
from mtwatch.model.arrays import Bools, Complexes, Floats, Ints
from mtwatch.model.samples import EX, EY, HX, HY, HZ
from mtwatch.streams.buffer import Windows

LEAST_WINDOWS = 8
MOST_REPLACED_SHARE = 0.5
# The columns of an event's matrix after the output: x, y, and their slopes across the band.
INPUTS, REFERENCE, SECOND_REFERENCE = (np.arange(first, first + 4) for first in (1, 5, 9))
MAGNETIC, ELECTRIC = (HX, HY), (EX, EY)
# Within a band, a response is expected to go about as frequency to this power.
EXPONENT = {HX: 0.0, HY: 0.0, HZ: 0.0, EX: 0.5, EY: 0.5}

_NO_WINDOWS = Windows.allocate(0)

Columns = tuple[int, ...]  # places in a band's table


class BandBlocks(NamedTuple):
    """The spectral blocks of one band, calibrated, in order of time."""

    channels: tuple[
        tuple[str, int], ...
    ]  # by site; channel c has columns 2c and, its slope, 2c + 1
    first: Ints  # (blocks,) the numbers of the first and the last window
    last: Ints
    windows: Floats  # how many each is worth
    replaced: Floats  # (blocks, channels) the share of made-up samples; 1 where a channel is absent
    spectra: Complexes  # (blocks, 2 channels, 2 channels) the mean over windows


@dataclass(frozen=True)
class Recording:
    """What a site has recorded, by decimation level, in nT and mV/km."""

    site: str
    levels: Mapping[int, Windows]
    blocks: Mapping[tuple[int, Band], BandBlocks] = field(default_factory=dict)  # of earlier time
    close_by: bool = False  # a remote that nobody named, and that may share the site's noise

    @cached_property
    def samples(self) -> int:
        """Of level 0, that its fullest buffer stands for."""
        return max(len(windows) * WINDOW_HOP << level for level, windows in self.levels.items())


class BandData:
    """One band of a site, with other sites lined up on the same windows.

    `table` (columns, windows, bins) holds tapered coefficients, filled in as they are asked for.
    Electric ones are scaled across the band so that a half-space has a level response. Spectral
    blocks, if the level has any, hold the same columns for the time before those windows.
    """

    def __init__(self, local: Recording, level: int, band: Band, remotes: int) -> None:
        self.local, self.level, self.band = local, level, band
        self.index = local.levels[level].index
        shape = (21 + 8 * remotes, len(self.index))
        self.table = np.empty((*shape, len(band.bins)), np.complex64)
        self._replaced = np.empty(shape)
        self._filled = 0
        self.near_field = False  # whether an output has shown most events to be of such a source
        self.blocks = local.blocks.get((level, band))
        self._in_blocks: list[int] = []  # each column's place there; -1 if it has none
        self._pairs: dict[tuple[int, tuple[int, int]], Columns] = {}
        self._usable: dict[Columns, tuple[Ints, Floats]] = {}
        self.own = self._fill(local, (HX, HY, HX, HY, HZ, EX, EY))
        self.inputs = self._pairs[id(local), MAGNETIC] = self.own[:4]

    def output(self, channel: int) -> Columns:
        return (self.own[channel if channel in MAGNETIC else channel + 2],)

    def pair(self, site: Recording, channels: tuple[int, int] = MAGNETIC) -> Columns:
        """Two channels as inputs, then the same again for the response's slope across the band."""
        key = (id(site), channels)
        if key not in self._pairs:
            self._pairs[key] = self._fill(site, channels * 2)
        return self._pairs[key]

    def append(self, values: Complexes, mixing: Complexes | None = None) -> Columns:
        """Columns (n, windows, bins) that are tapered already, and NaN where absent.

        `mixing` (blocks, n, columns) makes them of each block's columns, and is NaN if it cannot.
        """
        first, self._filled = self._filled, self._filled + len(values)
        self.table[first : self._filled] = np.nan_to_num(values)
        self._replaced[first : self._filled] = np.isnan(values).any(axis=2)
        if self.blocks is None or mixing is None:
            self._in_blocks += [-1] * len(values)
        else:
            width = self.blocks.spectra.shape[1]
            self._in_blocks += range(width, width + len(values))
            self.blocks = _with_mixtures(self.blocks, mixing)
        return tuple(range(first, self._filled))

    def values_and_slopes(
        self, wanted: Sequence[tuple[Recording, tuple[int, ...]]]
    ) -> tuple[Complexes, Floats]:
        """Both columns of these sites' channels, and (channels, windows) replaced shares."""
        first = self._filled
        for site, channels in wanted:
            self._fill(site, tuple(channel for channel in channels for _ in range(2)))
        return self.table[first : self._filled], self._replaced[first : self._filled : 2]

    def usable(self, columns: Columns) -> tuple[Ints, Floats]:
        """The windows that have all of `columns`, and their largest share of made-up samples."""
        if columns not in self._usable:
            found = usable_windows(self._replaced, as_array(columns), MOST_REPLACED_SHARE)
            self._usable[columns] = found
        return self._usable[columns]

    def count_usable(self, columns: Columns) -> int:
        """Windows, be they buffered or in blocks."""
        buffered = len(self.index) and len(self.usable(columns)[0])
        if self.blocks is None:
            return buffered
        return buffered + round(float(self.blocks.windows[self.usable_blocks(columns)[0]].sum()))

    def usable_blocks(self, columns: Columns) -> tuple[Ints, Floats]:
        """As `usable`."""
        if self.blocks is None or min(self._in_blocks[column] for column in columns) < 0:
            return np.empty(0, np.intp), np.empty(0)
        places = np.array([self._in_blocks[column] for column in columns])
        replaced = self.blocks.replaced[:, places // 2].max(axis=1)
        (which,) = (replaced <= MOST_REPLACED_SHARE).nonzero()
        return which, replaced[which]

    def block_spectra(self, columns: Columns, which: Ints) -> Floats:
        """Packed (K, K, blocks) sums over the windows."""
        assert self.blocks is not None
        places = np.array([self._in_blocks[column] for column in columns])
        means = pack(self.blocks.spectra[np.ix_(which, places, places)])
        return np.asarray(means.transpose(1, 2, 0) * self.blocks.windows[which])

    def _fill(self, site: Recording, channels: tuple[int, ...]) -> Columns:
        windows = site.levels.get(self.level) or _NO_WINDOWS
        first, self._filled = self._filled, self._filled + len(channels)
        held = self.blocks.channels if self.blocks else ()
        self._in_blocks += [
            2 * held.index((site.site, channel)) + (channel in channels[:place])
            if (site.site, channel) in held
            else -1
            for place, channel in enumerate(channels)
        ]
        taper(
            windows.index,
            windows.coefficients,
            windows.replaced,
            self.index,
            as_array(channels),
            _taper_weights(self.band, channels),
            self.band.bins[0] - 1 - int(BINS[0]),
            self.table[first : self._filled],
            self._replaced[first : self._filled],
        )
        return tuple(range(first, self._filled))


def _with_mixtures(blocks: BandBlocks, mixing: Complexes) -> BandBlocks:
    count, added, used = mixing.shape
    width = blocks.spectra.shape[1]
    grow = np.zeros((count, width + added, width), complex)
    grow[:, :width], grow[:, width:, :used] = np.eye(width), np.nan_to_num(mixing)
    absent = np.outer(np.isnan(mixing).any(axis=(1, 2)), np.ones(added // 2))
    return blocks._replace(
        replaced=np.hstack([blocks.replaced, absent]),
        spectra=grow @ blocks.spectra @ grow.conj().mT,
    )


@cache
def as_array(columns: Columns) -> Ints:
    return np.array(columns)


@cache
def _taper_weights(band: Band, channels: tuple[int, ...]) -> Floats:
    """(channels, bins, 3). A channel that is named a second time is its slope's column."""
    ratio = BINS / band.centre_bin
    weights = []
    for place, channel in enumerate(channels):
        shape = ratio ** -EXPONENT[channel] * (np.log(ratio) if channel in channels[:place] else 1)
        weights.append((band.taper * shape)[band.taper != 0].reshape(-1, 3))
    return np.array(weights)


@dataclass(slots=True)
class Events:
    spectra: Floats  # packed, (K, K, events); column 0 is the output
    references: Ints  # the columns that serve as reference: INPUTS for a single site
    reference: int  # the first of them
    size: Floats  # coefficients in each event
    freedom: Floats  # and how many independent ones they are worth
    replaced: Floats
    noisy_share: Floats  # how much of it lies in intervals that were noisy at shorter periods
    interval_noise: Floats  # the magnetic noise over signal that this is likely to bring
    suspect: Bools  # it lies in them more than need be put up with
    has_suspects: bool
    exposed: bool  # even the events that are not suspect touch one
    windows_each: int
    windows: Floats  # that each event has
    first_window: Ints
    last_window: Ints
    blocks: int  # so many of the first events are spectral blocks
    rows: Ints  # places in the band of the windows of the others

    def __len__(self) -> int:
        return len(self.size)

    def power(self, x: int) -> Floats:
        """(events,) of one coefficient of column `x` and the next together."""
        return np.asarray((self.spectra[x, x] + self.spectra[x + 1, x + 1]) / self.size)

    def typical(self, values: Floats, members: Bools) -> float:
        """The median of the members' `values`, over time."""
        return typical(values, self.freedom * members)


def gather(
    data: BandData, parts: Sequence[Columns], noisy_intervals: NoisyIntervals
) -> Events | None:
    """`parts` are the output, the inputs, and up to two references. None if there are too few."""
    columns = sum(parts, ())
    clean = data.count_usable(columns)
    if clean < LEAST_WINDOWS:
        return None
    rows, replaced = data.usable(columns)
    index = data.index[rows]
    share, tolerated = noisy_intervals.share(data.level, index), 0.0
    if touched := np.count_nonzero(share):
        least_clean = max(LEAST_WINDOWS, len(rows) // 16)
        if clean - touched < least_clean:
            tolerated = float(np.partition(share, least_clean - 1)[least_clean - 1])
        clean -= int(np.count_nonzero(share > tolerated))

    # An event needs several windows for a response of its own, but few windows cannot spare them.
    shift = 2 if clean >= 192 else 1 if clean >= 48 else 0
    edges, weight, sums, ends = group_windows(
        index, replaced, share, tolerated, shift, len(data.band.bins), data.band.freedom
    )
    references, noisy_share = REFERENCE if len(parts) > 2 else INPUTS, sums[4]
    suspect = noisy_share > tolerated
    events = Events(
        spectra=cross_spectra(data.table, as_array(columns), rows, weight, edges),
        references=references,
        reference=references.item(0),
        size=sums[1],
        freedom=sums[2],
        replaced=sums[3],
        noisy_share=noisy_share,
        interval_noise=noisy_intervals.strength * noisy_share if touched else noisy_share,
        suspect=suspect,
        has_suspects=bool(touched and suspect.any()),
        exposed=tolerated > 0.002,
        windows_each=1 << shift,
        windows=sums[0],
        first_window=ends[0],
        last_window=ends[1],
        blocks=0,
        rows=rows,
    )
    return events if data.blocks is None else _after_blocks(events, data, columns)


def _after_blocks(events: Events, data: BandData, columns: Columns) -> Events:
    """Noisy intervals are known only for buffered time, so they touch no block."""
    which, replaced = data.usable_blocks(columns)
    if data.blocks is None or not len(which):
        return events
    windows, untouched = data.blocks.windows[which], np.zeros(len(which))
    earlier = {
        "spectra": data.block_spectra(columns, which),
        "size": windows * len(data.band.bins),
        "freedom": windows * data.band.freedom,
        "replaced": replaced,
        "noisy_share": untouched,
        "interval_noise": untouched,
        "suspect": untouched > 0,
        "windows": windows,
        "first_window": data.blocks.first[which],
        "last_window": data.blocks.last[which],
    }
    for name, values in earlier.items():
        joined = np.concatenate([values, getattr(events, name)], axis=-1)
        setattr(events, name, np.ascontiguousarray(joined))
    events.blocks = len(which)
    return events
