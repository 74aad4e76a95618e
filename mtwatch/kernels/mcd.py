"""The deterministic minimum covariance determinant, with Platz and Weckmann's seventh start."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import chdtr, chdtri

from mtwatch.kernels.jit import kernel, summing_kernel
from mtwatch.kernels.mcd_starts import SEVENTH, robust_scales, start_distances
from mtwatch.kernels.order_statistics import medians, narrow, select
from mtwatch.model.arrays import Bools, Floats

REWEIGHT_QUANTILE = 0.975
MOST_STEPS = 100
BLOCK_EVENTS = 512  # that stay in the first cache
# Pison, Van Aelst and Willems (2002) fit the small-sample bias at n = 2p^2 and 3p^2 as a / p^b.
_RAW_BIAS = ((1.42764571687802, 1.26263336932151), (1.06141115981725, 1.28907991440387))
_REWEIGHTED_BIAS = ((1.02842572724793, 1.67659883081926), (0.26800273450853, 1.35968562893582))


@dataclass(frozen=True)
class Ellipsoid:
    centre: Floats  # (p,)
    covariance: Floats  # (p, p)


@dataclass(frozen=True)
class Mcd:
    fit: Ellipsoid  # reweighted, eq. 4
    distance: Floats  # (n,) from `fit`, eq. 2
    kept: Bools  # (n,) the weights of eq. 4
    raw_centre: Floats
    raw_log_determinant: float  # of the best subset's covariance, with no factors
    start: int  # which of the starts won, from 1


def mcd(points: Floats, adjacent: Ellipsoid | None = None) -> Mcd | None:
    """Robust centre and covariance of `points` (p, n), p > 2, after Platz and Weckmann 3.1.1.

    The consistency and small-sample factors, which the paper omits, are applied, so the squared
    distances of Gaussian points follow chi-squared. None if half the points lie in a hyperplane.
    """
    points, (p, n) = np.ascontiguousarray(points), points.shape
    if n <= 2 * p:
        return None
    centre, scale = medians(points), robust_scales(points)
    if not scale.min() > 0:
        return None
    standard = (points - centre[:, None]) / scale[:, None]  # eq. 3
    starts = start_distances(standard)
    if adjacent is not None:
        starts[SEVENTH] = squared_distances(points, adjacent)
    if adjacent is None or not math.isfinite(starts[SEVENTH].sum()):
        starts = starts[:SEVENTH]
    half = (n + p + 1) // 2
    mean, squared = np.empty(p), np.empty(n)
    start, log_determinant = _concentrate(standard, starts, half, mean, squared)
    if not math.isfinite(log_determinant):
        return None

    cutoff, factor = _factors(p, n)
    kept = squared < cutoff
    inliers = points.compress(kept, axis=1)
    fit = Ellipsoid(np.empty(p), np.empty((p, p)))
    _moments(inliers, fit.centre, fit.covariance)
    fit.covariance[:] *= factor
    distance = np.sqrt(squared_distances(points, fit))
    log_determinant += 2 * sum(map(math.log, scale.tolist()))
    return Mcd(fit, distance, kept, centre + scale * mean, log_determinant, start + 1)


@lru_cache(maxsize=1024)
def _factors(p: int, n: int) -> tuple[float, float]:
    """The raw squared distance up to which points are kept, and the factor on their covariance."""
    cutoff = chdtri(p, 1 - REWEIGHT_QUANTILE) * _consistency(p, (n + p + 1) // 2 / n)
    factor = _consistency(p, REWEIGHT_QUANTILE) * _small_sample(p, n, _REWEIGHTED_BIAS)
    return cutoff * _small_sample(p, n, _RAW_BIAS), factor


def squared_distances(points: Floats, ellipsoid: Ellipsoid) -> Floats:
    """Eq. 2, squared, for `points` (p, n); NaN if the covariance is singular."""
    squared = np.empty(points.shape[1])
    _distances(np.ascontiguousarray(points), ellipsoid.centre, ellipsoid.covariance, squared)
    return squared


def _consistency(p: int, share: float) -> float:
    return float(share / chdtr(p + 2, chdtri(p, 1 - share)))


def _small_sample(p: int, n: int, bias: tuple[tuple[float, float], ...]) -> float:
    at_two, at_three = (a / p**b for a, b in bias)
    exponent = math.log(at_two / at_three) / math.log(3 / 2)
    return float(1 / max(1 - at_two * (2 * p * p / n) ** exponent, 0.2))


@summing_kernel
def _distances(points: Floats, mean: Floats, covariance: Floats, squared: Floats) -> float:
    """Fill `squared` by eq. 2 and return the log determinant, or NaN if it is singular."""
    p, n = points.shape
    lower, whitened = np.zeros((p, p)), np.empty((p, min(n, BLOCK_EVENTS)))
    log_determinant = 0.0
    for i in range(p):
        for j in range(i + 1):
            rest = covariance[i, j]
            for m in range(j):
                rest -= lower[i, m] * lower[j, m]
            if j < i:
                lower[i, j] = rest / lower[j, j]
            else:
                lower[i, i] = np.sqrt(rest) if rest > 1e-13 * covariance[i, i] else np.nan
        log_determinant += 2 * np.log(lower[i, i])
    for first in range(0, n, BLOCK_EVENTS):
        count, sums = min(n - first, BLOCK_EVENTS), squared[first:]
        for k in range(count):
            sums[k] = 0.0
        for i in range(p):
            row, values, centre, inverse = whitened[i], points[i, first:], mean[i], 1 / lower[i, i]
            for k in range(count):
                row[k] = values[k] - centre
            for j in range(i):
                factor = lower[i, j]
                for k in range(count):
                    row[k] -= factor * whitened[j, k]
            for k in range(count):
                row[k] *= inverse
                sums[k] += row[k] * row[k]
    return log_determinant


@summing_kernel
def _moments(subset: Floats, mean: Floats, covariance: Floats) -> None:
    """Mean and covariance of `subset` (p, n), which is centred in place."""
    p, n = subset.shape
    for i in range(p):
        total = 0.0
        for k in range(n):
            total += subset[i, k]
        mean[i] = centre = total / n
        for k in range(n):
            subset[i, k] -= centre
        for j in range(i + 1):
            total = 0.0
            for k in range(n):
                total += subset[i, k] * subset[j, k]
            covariance[i, j] = covariance[j, i] = total / (n - 1)


@kernel
def _concentrate(
    points: Floats, starts: Floats, half: int, best_mean: Floats, best_squared: Floats
) -> tuple[int, float]:
    """C-steps from each start; gives the winner, its log determinant, mean and distances."""
    p, n = points.shape
    mean, covariance = np.empty(p), np.empty((p, p))
    subset, members, work = np.empty((p, half)), np.zeros(half + 1, np.uint32), np.empty(n)
    seen = np.empty(len(starts) * MOST_STEPS)
    winner, least, visited = 0, np.inf, 0
    for start in range(len(starts)):
        squared = starts[start]
        for _ in range(MOST_STEPS):
            count, below = narrow(squared, half - 1, work)
            limit = select(work, count, half - 1 - below)
            ties = half
            for k in range(n):
                ties -= squared[k] < limit
            taken = 0
            for k in range(n):
                members[taken] = k
                taken += squared[k] < limit
                if squared[k] == limit and ties > 0:
                    taken += 1
                    ties -= 1
            for i in range(p):
                for k in range(half):
                    subset[i, k] = points[i, members[k]]
            _moments(subset, mean, covariance)
            log_determinant = _distances(points, mean, covariance, squared)
            if np.isnan(log_determinant):
                return start, np.nan
            # A subset met before has converged, or leads where an earlier start has been.
            known = False
            for k in range(visited):
                known = known or seen[k] == log_determinant
            if known:
                break
            seen[visited] = log_determinant
            visited += 1
            if log_determinant < least:
                winner, least = start, log_determinant
                for i in range(p):
                    best_mean[i] = mean[i]
                for k in range(n):
                    best_squared[k] = squared[k]
    return winner, least
