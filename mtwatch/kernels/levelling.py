"""Cross-products in which no window weighs much, for a first look that no spike decides."""

import math

import numpy as np

from mtwatch.kernels.jit import kernel
from mtwatch.kernels.order_statistics import median
from mtwatch.model.arrays import Complexes


@kernel
def levelled_products(values: Complexes) -> tuple[Complexes, int]:
    """(rows, rows) over the windows of (rows, windows) that are finite throughout, and their count.

    Each row is measured against its geometric mean, and a window with over twice the median power
    is scaled down to that.
    """
    rows, count = len(values), 0
    kept = np.empty(values.shape[1], np.intp)
    for w in range(len(kept)):
        total = 0j
        for row in range(rows):
            total += values[row, w]
        kept[count] = w
        count += math.isfinite(total.real + total.imag)
    size, power, products = np.zeros(count), np.empty(count), np.zeros((rows, rows), np.complex128)
    if not count:
        return products, 0
    for row in range(rows):
        logarithms = 0.0
        for k in range(count):
            power[k] = (values[row, kept[k]] * values[row, kept[k]].conjugate()).real
            logarithms += math.log(power[k] + 1e-150)
        for k in range(count):
            size[k] += power[k] * math.exp(-logarithms / count)
    limit = 2 * median(size)
    for k in range(count):
        weight = 1 / (max(size[k], limit) + 1e-150)
        for i in range(rows):
            for j in range(rows):
                products[i, j] += weight * values[i, kept[k]] * values[j, kept[k]].conjugate()
    return products, count
