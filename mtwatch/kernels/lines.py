"""Spectral lines: narrow peaks over the spectrum beside them. Powers are in decibels."""

from functools import lru_cache

import numpy as np
from scipy import fft

from mtwatch.kernels.jit import inner_kernel, kernel
from mtwatch.model.arrays import Floats

FLANK_BINS = 8  # on each side of a peak, whose median is the level there
LEAST_REACH_BINS = 3  # from a peak to its flanks; the Hann window's main lobe takes two
WIDEST_WANDER = 0.03  # of the frequency, within one spectrum. A Schumann resonance spans 0.2
SINGLE_DB = 23.0  # the prominence that noise reaches about once in a million spectra
NO_POWER_DB, NOTCHED_DB = -300.0, -4.0
BIN, PROMINENCE, ROW = range(3)
_NO_SIZE = np.float32(10 ** (NO_POWER_DB / 20))


@lru_cache(maxsize=8)
def _hann(count: int) -> Floats:
    return (np.sin(np.pi * np.arange(count) / count) ** 2).astype(np.float32)


def spectrum_db(series: Floats) -> Floats:
    """(rows, n / 2 + 1) of (rows, n) in single precision. A flat row is at NO_POWER_DB."""
    size = np.abs(fft.rfft(series * _hann(series.shape[1]), overwrite_x=True))
    np.log10(np.maximum(size, _NO_SIZE, out=size), out=size)
    size *= 20
    return np.asarray(size)


@inner_kernel
def _flank(power: Floats, gain: Floats, first: int, step: int, ordered: Floats) -> float:
    """The median of the nearest bins from `first` on that lie in no notch; NO_POWER_DB if none."""
    count, at = 0, first
    while count < FLANK_BINS and 0 < at < len(power):
        if gain[at] > NOTCHED_DB:
            value, place = power[at] - gain[at], count
            while place and ordered[place - 1] > value:
                ordered[place] = ordered[place - 1]
                place -= 1
            ordered[place], count = value, count + 1
        at += step
    return float(ordered[(count - 1) // 2] + ordered[count // 2]) / 2 if count else NO_POWER_DB


@kernel
def find_peaks(power: Floats, gain: Floats, lowest: int, highest: int, least_db: float) -> Floats:
    """(peaks, 3): the fractional BIN, the PROMINENCE over the higher flank, and the ROW.

    `power` (rows, bins) has been through filters with `gain` (bins,). The flanks are taken beyond
    their notches, so that what is left between two notches is no peak.
    """
    peaks, count = np.empty((len(power) * (highest // 2 + 1), 3)), 0
    ordered, floor = np.empty(FLANK_BINS), np.empty(power.shape[1] - 1, np.float32)
    for row in range(len(power)):
        p = power[row]
        for k in range(len(floor)):
            floor[k] = min(p[k], p[k + 1])
        for k in range(lowest, highest + 1):
            reach = max(LEAST_REACH_BINS, int(WIDEST_WANDER * k))
            after = min(k + reach, len(p) - 2)
            near = max(floor[np.uintp(k - reach - 1)], floor[np.uintp(after)])
            if p[np.uintp(k)] - near < 0.75 * least_db:
                continue
            is_highest = True
            for i in range(k - reach, after + 1):
                is_highest &= p[i] <= p[k]
            if not is_highest:
                continue
            below = _flank(p, gain, k - reach, -1, ordered)
            prominence = p[k] - max(below, _flank(p, gain, k + reach, 1, ordered))
            if prominence > least_db:
                # The centroid of the power is exact for a steady tone, and the mean of any other.
                total = moment = 0.0
                for i in range(k - reach, after + 1):
                    weight = 10.0 ** ((p[i] - p[k]) / 10)
                    total, moment = total + weight, moment + weight * i
                peaks[count, BIN], peaks[count, PROMINENCE] = moment / total, prominence
                peaks[count, ROW] = row
                count += 1
    return peaks[:count]


@kernel
def leak_db(power: Floats, gain: Floats, centre: float, width: float) -> float:
    """The mean power within `width` bins of a notch's centre over that beyond, in the worst row.

    `gain` is as for `find_peaks`.
    """
    first, stop = max(int(centre - width), 1), min(int(centre + width) + 2, power.shape[1])
    worst, ordered = NO_POWER_DB, np.empty(FLANK_BINS)
    for p in power:
        level = max(_flank(p, gain, first - 1, -1, ordered), _flank(p, gain, stop, 1, ordered))
        total = 0.0
        for i in range(first, stop):
            total += 10.0 ** ((p[i] - level) / 10)
        worst = max(worst, 10 * np.log10(total / (stop - first)))
    return worst
