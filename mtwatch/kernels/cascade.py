"""Decimation by two through some levels, and the Fourier transform of each window as it fills.

A series has five groups of five rows: the channels' cleaned first differences, the shares of them
that were replaced, the shares that are present, how late they were taken, in samples of level 0,
and what despiking removed from them. So where nothing was recorded every row is zero. No sum
depends on how a stream is cut up. Indices are unsigned where that lets a sum vectorise.
"""

import math
from typing import NamedTuple

import numpy as np

from mtwatch.kernels.jit import inner_kernel, inner_summing_kernel, kernel
from mtwatch.kernels.spectra import BINS, FILTER_REACH, LOW_PASS, WINDOW, WINDOW_HOP
from mtwatch.model.arrays import Complexes, Floats, Ints

GROUP = 5
SIGNAL, REPLACED, PRESENT, LAG, REMOVED, SERIES_ROWS = range(0, 6 * GROUP, GROUP)
# A gap that is small beside the period does no harm, since the level is carried across it.
MOST_MISSING_SHARE = 0.015
SPREAD = np.abs(LOW_PASS) / np.abs(LOW_PASS).sum()  # how far a sample's flaws are carried
# Despiking is undone in a window if it has doubled the power there, or has raised that of the
# level's recent windows by a tenth on average. Both are natural logarithms.
HARM_IN_WINDOW, HARM_ON_AVERAGE, HARM_GAIN = 0.7, 0.1, 1 / 16

_BLOCK = 1024  # samples taken through all levels at a time, which stay in the cache
_TAPS = np.stack([LOW_PASS, SPREAD])
_RADIANS = 2 * np.pi * BINS / WINDOW  # in one sample
_COSINES = np.cos(_RADIANS[:, None] * np.arange(WINDOW))
_SINES = -np.sin(_RADIANS[:, None] * np.arange(WINDOW))


class Advanced(NamedTuple):
    starts: Ints  # where each level's new windows start in the arrays below,
    ends: Ints  # and end
    window: Ints  # (w,) numbers
    coefficients: Complexes  # (w, 5, 7), untapered, under exp(+iwt)
    replaced: Floats  # (w, 5) shares
    decimated: Floats  # (25, m), the new samples of the level after the last


