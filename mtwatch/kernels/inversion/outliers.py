"""Outliers among normalised residuals: the q-q plot and the AIC count (Matsuno and others 2014)."""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, ndtri

from mtwatch.model.arrays import Bools, Floats

MOST_SHARE_AN_END = 0.2
KOLMOGOROV_CONSTANT = 1.65
# The AIC knows no scale: it would cull a point that lies within its error bar if the others fit
# better still, as they do under an error floor.
LEAST_CULLED_RESIDUAL = 2.5


class QuantilePlot(NamedTuple):
    quantile: Floats
    residual: Floats  # ascending
    lower: Floats  # the 95 % band; infinite where it is open
    upper: Floats


def information(ordered: Floats) -> Floats:
    """AIC[m1, m2] of taking the m1 lowest and m2 highest of `ordered` for outliers (eqs 7, 8).

    Each outlier has a mean of its own and so no misfit; all share one variance.
    """
    count = len(ordered)
    ends = np.arange(int(MOST_SHARE_AN_END * count) + 1)
    middle = count // 2
    centred = ordered - ordered[middle]

    def inner_sums(values: Floats) -> Floats:
        # Summed from the middle outwards, so that a huge outlier costs the rest no digits.
        below, above = np.cumsum(values[middle::-1])[::-1], np.cumsum(values[middle:])[::-1]
        return np.asarray(below[ends, None] + above[ends])

    outliers = ends[:, None] + ends
    kept = count - outliers
    squares = inner_sums(centred**2) - inner_sums(centred) ** 2 / kept
    variance = np.maximum(squares / count, 1e-300)
    log_likelihood = gammaln(kept + 1) - count / 2 * (np.log(2 * np.pi * variance) + 1)
    return np.asarray(-2 * log_likelihood + 2 * (outliers + 2))


def find_outliers(residual: Floats) -> Bools:
    """Which of one element's normalised residuals (n,) to cull."""
    order = np.argsort(residual)
    criterion = information(residual[order])
    low, high = np.unravel_index(np.argmin(criterion), criterion.shape)
    culled = np.zeros(len(residual), bool)
    culled[order[:low]] = culled[order[len(order) - high :]] = True
    return culled & (np.abs(residual) > LEAST_CULLED_RESIDUAL)


def quantile_plot(residual: Floats, culled: Bools) -> QuantilePlot:
    """The residuals that are kept against the normal distribution, truncated by the culling.

    Eq. 3 gives the quantiles and eq. 4 the band. The band's scale is the sample's over that of
    the quantiles, since a truncated sample is narrower than its parent.
    """
    kept = np.sort(residual[~culled])
    count, total = len(kept), len(residual)
    low = int(np.sum(residual[culled] < np.median(kept)))
    high = total - count - low
    bottom, top = max(low - 0.5, 0) / total, 1 - max(high - 0.5, 0) / total

    def inverse(share: Floats) -> Floats:
        inside = ndtri(bottom + (top - bottom) * np.clip(share, 0, 1))
        return np.where(share <= 0, -np.inf, np.where(share >= 1, np.inf, inside))

    rank = np.arange(1, count + 1)
    quantile = inverse((rank - 0.5) / count)
    scale = max(kept.std(), 1e-12) / (quantile.std() or 1.0)
    centre = kept.mean() - scale * quantile.mean()
    critical = KOLMOGOROV_CONSTANT / np.sqrt(count)
    lower, upper = inverse(rank / count - critical), inverse((rank - 1) / count + critical)
    return QuantilePlot(quantile, kept, centre + scale * lower, centre + scale * upper)
