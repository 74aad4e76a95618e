"""Multichannel Wiener filters and the splice of their predictions (Kappler 2012)."""

import numpy as np
from scipy.linalg.lapack import dposv

from mtwatch.arrays import Bools, Floats, Ints
from mtwatch.kernels.jit import kernel, summing_kernel
from mtwatch.kernels.order import median

TAPS = 13
REACH = TAPS // 2
RIDGE = 1e-6
MEDIAN_POINTS = 5


@summing_kernel
def _add_run(series: Floats, first: int, stop: int, weight: float, normal: Floats) -> None:
    """Add the rows of M that lie within first:stop, to the upper blocks of `normal`.

    Moving both taps on by one changes a sum only at its ends, so one sum serves a diagonal.
    """
    rows = stop - first - TAPS + 1
    for a in range(len(series)):
        for b in range(a, len(series)):
            x, y = series[a, first:stop], series[b, first:stop]
            for lag in range(1 - TAPS, TAPS):
                i, j = max(-lag, 0), max(lag, 0)
                left, right = x[i : i + rows], y[j : j + rows]
                total = 0.0
                for k in range(rows):
                    total += left[k] * right[k]
                for m in range(TAPS - abs(lag)):
                    if m:
                        total += x[i + m - 1 + rows] * y[j + m - 1 + rows]
                        total -= x[i + m - 1] * y[j + m - 1]
                    normal[a * TAPS + i + m, b * TAPS + j + m] += weight * total


@kernel
def accumulate(series: Floats, clean: Bools, weight: float, normal: Floats) -> int:
    """Add weight * M^T M (eq. 3) of `series` (channels, n) to the upper triangle of `normal`.

    A row of M holds 13 successive samples of every channel, and counts only if all are `clean`
    (n,). Any choice of target and predictors is then a sub-matrix. Returns the rows added.
    """
    added, first = 0, 0
    for i in range(len(clean) + 1):
        if i == len(clean) or not clean[i]:
            if i - first >= TAPS:
                _add_run(series, first, i, weight, normal)
                added += i - first - TAPS + 1
            first = i + 1
    return added


def solve_filters(normal: Floats, target: int, predictors: Ints) -> tuple[Floats, float]:
    """Filters (predictors, 13) of eq. 2, and the share of the target's power that is left over.

    `predictors` ascend, since only the upper triangle of `normal` is filled.
    """
    rows = (predictors[:, None] * TAPS + np.arange(TAPS)).ravel()
    centre = target * TAPS + REACH
    matrix = normal[rows][:, rows]
    matrix.flat[:: len(rows) + 1] *= 1 + RIDGE
    right = np.where(rows < centre, normal[rows, centre], normal[centre, rows])
    _, taps, failed = dposv(matrix.T, right, lower=True, overwrite_a=True)
    if failed:
        return np.zeros((len(predictors), TAPS)), 1.0
    return taps.reshape(-1, TAPS), float(1 - taps @ right / normal[centre, centre])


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


def level_shift(residual: Floats, margin: int) -> float:
    """How far the record has moved from its prediction across a disturbance (eqs 11 and 12).

    `residual` is observed less predicted differences, with `margin` good samples at each end.
    """
    level = np.cumsum(residual)
    points = min(MEDIAN_POINTS, margin)
    return median(level[-margin - 1 :][:points]) - median(level[margin - points : margin])


def splice(residual: Floats, margin: int, shift: float, is_step: bool) -> Floats:
    """What to add to the predicted differences so that they join the record (eqs 4 to 10).

    Over each margin the record fades into the prediction, with weights that sum to one. After a
    step the record is moved back by `shift`; otherwise a trend takes the prediction up to it.
    """
    level = np.cumsum(residual)
    inside = len(residual) - 2 * margin
    before = median(level[max(margin - MEDIAN_POINTS, 0) : margin])
    observed = np.cos(0.5 * np.pi * np.arange(1, margin + 1) / (margin + 1)) ** 2
    after = before if is_step else before + shift
    if is_step:
        level[-margin:] -= shift
    level[:margin] = before + observed * (level[:margin] - before)
    level[margin:-margin] = before + (after - before) * np.arange(1, inside + 1) / inside
    level[-margin:-1] = after + observed[:0:-1] * (level[-margin:-1] - after)
    level[1:] -= level[:-1].copy()
    return level