def next_stop(stop: int) -> int:
    """The first sample of the next level that the samples before `stop` do not settle."""
    return -((FILTER_REACH - stop) // 2)


def advance(
    held: Floats, stops: Ints, harm: Floats, first_level: int, values: Floats, stop: int
) -> Advanced:
    """Take in `values` (25, n) from sample stops[0] on, and then nothing up to `stop`.

    `held` (levels, 25, 32) has the samples before `stops` (levels,), and `harm` (levels, 5) the
    running mean of ln(cleaned power / raw power). All three are brought up to date.
    """
    # Beside its share of the samples, a level may finish what it and those above it held.
    room = (values.shape[1] // WINDOW_HOP >> np.arange(len(held))) + 8
    starts, total = room.cumsum() - room, int(room.sum())
    ends, index = starts.copy(), np.empty(total, np.int64)
    coefficients = np.empty((total, GROUP, len(BINS)), np.complex64)
    replaced = np.empty((total, GROUP), np.float32)
    scratch = np.empty((2, SERIES_ROWS, min(values.shape[1], _BLOCK) + 4 * WINDOW))
    out = np.empty((SERIES_ROWS, (values.shape[1] >> len(held)) + 2 * WINDOW))
    made = ends, index, coefficients, replaced
    count = _advance(held, stops, harm, first_level, values, stop, scratch, _TAPS, *made, out)
    return Advanced(starts, *made, out[:, :count].copy())


@kernel
def _advance(
    held: Floats,
    stops: Ints,
    harm: Floats,
    first_level: int,
    values: Floats,
    stop: int,
    scratch: Floats,
    taps: Floats,
    ends: Ints,
    index: Ints,
    coefficients: Complexes,
    replaced: Floats,
    out: Floats,
) -> int:
    written, removed = 0, np.empty(len(_RADIANS), np.complex128)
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
                count = 0
                break
            output = -((FILTER_REACH - stops[level]) // 2)
            outputs = -((FILTER_REACH - origin - length) // 2) - output
            for row in range(SERIES_ROWS):
                _copy(held[level, row], series[row], WINDOW)
                for i in range(WINDOW + count, length):
                    series[row, i] = 0.0
                _copy(series[row, length - WINDOW :], held[level, row], WINDOW)
                tail = series[row, 2 * output - FILTER_REACH - origin : length]
                is_share = int(REPLACED <= row < REMOVED)
                _decimate(tail, taps[is_share], decimated[row, WINDOW:], outputs)
            for window in range(origin // WINDOW_HOP + 1, (origin + length) // WINDOW_HOP - 1):
                at, first = ends[level], window * WINDOW_HOP - origin
                index[at], made = window, coefficients[at]
                ends[level] += _transform(
                    series, first, first_level + level, harm[level], removed, made, replaced[at]
                )
            stops[level], count = target, outputs
            target = -((FILTER_REACH - target) // 2)
        for row in range(SERIES_ROWS):
            _copy(scratch[len(held) % 2, row, WINDOW:], out[row, written:], count)
        written += count
    return written


@inner_kernel
def _copy(source: Floats, target: Floats, count: int) -> None:
    for i in range(count):
        target[i] = source[i]


@inner_kernel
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


@inner_summing_kernel
def _transform(
    series: Floats,
    first: int,
    level: int,
    harm: Floats,
    removed: Complexes,
    out: Complexes,
    replaced: Floats,
) -> bool:
    """One window into `out` (5, 7), NaN for an unusable channel. Gives whether any is usable."""
    start, any_usable = np.uint64(first), False
    for channel in range(GROUP):
        made_up = present = lag = size = taken = 0.0
        for i in range(WINDOW):
            at = start + np.uint64(i)
            size += abs(series[SIGNAL + channel, at])
            made_up += series[REPLACED + channel, at]
            present += series[PRESENT + channel, at]
            lag += series[LAG + channel, at]
            taken += abs(series[REMOVED + channel, at])
        replaced[channel] = made_up / WINDOW
        usable = size > 0 and present >= (1 - MOST_MISSING_SHARE) * WINDOW
        any_usable |= usable
        for k in range(len(_RADIANS)):
            real = imaginary = 0.0 if usable else np.nan
            for i in range(WINDOW):
                real += _COSINES[k, i] * series[SIGNAL + channel, start + np.uint64(i)]
                imaginary += _SINES[k, i] * series[SIGNAL + channel, start + np.uint64(i)]
            out[channel, k] = complex(real, imaginary)
        if taken > 0 and usable:
            for k in range(len(_RADIANS)):
                real = imaginary = 0.0
                for i in range(WINDOW):
                    real += _COSINES[k, i] * series[REMOVED + channel, start + np.uint64(i)]
                    imaginary += _SINES[k, i] * series[REMOVED + channel, start + np.uint64(i)]
                removed[k] = complex(real, imaginary)
            harm[channel] = _undo_if_worse(out[channel], removed, harm[channel])
        for k in range(len(_RADIANS) if lag != 0 and usable else 0):
            angle = _RADIANS[k] * lag / present / (1 << level)
            out[channel, k] *= complex(math.cos(angle), -math.sin(angle))
    return any_usable


@inner_kernel
def _undo_if_worse(cleaned: Complexes, removed: Complexes, harm: float) -> float:
    """Noise only adds power, so the raw coefficients take the place of cleaned ones that have more.

    The running mean `harm`, which is returned, decides all but plain cases, since choosing the
    weaker by each window's own chance would bias the amplitude.
    """
    after = before = 1e-300
    for k in range(1, len(cleaned) - 1):  # tapered, or else other periods would decide
        kept = 2 * cleaned[k] - cleaned[k - 1] - cleaned[k + 1]
        raw = kept + 2 * removed[k] - removed[k - 1] - removed[k + 1]
        after += kept.real**2 + kept.imag**2
        before += raw.real**2 + raw.imag**2
    now = math.log(after) - math.log(before)
    if now > HARM_IN_WINDOW or (harm > HARM_ON_AVERAGE and now > -HARM_IN_WINDOW):
        for k in range(len(cleaned)):
            cleaned[k] += removed[k]
    return harm + HARM_GAIN * (min(max(now, -HARM_IN_WINDOW), HARM_IN_WINDOW) - harm)
