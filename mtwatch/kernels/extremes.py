"""The events at the low end of some measure."""

import math

import numpy as np

from mtwatch.kernels.jit import kernel
from mtwatch.kernels.order_statistics import running_median, select, typical
from mtwatch.model.arrays import Bools, Floats

REACH = 2.5  # times the value at the given rank


@kernel
def least(
    values: Floats, among: Bools, rank: int, smoothed_from: int, length: int, freedom: Floats
) -> tuple[Bools, float]:
    """(n,) those `among` that are within reach of the value of that rank, and their typical one.

    From `smoothed_from` on, the running median of `length` is judged. With none chosen, the typical
    value is NaN.
    """
    n = len(values)
    judged, work, weight, chosen = np.empty(n), np.empty(n), np.empty(n), np.empty(n, np.bool_)
    for e in range(n):
        judged[e] = values[e] if among[e] and not math.isnan(values[e]) else np.inf
    if n - smoothed_from > length:
        smooth = running_median(judged[smoothed_from:], length)
        for e in range(len(smooth)):
            judged[smoothed_from + e] = smooth[e]
    for e in range(n):
        work[e] = judged[e]
    limit, count = REACH * select(work, n, rank), 0
    for e in range(n):
        chosen[e] = among[e] and judged[e] <= limit
        weight[e] = freedom[e] * chosen[e]
        count += chosen[e]
    return chosen, typical(values, weight) if count else np.nan
