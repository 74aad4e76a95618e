"""The six deterministic starts of the MCD (Platz and Weckmann 2019, Appendix A)."""

import math
from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from mtwatch.kernels.jit import inner_summing_kernel, kernel
from mtwatch.kernels.order_statistics import median, medians, qn_of_sorted, tau_scale
from mtwatch.model.arrays import Floats, Ints

TAU_FROM_EVENTS = 1000
SEVENTH = 6


def robust_scales(rows: Floats) -> Floats:
    """Of each row of (rows, n)."""
    return tau_scale(rows) if rows.shape[1] >= TAU_FROM_EVENTS else qn_of_sorted(np.sort(rows))


def start_distances(standard: Floats) -> Floats:
    """(7, n) squared distances of `standard` (p, n) under each, and a row for the seventh start."""
    p, n = standard.shape
    shapes = _shapes(standard, np.tanh(standard), standard.argsort(), _normal_scores(n))
    i, j, mixing = _pairs(p)
    plus, minus = robust_scales(mixing @ standard).reshape(2, -1) ** 2
    shapes[5, i, j] = (plus - minus) / 4  # eigh reads only the lower triangle

    axes = np.linalg.eigh(shapes)[1]
    projected = axes.mT.reshape(-1, p) @ standard
    scales = np.maximum(robust_scales(projected), 1e-100).reshape(-1, 1, p)
    sphered = np.matmul(((axes / scales) @ axes.mT).reshape(-1, p), standard, out=projected)
    sphered -= medians(sphered)[:, None]
    sphered *= sphered
    squared = np.empty((SEVENTH + 1, n))
    sphered.reshape(-1, p, n).sum(axis=1, out=squared[:SEVENTH])
    return squared


@lru_cache(maxsize=256)
def _normal_scores(n: int) -> Floats:
    return np.asarray(ndtri((np.arange(1, n + 1) - 1 / 3) / (n + 1 / 3)))


@lru_cache(maxsize=4)
def _pairs(p: int) -> tuple[Ints, Ints, Floats]:
    """Each two variables, and the rows that make their sums and then their differences."""
    (i, j), unit = np.tril_indices(p, -1), np.eye(p)
    return i, j, np.vstack([unit[i] + unit[j], unit[i] - unit[j]])


@inner_summing_kernel
def _products(rows: Floats, weight: Floats, is_centred: bool, shape: Floats) -> None:
    """Fill the lower triangle of `shape` with the weighted sums of products of `rows` (p, n)."""
    for i in range(len(rows)):
        total = moment = 0.0
        for k in range(len(weight)):
            total, moment = total + weight[k], moment + weight[k] * rows[i, k]
        for k in range(len(weight) * is_centred):
            rows[i, k] -= moment / total
        for j in range(i + 1):
            total = 0.0
            for k in range(len(weight)):
                total += weight[k] * rows[i, k] * rows[j, k]
            shape[i, j] = total


@kernel
def _shapes(standard: Floats, tanh: Floats, order: Ints, scores: Floats) -> Floats:
    """(6, p, p) lower triangles. The last is left as the unit matrix.

    First the correlations of `tanh`, of the ranks and of the normal `scores`; then the covariances
    of the spatial signs and of the inner half of the points.
    """
    p, n = standard.shape
    shapes, rows, norm, weight = np.zeros((6, p, p)), np.empty((p, n)), np.zeros(n), np.empty(n)
    for i in range(p):
        shapes[5, i, i] = 1.0
        for k in range(n):
            norm[k] += standard[i, k] * standard[i, k]
    middle = median(norm)
    for start in range(5):
        for k in range(n):
            weight[k] = 1.0 if start < 3 else norm[k] <= middle
            if start == 3:
                weight[k] = 1 / max(norm[k], 1e-300)
        for i in range(p):
            for k in range(n):
                if start in (1, 2):
                    rows[i, order[i, k]] = k if start == 1 else scores[k]
                else:
                    rows[i, k] = standard[i, k] if start else tanh[i, k]
        shape = shapes[start]
        _products(rows, weight, start != 3, shape)
        for i in range(p - 1 if start < 3 else -1, -1, -1):
            for j in range(i + 1):
                shape[i, j] /= math.sqrt(shape[i, i] * shape[j, j])
    return shapes
