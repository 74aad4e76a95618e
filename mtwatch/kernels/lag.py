"""The delay between two records of one horizontal field, however their axes are turned."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mtwatch.arrays import Complexes, Floats

BINS_IN_GROUP = 16  # over which powers and coherences are averaged
LEAST_PEAK = 12.0  # over the mean of the squared correlation; chance stays under 7
LEAST_COHERENCE = 0.3


class Lag(NamedTuple):
    samples: float  # by which the first record is late
    error: float
    radians_a_sample: float  # the frequency that the estimate chiefly rests on


def is_in_step(own: Floats, other: Floats) -> bool:
    """A quick check of two (2, n) that correlate well, and best with no shift at all."""
    a, b = own.ravel(), other.ravel()
    together = a @ b
    is_close = together > 0 and together**2 > 0.5 * (a @ a) * (b @ b)
    return bool(is_close and together > max(a[1:] @ b[:-1], a[:-1] @ b[1:]))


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
    length = 2 * BINS_IN_GROUP * -(-count * 4 // (3 * 2 * BINS_IN_GROUP))
    first, second = (
        _whitened(calibrate(np.fft.rfft(_despiked(values), length)))
        for values, calibrate in ((own, calibrate_own), (other, calibrate_other))
    )
    cross = (first[:, None] * second.conj()).reshape(4, -1)
    radians = 2 * np.pi * np.arange(cross.shape[1]) / length
    shift = _peak(cross, length, count // 3)
    if shift is None:
        return None
    # The real mixing of the axes is taken out, which leaves the phase of the delay.
    cross *= np.exp(1j * radians * shift)
    groups = cross.reshape(4, -1, BINS_IN_GROUP).mean(axis=2)
    coherence = np.minimum(np.sum(np.abs(groups) ** 2, axis=0) / 2, 0.9)
    weight = np.where(coherence > LEAST_COHERENCE, coherence / (1 - coherence), 0)
    if not weight.any():
        return None
    centre = radians.reshape(-1, BINS_IN_GROUP).mean(axis=1)
    tried = np.linspace(-3, 3, 61)
    fit = (groups * weight) @ np.exp(1j * np.outer(centre, tried))
    information = 2 * count / length * BINS_IN_GROUP * np.sum(weight * centre**2)
    return Lag(
        shift + float(tried[np.argmax(np.sum(fit.real**2, axis=0))]),
        float(information**-0.5),
        float(np.sqrt(np.average(centre**2, weights=weight))),
    )


def _despiked(values: Floats) -> Floats:
    values = np.nan_to_num(values)
    place = values.shape[1] * 9 // 10
    limit = 2 * np.partition(np.abs(values), place)[:, place, None]
    return np.clip(values, -limit, limit)


def _whitened(spectra: Complexes) -> Complexes:
    """Without the last bin, and with lines such as the mains cut down to their surroundings."""
    groups = spectra[:, :-1].reshape(len(spectra), -1, BINS_IN_GROUP)
    size = np.abs(groups) + 1e-150
    middle = np.partition(size, BINS_IN_GROUP // 2)[..., BINS_IN_GROUP // 2, None]
    groups = groups / np.maximum(size, 2 * middle)
    groups /= np.sqrt(np.mean(np.abs(groups) ** 2, axis=2, keepdims=True)) + 1e-150
    return np.asarray(groups.reshape(len(spectra), -1))


def _peak(cross: Complexes, length: int, reach: int) -> int | None:
    """Long-period sensors share only the low frequencies, so those are tried alone as well."""
    for bins in (cross.shape[1], cross.shape[1] // 8):
        squared = np.sum(np.fft.irfft(cross[:, :bins], length) ** 2, axis=0)
        near = np.concatenate([squared[-reach:], squared[: reach + 1]])
        if near.max() > LEAST_PEAK * near.mean():
            return int(near.argmax()) - reach
    return None
