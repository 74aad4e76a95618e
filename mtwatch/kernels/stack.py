"""Robust stacking of event cross-spectra.

`spectra` is packed, (K, K, events), as kernels.events describes. Column 0 is the output. `inputs`
and `references` name equally many columns, and the fit is
z = S[0, references] S[inputs, references]^-1 (Oettinger and others, eq. 12), which is least
squares when they are the same.
"""

import math

import numpy as np

from mtwatch.kernels.events import explained_power
from mtwatch.kernels.jit import inner_kernel, inner_summing_kernel, kernel
from mtwatch.kernels.order_statistics import typical
from mtwatch.model.arrays import Complexes, Floats, Ints

RIDGE = 1e-11  # lets a site be its own remote, and is far below any real noise
ROUNDING = 1e-13  # of the output's power: what a perfect fit leaves
MOST_ITERATIONS = 12
SETTLED = 0.005  # change in the residual scale at which Huber's iterations end
TUKEY_ITERATIONS = 2
TUKEY_REACH = 4.0  # the weight is zero at this multiple of Huber's corner
# An event is judged as if it had no more independent values than this, about those of four windows.
# Beyond that its residual power differs from the rest's because noise varies, not by chance.
MOST_FREEDOM = 9.0
CONSISTENCY_LIMIT = 7.4  # the 0.995 quantile of a sum of two unit exponentials


@inner_kernel
def solve(system: Complexes, z: Complexes) -> None:
    """Gaussian elimination of the augmented (p, p + 1) `system`, in place; NaN if singular."""
    p = len(z)
    for i in range(p):
        pivot, largest = i, 0.0
        for j in range(i, p):
            size = abs(system[j, i].real) + abs(system[j, i].imag)
            if size > largest:
                pivot, largest = j, size
        if not largest > 0:
            for j in range(p):
                z[j] = complex(np.nan, np.nan)
            return
        inverse = 1 / system[pivot, i]
        for k in range(i, p + 1):
            value = system[pivot, k]
            system[pivot, k] = system[i, k]
            system[i, k] = value * inverse
        for j in range(i + 1, p):
            factor = system[j, i]
            for k in range(i, p + 1):
                system[j, k] -= factor * system[i, k]
    for i in range(p - 1, -1, -1):
        z[i] = system[i, p]
        for j in range(i + 1, p):
            z[i] -= system[i, j] * z[j]


@kernel
def solve_each(matrices: Complexes, output: int, inputs: Ints, references: Ints) -> Complexes:
    """(n, p): the fit of column `output` for each of the complex `matrices` (n, K, K)."""
    p = len(inputs)
    z = np.empty((len(matrices), p), np.complex128)
    system, solved = np.empty((p, p + 1), np.complex128), np.empty(p, np.complex128)
    for n in range(len(matrices)):
        for j in range(p):
            for i in range(p):
                system[j, i] = matrices[n, inputs[i], references[j]]
            if inputs[j] == references[j]:
                system[j, j] *= 1 + RIDGE
            system[j, p] = matrices[n, output, references[j]]
        solve(system, solved)
        for j in range(p):
            z[n, j] = solved[j]
    return z


@kernel
def unexplained_power(matrix: Complexes, z: Complexes, inputs: Ints) -> float:
    """Sum |output - z . inputs|^2 of one complex `matrix` (K, K)."""
    total = matrix[0, 0].real
    for i in range(len(inputs)):
        mixed = -2 * matrix[inputs[i], 0]
        for j in range(len(inputs)):
            mixed += matrix[inputs[i], inputs[j]] * z[j].conjugate()
        total += (z[i] * mixed).real
    return float(max(total, ROUNDING * matrix[0, 0].real))


@inner_summing_kernel
def _real_product(spectra: Floats, left: Complexes, right: Complexes, product: Floats) -> None:
    """Fill `product` (events,) with Re sum (left . c) conj(right . c), for mixtures (K,)."""
    for e in range(len(product)):
        product[e] = 0.0
    for i in range(len(left)):
        for j in range(i + 1):
            one = left[i] * right[j].conjugate()
            other = left[j] * right[i].conjugate() if j < i else 0j
            even, odd = one.real + other.real, other.imag - one.imag if j < i else 0.0
            if even != 0 or odd != 0:
                for e in range(len(product)):
                    product[e] += even * spectra[i, j, e] + odd * spectra[j, i, e]


@inner_summing_kernel
def weighted_sum(spectra: Floats, i: int, j: int, weight: Floats, first: int, stop: int) -> complex:
    """Of S[i, j] over the events first:stop."""
    high, low, real, imaginary = max(i, j), min(i, j), 0.0, 0.0
    for e in range(np.uintp(first), np.uintp(stop)):  # unsigned, or it would not vectorise
        real += weight[e] * spectra[high, low, e]
        imaginary += weight[e] * spectra[low, high, e]
    return complex(real, imaginary * ((i > j) - (i < j)))


