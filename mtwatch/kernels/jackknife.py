"""Sums of weighted events with blocks of them left out, and the scatter of the fits to those."""

import numpy as np

from mtwatch.kernels.jit import kernel
from mtwatch.kernels.stack import weighted_sum
from mtwatch.model.arrays import Complexes, Floats


@kernel
def weighted_totals(
    weight: Floats, prior: Floats, size: Floats, freedom: Floats, windows: Floats, replaced: Floats
) -> tuple[int, float, float, float, float, float, float]:
    """Over the events of positive `weight`: their number, their windows and their freedom.

    Then, weighted: their size, their freedom, their mean `replaced` share, and the mean of
    1 / freedom over all, counting those alone that the stack has weighted down from their `prior`.
    """
    count, used, values, total, weighted, made_up, leaning = 0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    for e in range(len(weight)):
        if weight[e] > 0:
            count, used, values = count + 1, used + windows[e], values + freedom[e]
            each = weight[e] * size[e]
            total, weighted = total + each, weighted + weight[e] * freedom[e]
            made_up += each * replaced[e]
            leaning += each / freedom[e] * (weight[e] < 0.999 * prior[e])
    return count, used, values, total, weighted, made_up / total, leaning / total


@kernel
def jackknife_sums(spectra: Floats, weight: Floats, size: Floats, blocks: int) -> Complexes:
    """(blocks + 1, K, K) weighted sums with each block of events left out, and last the whole.

    The events of positive weight, at least `blocks` of them, are dealt into consecutive blocks of
    like total `size`.
    """
    width, left, remaining, block = len(spectra), 0, 0.0, 0
    edges = np.empty(blocks + 1, np.intp)
    for e in range(len(weight)):
        left += weight[e] > 0
        remaining += size[e] * (weight[e] > 0)
    room = 0.0
    for e in range(len(weight)):
        if weight[e] > 0:
            if block < blocks and (room < 0.5 * size[e] or left <= blocks - block):
                edges[block], room = e, remaining / (blocks - block)
                block += 1
            room, remaining, left = room - size[e], remaining - size[e], left - 1
    for rest in range(block, blocks + 1):
        edges[rest] = len(weight)
    sums = np.empty((blocks + 1, width, width), np.complex128)
    for i in range(width):
        for j in range(i + 1):
            whole = sums[blocks, i, j] = 0j
            for block in range(blocks):
                part = weighted_sum(spectra, i, j, weight, edges[block], edges[block + 1])
                sums[block, i, j] = part
                whole += part
            for block in range(blocks + 1):
                others = whole - sums[block, i, j]
                sums[block, i, j], sums[block, j, i] = others, others.conjugate()
    return sums


@kernel
def scatter(replicates: Complexes) -> tuple[Complexes, float]:
    """(2, 2) sum of d d^H over the departures d from their mean of `replicates` (n + 1, 2 or more).

    The last row is left out. Also gives the correlation of each departure with the next.
    """
    count, mean_x, mean_y = len(replicates) - 1, 0j, 0j
    for n in range(count):
        mean_x += replicates[n, 0] * (1 / count)
        mean_y += replicates[n, 1] * (1 / count)
    xx = yy = onward = 0.0
    x = y = across = 0j
    for n in range(count):
        last_x, last_y, x, y = x, y, replicates[n, 0] - mean_x, replicates[n, 1] - mean_y
        xx, yy = xx + (x * x.conjugate()).real, yy + (y * y.conjugate()).real
        across += x * y.conjugate()
        onward += (x * last_x.conjugate() + y * last_y.conjugate()).real
    total = np.empty((2, 2), np.complex128)
    total[0, 0], total[0, 1], total[1, 0], total[1, 1] = xx, across, across.conjugate(), yy
    return total, onward / (xx + yy + 1e-300)
