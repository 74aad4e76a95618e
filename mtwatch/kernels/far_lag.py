"""Delays of hours between two records of one field, and a second opinion on any delay."""

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from mtwatch.model.arrays import Floats

# Of the sum of four squared normal scores, which passes 35 by chance once in two million lags.
LEAST_SCORE, OVER_RIVALS = 60.0, 2.0
PEAK_WIDTH = 4


def _levelled(steps: Floats) -> Floats:
    """(2, n) of size about 1, without a trend, and with spikes and storms cut down."""
    present = ~np.isnan(steps)
    if present.sum(axis=1).min() < 2:
        return np.zeros(steps.shape)
    centred = np.where(present, steps - np.nanmedian(steps, axis=1, keepdims=True), 0)
    size = np.abs(centred).sum(axis=1, keepdims=True) / present.sum(axis=1, keepdims=True)
    return np.asarray(np.tanh(centred / (size + 1e-300)))


def find_far_lag(own: Floats, other: Floats) -> int | None:
    """By how many steps the first of two (2, n) is late, if one lag stands out from all others.

    Each lag's correlation is divided by the root of the sum of its squared terms, so that lags
    with little overlap compete fairly. Differencing once more takes out the daily variation.
    """
    first, second = (_levelled(np.diff(each)) for each in (own, other))
    length = next_fast_len(2 * first.shape[1], real=True)

    def correlation(a: Floats, b: Floats) -> Floats:
        return np.asarray(irfft(rfft(a, length)[:, None] * rfft(b, length).conj(), length))

    spread = correlation(first**2, second**2) + 1
    score = np.sum(correlation(first, second) ** 2 / spread, axis=(0, 1))
    best = int(score.argmax())
    rival = np.roll(score, PEAK_WIDTH - best)[2 * PEAK_WIDTH + 1 :].max()
    if score[best] < max(LEAST_SCORE, OVER_RIVALS * rival):
        return None
    return best if best < length // 2 else best - length


def fits_better_unshifted(own: Floats, other: Floats, lag: int, count: int) -> bool:
    """Whether the last `count` steps of two (2, n) plainly agree better with no `lag` than with it.

    The natural field is strongest at long periods, where a rhythm of the loggers is weakest.
    """
    smooth = np.ones(min(max(abs(lag) // 2, 1), 4))
    first, second = (
        np.array([np.convolve(row, smooth, "valid") for row in _levelled(each)])
        for each in (own[:, -count - abs(lag) :], other[:, -count - abs(lag) :])
    )

    def coherence(shift: int) -> float:
        kept = first.shape[1] - abs(shift)
        a, b = first[:, max(shift, 0) :][:, :kept], second[:, max(-shift, 0) :][:, :kept]
        a, b = (each - each.mean(axis=1, keepdims=True) for each in (a, b))
        return float(np.sum((a @ b.T) ** 2) / (np.sum(a**2) * np.sum(b**2) / 2 + 1e-300))

    return coherence(0) > 1.5 * coherence(lag) + 8 * len(smooth) / count
