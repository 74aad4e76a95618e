"""Events: the cross-spectra of a few consecutive windows, for one band and one output channel."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from mtwatch.arrays import Bools, Complexes, Floats, Ints
from mtwatch.kernels.events import cross_spectra, taper
from mtwatch.kernels.spectra import BINS, Band
from mtwatch.samples import EX, EY, HX, HY, HZ
from mtwatch.streams.buffer import Windows
from mtwatch.streams.estimate.spells import Spells

LEAST_WINDOWS = 8
MOST_REPLACED_SHARE = 0.5
# The columns of an event's matrix after the output: x, y, and their slopes across the band.
INPUTS, REFERENCE, SECOND_REFERENCE = (np.arange(first, first + 4) for first in (1, 5, 9))
MAGNETIC, ELECTRIC = (HX, HY), (EX, EY)
# Within a band, a response is expected to go about as frequency to this power.
EXPONENT = {HX: 0.0, HY: 0.0, HZ: 0.0, EX: 0.5, EY: 0.5}

Columns = tuple[int, ...]  # places in a band's table


@dataclass(frozen=True)
class Recording:
    """What a site has buffered, by decimation level."""

    site: str
    gains: tuple[float, ...]
    levels: Mapping[int, Windows]


class BandData:
    """One band of a site, with other sites lined up on the same windows.

    `table` (columns, windows, bins) holds tapered coefficients, filled in as they are asked for.
    Electric ones are scaled across the band so that a half-space has a level response.
    """

    def __init__(self, local: Recording, level: int, band: Band, remotes: int) -> None:
        self.local, self.level, self.band = local, level, band
        self.index = local.levels[level].index
        shape = (7 + 8 * remotes, len(self.index))
        self.table = np.empty((*shape, len(band.bins)), np.complex64)
        self._replaced = np.empty(shape)
        self._filled = 0
        self._pairs: dict[tuple[int, tuple[int, int]], Columns] = {}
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

    def replaced(self, columns: Columns) -> Floats:
        """(windows,) the largest share of made-up samples in any of `columns`; 1 if absent."""
        return np.asarray(np.maximum.reduce(self._replaced.take(columns, axis=0)))

    def count_usable(self, columns: Columns) -> int:
        return int(np.count_nonzero(self.replaced(columns) <= MOST_REPLACED_SHARE))

    def _fill(self, site: Recording, channels: tuple[int, ...]) -> Columns:
        windows = site.levels.get(self.level) or Windows.allocate(0)
        place = np.searchsorted(windows.index, self.index)
        place[np.append(windows.index, -1)[place] != self.index] = -1
        gains = np.array([site.gains[channel] for channel in channels])
        first, self._filled = self._filled, self._filled + len(channels)
        taper(
            windows.coefficients,
            windows.replaced,
            place,
            np.array(channels),
            gains[:, None, None] * _taper_weights(self.band, channels),
            self.band.bins[0] - 1 - int(BINS[0]),
            self.table[first : self._filled],
            self._replaced[first : self._filled],
        )
        return tuple(range(first, self._filled))


@cache
def _taper_weights(band: Band, channels: tuple[int, ...]) -> Floats:
    """(channels, bins, 3). A channel that is named a second time is its slope's column."""
    ratio = BINS / band.centre_bin
    weights = []
    for place, channel in enumerate(channels):
        shape = ratio ** -EXPONENT[channel] * (np.log(ratio) if channel in channels[:place] else 1)
        weights.append((band.taper * shape)[band.taper != 0].reshape(-1, 3))
    return np.array(weights)


@dataclass(frozen=True)
class Events:
    spectra: Complexes  # (events, K, K); column 0 is the output
    references: Ints  # the columns that serve as reference: INPUTS for a single site
    size: Floats  # coefficients in each event
    freedom: Floats  # and how many independent ones they are worth
    replaced: Floats
    noisy_share: Floats  # how much of it lies in spells that were noisy at shorter periods
    spell_noise: Floats  # the magnetic noise over signal that this is likely to bring
    suspect: Bools  # it lies in them more than need be put up with
    exposed: bool  # even the events that are not suspect touch one
    first_window: Ints
    last_window: Ints
    windows_each: int
    rows: Ints  # the local windows that were used, and
    windows: Ints  # how many of them each event has

    def __len__(self) -> int:
        return len(self.spectra)


def gather(data: BandData, parts: Sequence[Columns], spells: Spells) -> Events | None:
    """`parts` are the output, the inputs, and up to two references. None if there are too few."""
    columns = sum(parts, ())
    replaced = data.replaced(columns)
    (rows,) = (replaced <= MOST_REPLACED_SHARE).nonzero()
    if len(rows) < LEAST_WINDOWS:
        return None
    index, replaced = data.index[rows], replaced[rows]
    share, tolerated = spells.share(data.level, index), 0.0
    if np.count_nonzero(share):
        least_clean = max(LEAST_WINDOWS, len(rows) // 16)
        tolerated = float(np.partition(share, least_clean - 1)[least_clean - 1])
    suspect = share > tolerated

    # An event needs several windows for a response of its own, but few windows cannot spare them.
    clean = len(rows) - np.count_nonzero(suspect)
    windows_each = 4 if clean >= 192 else 2 if clean >= 48 else 1
    edges = _edges(2 * (index // windows_each) + suspect)
    firsts, windows = edges[:-1], edges[1:] - edges[:-1]
    weight = np.square(np.square(1 - replaced))
    total_weight, noisy_share = np.add.reduceat(weight, firsts), np.maximum.reduceat(share, firsts)
    return Events(
        spectra=cross_spectra(data.table, np.array(columns), rows, weight, edges),
        references=REFERENCE if len(parts) > 2 else INPUTS,
        size=total_weight * len(data.band.bins),
        freedom=windows * data.band.freedom,
        replaced=np.add.reduceat(weight * replaced, firsts) / total_weight,
        noisy_share=noisy_share,
        spell_noise=spells.strength * noisy_share,
        suspect=suspect[firsts],
        exposed=tolerated > 0.002,
        first_window=index[firsts],
        last_window=index[edges[1:] - 1],
        windows_each=windows_each,
        rows=rows,
        windows=windows,
    )


def _edges(group: Ints) -> Ints:
    """Where each run of like values starts, and last the length."""
    opens = np.ones(len(group) + 1, bool)
    np.not_equal(group[1:], group[:-1], out=opens[1:-1])
    return opens.nonzero()[0]
