"""Events: the cross-spectra of a few consecutive windows, for one band and one output channel."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from mtwatch.arrays import Bools, Complexes, Floats, Ints
from mtwatch.kernels.spectra import Band, cross_spectra
from mtwatch.samples import HX, HY
from mtwatch.streams.buffer import Windows

LEAST_WINDOWS = 8
MOST_REPLACED_SHARE = 0.5
# The columns of an event's matrix after the output: x, y, and their slopes across the band.
INPUTS, REFERENCE, SECOND_REFERENCE = (np.arange(first, first + 4) for first in (1, 5, 9))
MAGNETIC = (HX, HY)


@dataclass(frozen=True)
class Recording:
    """What a site has buffered, by decimation level."""

    site: str
    gains: tuple[float, ...]
    levels: Mapping[int, Windows]


@dataclass(frozen=True)
class Columns:
    """Calibrated, tapered coefficients on the local site's windows; NaN where there are none."""

    values: Complexes  # (windows, bins, columns)
    replaced: Floats  # (windows,)
    usable: Bools  # (windows,)


class BandData:
    """One band of a site, with any other site lined up on the same windows."""

    def __init__(self, local: Recording, level: int, band: Band) -> None:
        self.local, self.level, self.band = local, level, band
        self.index = local.levels[level].index
        self._made: dict[tuple[str, tuple[int, ...], float | None], Columns] = {}

    def output(self, channel: int) -> Columns:
        return self._columns(self.local, (channel,), None)

    def pair(self, site: Recording, exponent: float, channels: Sequence[int] = MAGNETIC) -> Columns:
        """Two channels as inputs to a response that goes roughly as frequency^exponent."""
        return self._columns(site, tuple(channels), exponent)

    def _columns(self, site: Recording, channels: tuple[int, ...], shape: float | None) -> Columns:
        key = (site.site, channels, shape)
        if key not in self._made:
            self._made[key] = self._make(site, list(channels), shape)
        return self._made[key]

    def _make(self, site: Recording, channels: list[int], exponent: float | None) -> Columns:
        windows, count = site.levels[self.level], len(self.index)
        raw, replaced = windows.coefficients[:, channels], windows.replaced[:, channels].max(axis=1)
        if not np.array_equal(windows.index, self.index):
            place = np.searchsorted(windows.index, self.index)
            place[np.append(windows.index, -1)[place] != self.index] = len(windows)
            raw = np.concatenate([raw, np.full((1, *raw.shape[1:]), np.nan, raw.dtype)])[place]
            replaced = np.append(replaced, 1.0)[place]
        gains = np.array(site.gains)[channels]
        mixing = (
            _mixing(self.band, exponent, len(channels)) * np.repeat(gains, raw.shape[2])[:, None]
        )
        values = raw.reshape(count, len(mixing)).astype(complex) @ mixing
        usable = np.isfinite(values[:, 0]) & (replaced <= MOST_REPLACED_SHARE)
        bins = len(self.band.bins)
        return Columns(values.reshape(count, bins, mixing.shape[1] // bins), replaced, usable)


@cache
def _mixing(band: Band, exponent: float | None, channels: int) -> Floats:
    """From (channel, untapered bin) to (tapered bin, shape, channel)."""
    shapes = np.ones((1, band.taper.shape[1])) if exponent is None else band.shapes(exponent)
    mixing = np.einsum("bk,sk,cd->ckbsd", band.taper, shapes, np.eye(channels))
    return np.asarray(mixing.reshape(channels * band.taper.shape[1], -1))


@dataclass(frozen=True)
class Events:
    spectra: Complexes  # (events, K, K); column 0 is the output
    references: Ints  # the columns that serve as reference: INPUTS for a single site
    size: Floats  # coefficients in each event
    freedom: Floats  # and how many independent ones they are worth
    replaced: Floats
    suspect: Bools  # touches a spell that was noisy at shorter periods
    exposed: bool  # even the events that are not suspect touch one
    first_window: Ints
    last_window: Ints
    windows_each: int
    rows: Ints  # the local windows that were used, and
    event_of_row: Ints  # the event of each

    def __len__(self) -> int:
        return len(self.spectra)


def usable_windows(columns: Sequence[Columns]) -> Bools:
    return np.asarray(np.logical_and.reduce([part.usable for part in columns]))


def gather(data: BandData, columns: Sequence[Columns], noisy_share: Floats) -> Events | None:
    """`columns` are the output, the inputs, and up to two references. None if there are too few.

    `noisy_share` (windows,) is how much of each window lies in noisy spells.
    """
    rows = np.flatnonzero(usable_windows(columns))
    if len(rows) < LEAST_WINDOWS:
        return None
    index, share = data.index[rows], noisy_share[rows]
    least_clean = max(LEAST_WINDOWS, len(rows) // 16)
    tolerated = np.partition(share, least_clean - 1)[least_clean - 1] if share.any() else 0.0
    suspect = share > tolerated

    # An event needs several windows for a response of its own, but few windows cannot spare them.
    clean = len(rows) - int(suspect.sum())
    windows_each = 4 if clean >= 192 else 2 if clean >= 48 else 1
    group = 2 * (index // windows_each) + suspect
    opens = np.append(True, group[1:] != group[:-1])
    event, firsts = np.cumsum(opens) - 1, np.flatnonzero(opens)

    replaced = np.maximum.reduce([part.replaced[rows] for part in columns]).astype(float)
    weight = (1 - replaced) ** 4
    values = np.concatenate([part.values for part in columns], axis=2)
    values = values if len(rows) == len(values) else values[rows]
    windows, total_weight = np.bincount(event), np.bincount(event, weight)
    return Events(
        spectra=cross_spectra(values, weight, event, len(firsts)),
        references=REFERENCE if len(columns) > 2 else INPUTS,
        size=total_weight * len(data.band.bins),
        freedom=windows * data.band.freedom,
        replaced=np.bincount(event, weight * replaced) / total_weight,
        suspect=suspect[firsts],
        exposed=bool(tolerated > 0.002),
        first_window=index[firsts],
        last_window=index[firsts + windows - 1],
        windows_each=windows_each,
        rows=rows,
        event_of_row=event,
    )
