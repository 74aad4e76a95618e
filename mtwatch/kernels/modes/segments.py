"""The arithmetic of each segment, for all at once. Segments come last, so that loops vectorise."""

import numpy as np

from mtwatch.kernels.jit import inner_summing_kernel, kernel, summing_kernel
from mtwatch.kernels.order_statistics import narrow, select
from mtwatch.model.arrays import Bools, Complexes, Floats, Ints


@summing_kernel
def normal_equations(
    loadings: Complexes, rows: Ints, values: Complexes, precision: Floats
) -> tuple[Complexes, Complexes]:
    """Of eq. 16, from these `rows` of (channels, modes) and of two (channels, segments).

    The information is (modes, modes, segments), and the evidence (modes, segments).
    """
    modes, count = loadings.shape[1], values.shape[1]
    information = np.zeros((modes, modes, count), np.complex128)
    evidence = np.zeros((modes, count), np.complex128)
    for i in range(modes):
        for row in rows:
            own = loadings[row, i].conjugate()
            for s in range(count):
                evidence[i, s] += own * _scaled(values[row, s], precision[row, s])
            for j in range(i + 1):
                product = own * loadings[row, j]
                for s in range(count):
                    information[i, j, s] += _scaled(product, precision[row, s])
        for j in range(i):
            for s in range(count):
                information[j, i, s] = information[i, j, s].conjugate()
    return information, evidence


@inner_summing_kernel
def _scaled(value: complex, by: float) -> complex:
    """Numba would make a complex number of `by` first."""
    return complex(value.real * by, value.imag * by)


@summing_kernel
def posterior(information: Complexes, evidence: Complexes) -> Complexes:
    """The scores (modes, segments). `information` becomes (I + information)^-1, their spread.

    By Gauss and Jordan; a positive definite matrix needs no pivoting.
    """
    inverse, (modes, count) = information, evidence.shape
    scores, factor = np.zeros((modes, count), np.complex128), np.empty(count, np.complex128)
    for k in range(modes):
        for s in range(count):
            factor[s], inverse[k, k, s] = 1 / (inverse[k, k, s].real + 1), 1
        for j in range(modes):
            for s in range(count):
                inverse[k, j, s] = _scaled(inverse[k, j, s], factor[s].real)
        for i in range(modes):
            if i != k:
                for s in range(count):
                    factor[s], inverse[i, k, s] = inverse[i, k, s], 0
                for j in range(modes):
                    for s in range(count):
                        inverse[i, j, s] -= factor[s] * inverse[k, j, s]
    for i in range(modes):
        for j in range(modes):
            for s in range(count):
                scores[i, s] += inverse[i, j, s] * evidence[j, s]
    return scores


@summing_kernel
def carried_errors(rows: Complexes, spread: Complexes) -> tuple[Floats, Floats]:
    """For `rows` (n, p) on the first p modes, and their `spread` V: r V r^H, and |r V|^2.

    Each is (n, segments).
    """
    count = spread.shape[2]
    variance, power = np.zeros((len(rows), count)), np.zeros((len(rows), count))
    through = np.empty(count, np.complex128)
    for r in range(len(rows)):
        for k in range(len(spread)):
            for s in range(count):
                through[s] = 0
            for i in range(rows.shape[1]):
                weight = rows[r, i]
                for s in range(count):
                    through[s] += weight * spread[i, k, s]
            own = rows[r, k] if k < rows.shape[1] else 0j
            for s in range(count):
                x, y = through[s].real, through[s].imag
                variance[r, s] += x * own.real + y * own.imag
                power[r, s] += x * x + y * y
    return variance, power


@kernel
def typical_power(powers: Floats, counted: Bools) -> Floats:
    """The mean of each row, were it complex Gaussian, from the median of what is counted."""
    found, kept, work = np.zeros(len(powers)), np.empty(powers.shape[1]), np.empty(powers.shape[1])
    for r in range(len(powers)):
        count = 0
        for s in range(powers.shape[1]):
            kept[count] = powers[r, s] if powers[r, s] < np.inf else np.inf
            count += counted[r, s]
        if count:
            near, below = narrow(kept[:count], count // 2, work)
            middle = select(work, near, count // 2 - below)
            found[r] = middle / np.log(2) if middle < np.inf else 0.0
    return found