@kernel
def leverage_weights(spectra: Floats, reference: int, size: Floats, prior: Floats) -> Floats:
    """(events,) `prior` weights, lowered where a few events would decide the fit.

    Only the pair of columns from `reference` counts: a weight that depended on noisy local inputs
    would bias a remote-reference fit. Each event sums `size` coefficients.
    """
    events, count = len(prior), 0
    x, y, counted = np.empty(events), np.empty(events), np.empty(events)
    for e in range(events):
        x[e] = spectra[reference, reference, e] / size[e]
        y[e] = spectra[reference + 1, reference + 1, e] / size[e]
        counted[e] = size[e] * (prior[e] > 0)
        count += prior[e] > 0
    per_x, per_y, weight = 1 / typical(x, counted), 1 / typical(y, counted), np.empty(events)
    for e in range(events):
        weight[e] = x[e] * per_x + y[e] * per_y
    limit = min(max(count / 8, 3.0), 100.0) * typical(weight, counted)
    for e in range(events):
        weight[e] = prior[e] * min(1.0, limit / weight[e]) if prior[e] > 0 else 0.0
    return weight


@kernel
def robust_stack(
    spectra: Floats, inputs: Ints, references: Ints, size: Floats, freedom: Floats, prior: Floats
) -> tuple[Complexes, Floats, Floats, float]:
    """Huber weights, then Tukey's, then the consistency step (Platz and Weckmann, section 2).

    Each event sums `size` coefficients, worth `freedom` independent ones; an event with `prior`
    weight zero plays no part. Returns z (p,), the events' weights and residual powers, and the
    typical residual power of one coefficient. z is NaN if the inputs do not determine it.
    """
    count, p = len(prior), len(inputs)
    weight, power, scaled = np.empty(count), np.empty(count), np.empty(count)
    to_mean, corner, members = np.empty(count), np.empty(count), np.empty(count)
    for e in range(count):
        weight[e], members[e] = prior[e], freedom[e] * (prior[e] > 0)
        root = 1 - 1 / (9 * freedom[e])  # the median of a gamma variable is its cube of the mean
        to_mean[e] = 1 / (size[e] * root * root * root)
        amplitude = 1 + 0.75 / math.sqrt(min(freedom[e], MOST_FREEDOM))  # 1.5 deviations
        corner[e] = size[e] * amplitude * amplitude
    system, z = np.empty((p, p + 1), np.complex128), np.empty(p, np.complex128)
    residual = np.zeros(len(spectra), np.complex128)
    scale, iteration, huber_iterations = np.nan, 0, MOST_ITERATIONS
    while True:
        for j in range(p):
            for i in range(p + 1):
                column = inputs[i] if i < p else 0
                total = weighted_sum(spectra, column, references[j], weight, count - count, count)
                system[j, i] = total * (1 + RIDGE * (column == references[j]))
        solve(system, z)
        residual[0] = 1
        for i in range(p):
            residual[inputs[i]] = -z[i]
        _real_product(spectra, residual, residual, power)
        for e in range(count):
            power[e] = max(power[e], ROUNDING * spectra[0, 0, e])
            scaled[e] = power[e] * to_mean[e]
        if math.isnan(z[0].real) or iteration > huber_iterations + TUKEY_ITERATIONS:
            return z, weight, power, scale
        if iteration == huber_iterations + TUKEY_ITERATIONS:
            _pull_towards_prediction(spectra, residual, references[0], scale, weight)
        else:
            previous, scale = scale, typical(scaled, members)
            _reweigh(power, corner, scale, prior, iteration >= huber_iterations, weight)
            if iteration < huber_iterations and abs(scale - previous) < SETTLED * scale:
                huber_iterations = iteration + 1
        iteration += 1


@inner_kernel
def _reweigh(
    power: Floats, corner: Floats, scale: float, prior: Floats, tukey: bool, weight: Floats
) -> None:
    """Fill `weight`. Huber's falls off from a residual power of `corner` times `scale`."""
    for e in range(len(power)):
        excess = max(math.sqrt(power[e] / (corner[e] * scale)), 1.0)
        reach = (excess - 1) * (1 / (TUKEY_REACH - 1))
        descent = max(1 - reach * reach, 0.0) if tukey else 1.0
        weight[e] = prior[e] / excess * descent * descent


@inner_kernel
def _pull_towards_prediction(
    spectra: Floats, residual: Complexes, reference: int, scale: float, weight: Floats
) -> None:
    """The consistency step, for events whose own response departs from the stack's.

    Replacing the share 1 - q of such an event's output by its prediction, over and over, ends
    where weighting it by q does. `residual` (K,) is the mixture of columns that the fit leaves.
    """
    a, b, s = reference, reference + 1, spectra
    parts, other = np.empty((4, len(weight))), np.zeros(len(spectra), np.complex128)
    for part in range(4):
        other[a + part // 2] = 1j if part % 2 else 1 + 0j
        _real_product(spectra, residual, other, parts[part])
        other[a + part // 2] = 0
    for e in range(len(weight)):
        u, v = complex(parts[0, e], parts[1, e]), complex(parts[2, e], parts[3, e])
        explained = explained_power(u, v, s[a, a, e], s[b, b, e], complex(s[b, a, e], -s[a, b, e]))
        # Tapered coefficients come in pairs that are much alike, hence the 2.
        if explained > 2 * scale * CONSISTENCY_LIMIT:
            weight[e] *= math.sqrt(2 * scale * CONSISTENCY_LIMIT / explained)
