"""Decimation by two through all levels, and the Fourier transform of each window as it fills.

A series has four groups of five rows: the channels' first differences, the shares of them that
were replaced, the shares that are present, and how late they were taken, in samples of level 0.
So where nothing was recorded every row is zero. No sum depends on how a stream is cut up.
Indices are unsigned where that lets a sum vectorise.
"""

import math

import numpy as np

from mtwatch.kernels.jit import kernel, summing_kernel
from mtwatch.kernels.spectra import BINS, FILTER_REACH, LOW_PASS, WINDOW, WINDOW_HOP
from mtwatch.model.arrays import Complexes, Floats, Ints

GROUP = 5
SIGNAL, REPLACED, PRESENT, LAG, SERIES_ROWS = range(0, 5 * GROUP, GROUP)
# A gap that is small beside the period does no harm, since the level is carried across it.
MOST_MISSING_SHARE = 0.015
SPREAD = np.abs(LOW_PASS) / np.abs(LOW_PASS).sum()  # how far a sample's flaws are carried

_BLOCK = 1024  # samples taken through all levels at a time, which stay in the cache
_TAPS = np.stack([LOW_PASS, SPREAD])
_RADIANS = 2 * np.pi * BINS / WINDOW  # in one sample
_COSINES = np.cos(_RADIANS[:, None] * np.arange(WINDOW))
_SINES = -np.sin(_RADIANS[:, None] * np.arange(WINDOW))


def advance(
    held: Floats, stops: Ints, values: Floats, stop: int
) -> tuple[Ints, Ints, Ints, Complexes, Floats]:
    """Take in `values` (20, n) from sample stops[0] on, and then nothing up to `stop`.

    `held` (levels, 20, 32) has the samples before `stops` (levels,); both are brought up to date.
    Gives where each level's new windows start and end in the three arrays that follow: index
    (w,), untapered coefficients (w, 5, 7) under exp(+iwt), and replaced shares (w, 5).
    """
    # Beside its share of the samples, a level may finish what it and those above it held.
    room = (values.shape[1] // WINDOW_HOP >> np.arange(len(held))) + 8
    starts, total = room.cumsum() - room, int(room.sum())
    ends, index = starts.copy(), np.empty(total, np.int64)
    coefficients = np.empty((total, GROUP, len(BINS)), np.complex64)
    replaced = np.empty((total, GROUP), np.float32)
    scratch = np.empty((2, SERIES_ROWS, min(values.shape[1], _BLOCK) + 4 * WINDOW))
    _advance(held, stops, values, stop, scratch, _TAPS, ends, index, coefficients, replaced)
    return starts, ends, index, coefficients, replaced


@kernel
def _advance(
    held: Floats,
    stops: Ints,
    values: Floats,
    stop: int,
    scratch: Floats,
    taps: Floats,
    ends: Ints,
    index: Ints,
    coefficients: Complexes,
    replaced: Floats,
) -> None:
    for begin in range(0, max(values.shape[1], 1), _BLOCK):
        count = min(_BLOCK, values.shape[1] - begin)
        target = stop if begin + count == values.shape[1] else stops[0] + count
        for row in range(SERIES_ROWS):
            _copy(values[row, begin:], scratch[0, row, WINDOW:], count)
        for level in range(len(held)):
            series, decimated = scratch[level % 2], scratch[1 - level % 2]
            origin = stops[level] - WINDOW
            # After a window of nothing, more of it changes nothing.
            length = WINDOW + min(target - stops[level], count + WINDOW)
            if length == WINDOW:
                break
            output = -((FILTER_REACH - stops[level]) // 2)
            outputs = -((FILTER_REACH - origin - length) // 2) - output
            for row in range(SERIES_ROWS):
                _copy(held[level, row], series[row], WINDOW)
                for i in range(WINDOW + count, length):
                    series[row, i] = 0.0
                _copy(series[row, length - WINDOW :], held[level, row], WINDOW)
                tail = series[row, 2 * output - FILTER_REACH - origin : length]
                _decimate(tail, taps[min(row // GROUP, 1)], decimated[row, WINDOW:], outputs)
            for window in range(origin // WINDOW_HOP + 1, (origin + length) // WINDOW_HOP - 1):
                at, first = ends[level], window * WINDOW_HOP - origin
                index[at] = window
                ends[level] += _transform(series, first, level, coefficients[at], replaced[at])
            stops[level], count = target, outputs
            target = -((FILTER_REACH - target) // 2)


@kernel
def _copy(source: Floats, target: Floats, count: int) -> None:
    for i in range(count):
        target[i] = source[i]


@kernel
def _decimate(series: Floats, taps: Floats, out: Floats, count: int) -> None:
    """out[j] = sum taps[i] series[2j + i], for symmetric taps."""
    first, varies = series[0], 0
    for i in range(len(series)):
        varies += series[i] != first
    # Most rows of flaws are level most of the time, and then one sum serves for all.
    worked = count if varies else min(count, 1)
    for j in range(worked):
        total = taps[FILTER_REACH] * series[np.uint64(2 * j + FILTER_REACH)]
        for i in range(FILTER_REACH):
            early, late = np.uint64(2 * j + i), np.uint64(2 * (j + FILTER_REACH) - i)
            total += taps[i] * (series[early] + series[late])
        out[j] = total
    if worked < count:
        same = out[0]
        for j in range(count):
            out[j] = same


@summing_kernel
def _transform(series: Floats, first: int, level: int, out: Complexes, replaced: Floats) -> bool:
    """One window into `out` (5, 7), NaN for an unusable channel. Gives whether any is usable."""
    start, any_usable = np.uint64(first), False
    for channel in range(GROUP):
        made_up = present = lag = size = 0.0
        for i in range(WINDOW):
            at = start + np.uint64(i)
            size += abs(series[SIGNAL + channel, at])
            made_up += series[REPLACED + channel, at]
            present += series[PRESENT + channel, at]
            lag += series[LAG + channel, at]
        replaced[channel] = made_up / WINDOW
        usable = size > 0 and present >= (1 - MOST_MISSING_SHARE) * WINDOW
        any_usable |= usable
        for k in range(len(_RADIANS)):
            real = imaginary = 0.0 if usable else np.nan
            for i in range(WINDOW):
                real += _COSINES[k, i] * series[SIGNAL + channel, start + np.uint64(i)]
                imaginary += _SINES[k, i] * series[SIGNAL + channel, start + np.uint64(i)]
            value = complex(real, imaginary)
            if lag != 0 and usable:
                angle = _RADIANS[k] * lag / present / (1 << level)
                value *= complex(math.cos(angle), -math.sin(angle))
            out[channel, k] = value
    return any_usable
