"""The delay between two records of one horizontal field, however their axes are turned."""

import math
import statistics
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from mtwatch.kernels.jit import kernel, summing_kernel
from mtwatch.kernels.order_statistics import select
from mtwatch.model.arrays import Bools, Complexes, Floats

BINS_IN_GROUP = 16  # over which powers and coherences are averaged
LEAST_PEAK = 12.0  # over the mean of the squared correlation; chance stays under 7
RIVAL_PEAK = 0.4  # of the highest; a rhythm, such as a logger's own, fits at many lags
PARTS, LEAST_USUAL_PART = 8, 0.5  # of a record, and the median's correlation over the mean's
TAPERED = 0.1  # of a record, at each end
CHANCE_COHERENCE, SURE_COHERENCE = 0.17, 0.33  # the mean of unrelated fields, and their reach
_BIN_SHARES = 1, 4, 8  # all the bins are tried, the first quarter and the first eighth
_GROUP_MEAN = np.full(BINS_IN_GROUP, 1 / BINS_IN_GROUP, complex)


class Lag(NamedTuple):
    samples: float  # by which the first record is late
    error: float
    radians_a_sample: float  # the frequency that the estimate chiefly rests on


def is_in_step(own: Floats, other: Floats) -> Bools:
    """A quick check of two (2, ..., n): they correlate well, and best with no shift at all."""

    def product(a: Floats, b: Floats) -> Floats:
        return np.asarray(np.einsum("i...n,i...n->...", a, b), float)

    together, size = product(own, other), np.sqrt(product(own, own) * product(other, other))
    later, earlier = product(own[..., 1:], other[..., :-1]), product(own[..., :-1], other[..., 1:])
    return np.asarray(together > np.maximum(0.7 * size, np.maximum(later, earlier)))


