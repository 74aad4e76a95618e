"""The delay between two records of one horizontal field, however their axes are turned."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mtwatch.model.arrays import Bools, Complexes, Floats

BINS_IN_GROUP = 16  # over which powers and coherences are averaged
LEAST_PEAK = 12.0  # over the mean of the squared correlation; chance stays under 7
RIVAL_PEAK = 0.4  # of the highest; a rhythm, such as a logger's own, fits at many lags
PARTS, LEAST_USUAL_PART = 8, 0.5  # of a record, and the median's correlation over the mean's
TAPERED = 0.1  # of a record, at each end
CHANCE_COHERENCE, SURE_COHERENCE = 0.17, 0.33  # the mean of unrelated fields, and their reach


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
    if max(np.isnan(each).sum() for each in (own, other)) > count:
        return None
    length = 16 * BINS_IN_GROUP * -(-count * 4 // (3 * 16 * BINS_IN_GROUP))
    first, second = (
        _whitened(calibrate(np.fft.rfft(_prepared(values), length)))
        for values, calibrate in ((own, calibrate_own), (other, calibrate_other))
    )
    cross = (first[:, None] * second.conj()).reshape(4, -1)
    radians = 2 * np.pi * np.arange(cross.shape[1]) / length
    if (peak := _peak(cross, length, count // 3)) is None:
        return None
    shift, bins = peak
    if not _is_shared_throughout(first[:, :bins], second[:, :bins], shift / length, count / length):
        return None
    # The real mixing of the axes is taken out, which leaves the phase of the delay.
    cross *= np.exp(1j * radians * shift)
    groups = cross[:, :bins].reshape(4, -1, BINS_IN_GROUP).mean(axis=2)
    centre = radians[:bins].reshape(-1, BINS_IN_GROUP).mean(axis=1)
    coherence = np.minimum(np.sum(np.abs(groups) ** 2, axis=0) / 2, 0.9)
    weight = np.maximum(coherence - CHANCE_COHERENCE, 0) / (1 - coherence)
    sure = np.maximum(coherence - SURE_COHERENCE, 0) / (1 - coherence)
    if not sure.any():
        return None
    # Only within the peak: a few bands alone would fit as well half a cycle away.
    tried = np.linspace(-0.75, 0.75, 31) * cross.shape[1] / bins
    fit = (groups * weight) @ np.exp(1j * np.outer(centre, tried))
    information = 2 * count / length * BINS_IN_GROUP * np.sum(sure * centre**2)
    return Lag(
        shift + float(tried[np.argmax(np.sum(fit.real**2, axis=0))]),
        float(information**-0.5),
        float(np.sqrt(np.average(centre**2, weights=sure))),
    )


def _is_shared_throughout(first: Complexes, second: Complexes, shift: float, filled: float) -> bool:
    """Two strokes of lightning match at some lag, though the rest of the records does not.

    `shift` and `filled` are shares of the length that was transformed.
    """
    bins = first.shape[1]
    later = second * np.exp(-2j * np.pi * np.arange(bins) * shift)
    low, high = (round(2 * bins * each) for each in (max(shift, 0), filled + min(shift, 0)))
    span = slice(low, high - (high - low) % PARTS)
    a, b = (np.fft.irfft(each, 2 * bins)[:, span].reshape(2, PARTS, -1) for each in (first, later))
    products = np.einsum("ipn,jpn->pij", a, b).reshape(PARTS, -1)
    shares = products @ products.sum(axis=0)
    return bool(np.median(shares) > LEAST_USUAL_PART * shares.mean())


def _prepared(values: Floats) -> Floats:
    values = np.where(np.isnan(values), 0.0, values)
    rank = values.shape[1] * 9 // 10
    limit = 2 * np.partition(np.abs(values), rank)[:, rank, None]
    return np.asarray(np.minimum(np.maximum(values, -limit), limit) * _taper(values.shape[1]))


@lru_cache(maxsize=16)
def _taper(count: int) -> Floats:
    """Without it, the ends of a strong line would pass for a shared impulse."""
    place = np.arange(count) + 0.5
    rise = np.minimum(np.minimum(place, place[::-1]) / (TAPERED * count), 1)
    return np.asarray(np.sin(np.pi / 2 * rise) ** 2)


def _whitened(spectra: Complexes) -> Complexes:
    """Without the last bin, and with lines such as the mains cut down to their surroundings."""
    groups = spectra[:, :-1].reshape(len(spectra), -1, BINS_IN_GROUP)
    size = np.abs(groups) + 1e-150
    middle = np.partition(size, BINS_IN_GROUP // 2)[..., BINS_IN_GROUP // 2, None]
    groups = groups / np.maximum(size, 2 * middle)
    groups /= np.sqrt(np.mean(np.abs(groups) ** 2, axis=2, keepdims=True)) + 1e-150
    return np.asarray(groups.reshape(len(spectra), -1))


def _peak(cross: Complexes, length: int, reach: int) -> tuple[int, int] | None:
    """The shift, and how many bins show it best: long-period sensors share only the first few."""
    best, found = LEAST_PEAK, None
    for bins in (cross.shape[1], cross.shape[1] // 4, cross.shape[1] // 8):
        squared = np.sum(np.fft.irfft(cross[:, :bins], length) ** 2, axis=0)
        near = np.concatenate([squared[-reach:], squared[: reach + 1]])
        apart = np.abs(np.arange(len(near)) - near.argmax()) > 8 * cross.shape[1] / bins
        if near.max() > best * near.mean() and near[apart].max(initial=0) < RIVAL_PEAK * near.max():
            best, found = near.max() / near.mean(), (int(near.argmax()) - reach, bins)
    return found
