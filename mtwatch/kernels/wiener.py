"""Multichannel Wiener filters and the splice of their predictions (Kappler 2012).

The normal matrix M^T M of eq. 3 is held as (pairs, 13, 13), one block for each two channels
a <= b, at place b (b + 1) / 2 + a. Any choice of target and predictors is then a part of it.
"""

import numpy as np
from scipy.linalg.lapack import dposv

from mtwatch.kernels.jit import kernel, summing_kernel
from mtwatch.model.arrays import Floats, Ints

TAPS = 13
REACH = TAPS // 2
RIDGE = 1e-6
MEDIAN_POINTS = 5


def empty_normal(channels: int) -> Floats:
    return np.zeros((channels * (channels + 1) // 2, TAPS, TAPS))


@summing_kernel
def accumulate(series: Floats, first: int, stop: int, weight: float, normal: Floats) -> None:
    """Add weight * M^T M, where a row of M is 13 successive samples within first:stop of each
    channel of `series` (channels, n).

    Moving both taps on by one changes a sum only at its ends, so one sum serves a diagonal.
    """
    rows = stop - first - TAPS + 1
    for b in range(len(series)):
        for a in range(b + 1):
            block = normal[b * (b + 1) // 2 + a]
            for lag in range(1 - TAPS, TAPS):
                i, j = max(-lag, 0), max(lag, 0)
                x, y = series[a, first + i :], series[b, first + j :]
                total = 0.0
                for k in range(rows):
                    total += x[k] * y[k]
                block[i, j] += weight * total
                for k in range(TAPS - 1 - abs(lag)):
                    total += x[k + rows] * y[k + rows] - x[k] * y[k]
                    block[i + k + 1, j + k + 1] += weight * total


@kernel
def _gather(normal: Floats, target: int, predictors: Ints, matrix: Floats, right: Floats) -> None:
    """Fill the upper triangle of `matrix`, with its ridge, and the right-hand side."""
    for p in range(len(predictors)):
        a = predictors[p]
        for q in range(p, len(predictors)):
            block = normal[predictors[q] * (predictors[q] + 1) // 2 + a]
            for i in range(TAPS):
                line = matrix[p * TAPS + i, q * TAPS :]
                for j in range(TAPS):
                    line[j] = block[i, j]
        later = max(a, target)
        block = normal[later * (later + 1) // 2 + min(a, target)]
        for i in range(TAPS):
            matrix[p * TAPS + i, p * TAPS + i] *= 1 + RIDGE
            right[p * TAPS + i] = block[i, REACH] if a < target else block[REACH, i]


def solve_filters(normal: Floats, target: int, predictors: Ints) -> tuple[Floats, float]:
    """Filters (predictors, 13) of eq. 2, and the share of the target's power that is left over.

    `predictors` ascend. If the equations have no solution the filters are zero.
    """
    size = len(predictors) * TAPS
    matrix, right = np.zeros((size, size)), np.empty(size)
    _gather(normal, target, predictors, matrix, right)
    power = normal[target * (target + 3) // 2, REACH, REACH]
    _, taps, failed = dposv(matrix.T, right, lower=True, overwrite_a=True)
    if failed or not power > 0:
        return np.zeros((len(predictors), TAPS)), 1.0
    return taps.reshape(-1, TAPS), float(1 - taps @ right / power)


@kernel
def predict(series: Floats, rows: Ints, filters: Floats, first: int, stop: int) -> Floats:
    """Eq. 1 over first:stop, from `rows` of `series`, which reach six samples further each way."""
    out = np.zeros(stop - first)
    for k in range(len(rows)):
        for tap in range(TAPS):
            factor, shifted = filters[k, tap], series[rows[k], first - REACH + tap :]
            for i in range(len(out)):
                out[i] += factor * shifted[i]
    return out


def _median(few: Floats) -> float:
    ordered = sorted(few.tolist())
    return float(ordered[len(ordered) // 2] + ordered[(len(ordered) - 1) // 2]) / 2


def level_shift(residual: Floats, margin: int) -> float:
    """How far the record has moved from its prediction across a disturbance (eqs 11 and 12).

    `residual` is observed less predicted differences, with `margin` good samples at each end.
    """
    level = residual.cumsum()
    points = min(MEDIAN_POINTS, margin)
    return _median(level[-margin - 1 :][:points]) - _median(level[margin - points : margin])


def splice(residual: Floats, margin: int, removed: float) -> Floats:
    """What to add to the predicted differences so that they join the record (eqs 4 to 10).

    Over each margin the record fades into the prediction, with weights that sum to one. What
    follows is moved back by `removed`, and a trend takes up the rest of the level's shift.
    """
    level = residual.cumsum()
    inside = len(residual) - 2 * margin
    before = _median(level[max(margin - MEDIAN_POINTS, 0) : margin])
    after = before + level_shift(residual, margin) - removed
    observed = np.cos(0.5 * np.pi / margin * np.arange(margin)) ** 2
    level[:margin] = before + observed * (level[:margin] - before)
    level[-margin:] = after + observed[::-1] * (level[-margin:] - removed - after)
    level[margin:-margin] = before + (after - before) / inside * np.arange(1, inside + 1)
    level[1:] -= level[:-1].copy()
    return level