def find_lag(
    own: Floats,
    other: Floats,
    calibrate_own: Callable[[Complexes], Complexes],
    calibrate_other: Callable[[Complexes], Complexes],
) -> Lag | None:
    """From first differences (2, n) with NaN in gaps, up to n / 3. None if they share too little.

    The peak of the whitened correlation gives whole samples. Each band is then weighted by its
    coherence, as in the maximum-likelihood estimator of Knapp and Carter (1976).
    """
    count = own.shape[1]
    length = 16 * BINS_IN_GROUP * -(-count * 4 // (3 * 16 * BINS_IN_GROUP))
    series = np.zeros((4, length), np.float32)
    for values, prepared in ((own, series[:2]), (other, series[2:])):
        if _prepare(np.ascontiguousarray(values, float), _taper(count), prepared) > count:
            return None
    spectra = fft.rfft(series)
    spectra[:2], spectra[2:] = calibrate_own(spectra[:2]), calibrate_other(spectra[2:])
    _whiten(spectra)
    first, second = spectra[:2, :-1], spectra[2:, :-1]
    cross = (first[:, None] * second.conj()).reshape(4, -1)
    if (peak := _peak(cross, length, count // 3)) is None:
        return None
    shift, bins = peak
    first, second, cross = first[:, :bins], second[:, :bins], cross[:, :bins]
    if shift:
        turn = np.exp(2j * np.pi * shift / length * np.arange(bins)).astype(np.complex64)
        second, cross = second * turn.conj(), cross * turn
    if not _is_shared_throughout(first, second, shift / length, count / length):
        return None
    # The real mixing of the axes is taken out, which leaves the phase of the delay.
    groups = cross.reshape(4, -1, BINS_IN_GROUP) @ _GROUP_MEAN
    centre, tried, turns = _trials(length, bins)
    coherence = np.minimum(np.sum(np.abs(groups) ** 2, axis=0) / 2, 0.9)
    weight = np.maximum(coherence - CHANCE_COHERENCE, 0) / (1 - coherence)
    sure = np.maximum(coherence - SURE_COHERENCE, 0) / (1 - coherence)
    if not sure.any():
        return None
    fit = ((groups * weight) @ turns).real
    moment = float(sure @ centre**2)
    return Lag(
        shift + float(tried[(fit * fit).sum(axis=0).argmax()]),
        (2 * count / length * BINS_IN_GROUP * moment) ** -0.5,
        math.sqrt(moment / sure.sum()),
    )


@lru_cache(maxsize=32)
def _trials(length: int, bins: int) -> tuple[Floats, Floats, Complexes]:
    """The groups' frequencies in radians a sample, the lags to try, and the turns of each by each.

    Only within the peak: a few bands alone would fit as well half a cycle away.
    """
    centre = (2 * np.pi / length * np.arange(bins)).reshape(-1, BINS_IN_GROUP).mean(axis=1)
    tried = np.linspace(-0.75, 0.75, 31) * (length // 2) / bins
    return centre, tried, np.exp(1j * np.outer(centre, tried))


def _is_shared_throughout(first: Complexes, second: Complexes, shift: float, filled: float) -> bool:
    """Two strokes of lightning match at some lag, though the rest of the records does not.

    `second` has been moved by `shift`. That and `filled` are shares of the length transformed.
    """
    bins = first.shape[1]
    low, high = (round(2 * bins * each) for each in (max(shift, 0), filled + min(shift, 0)))
    series = fft.irfft(np.concatenate([first, second]), 2 * bins)
    parts = series[:, low : high - (high - low) % PARTS].reshape(4, PARTS, -1).swapaxes(0, 1)
    products = (parts[:, :2] @ parts[:, 2:].mT).reshape(PARTS, -1)
    shares = (products @ products.sum(axis=0)).tolist()
    return bool(statistics.median(shares) > LEAST_USUAL_PART * sum(shares) / PARTS)


@kernel
def _prepare(values: Floats, taper: Floats, prepared: Floats) -> int:
    """Fill `prepared` with `values` (2, n), clipped and tapered. Gives how many are missing."""
    count, missing = len(taper), 0
    sizes = np.empty(count)
    for row in range(2):
        for i in range(count):
            sizes[i] = 0.0 if math.isnan(values[row, i]) else abs(values[row, i])
            missing += math.isnan(values[row, i])
        limit = 2 * select(sizes, count, count * 9 // 10)
        for i in range(count):
            if not math.isnan(values[row, i]):
                prepared[row, i] = min(max(values[row, i], -limit), limit) * taper[i]
    return missing


@lru_cache(maxsize=16)
def _taper(count: int) -> Floats:
    """Without it, the ends of a strong line would pass for a shared impulse."""
    place = np.arange(count) + 0.5
    rise = np.minimum(np.minimum(place, place[::-1]) / (TAPERED * count), 1)
    return np.asarray(np.sin(np.pi / 2 * rise) ** 2)


@summing_kernel
def _whiten(spectra: Complexes) -> None:
    """In place, but for the last bin. Lines such as the mains are cut to their surroundings."""
    power, scale = np.empty(BINS_IN_GROUP), np.empty(BINS_IN_GROUP)
    for row in spectra:
        for first in range(0, len(row) - 1, BINS_IN_GROUP):
            for i in range(BINS_IN_GROUP):
                value = row[np.uintp(first + i)]
                power[i] = float(value.real) * value.real + float(value.imag) * value.imag
            middle, total = 0.0, 0.0
            for i in range(BINS_IN_GROUP):  # counting ranks vectorises, where sorting does not
                below = 0
                for j in range(BINS_IN_GROUP):
                    below += power[j] < power[i]
                middle = max(middle, power[i] * (below <= BINS_IN_GROUP // 2))
            for i in range(BINS_IN_GROUP):
                scale[i] = 1 / (max(power[i], 4 * middle) + 1e-150)
                total += power[i] * scale[i]
            for i in range(BINS_IN_GROUP):
                scale[i] = math.sqrt(scale[i] * BINS_IN_GROUP / (total + 1e-150))
            for i in range(BINS_IN_GROUP):
                value = row[np.uintp(first + i)]
                row[np.uintp(first + i)] = complex(value.real * scale[i], value.imag * scale[i])


def _peak(cross: Complexes, length: int, reach: int) -> tuple[int, int] | None:
    """The shift, and how many bins show it best: long-period sensors share only the first few."""
    best, found, low = (
        LEAST_PEAK,
        None,
        np.zeros((len(_BIN_SHARES), 4, length // 2 + 1), np.complex64),
    )
    for part, share in zip(low, _BIN_SHARES, strict=True):
        part[:, : length // 2 // share] = cross[:, : length // 2 // share]
    for correlations, share in zip(fft.irfft(low, length), _BIN_SHARES, strict=True):
        shift, height, mean, rival = _highest(correlations, reach, 8 * share)
        if height > best * mean and rival < RIVAL_PEAK * height:
            best, found = height / mean, (shift, length // 2 // share)
    return found


@kernel
def _highest(correlations: Floats, reach: int, width: int) -> tuple[int, float, float, float]:
    """Of the squares of (4, n) summed, at lags up to `reach`: the best lag, its height, the mean,
    and the greatest height that is more than `width` from it.
    """
    heights, best, total, rival = np.empty(2 * reach + 1), 0, 0.0, 0.0
    for i in range(len(heights)):
        at, height = np.uintp(i - reach + correlations.shape[1] * (i < reach)), 0.0
        for row in range(4):
            height += correlations[row, at] * correlations[row, at]
        heights[i], total = height, total + height
        best = i if height > heights[best] else best
    for i in range(len(heights)):
        rival = max(rival, heights[i] * (abs(i - best) > width))
    return best - reach, heights[best], total / len(heights), rival
