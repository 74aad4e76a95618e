"""Robust stacking of event cross-spectra.

`spectra` is (events, K, K) with S[i, j] = sum c_i conj(c_j). Column 0 is the output. `inputs` and
`references` name equally many columns, and the fit is z = S[0, references] S[inputs, references]^-1
(Oettinger and others, eq. 12), which is least squares when they are the same.
"""

import math

import numpy as np

from mtwatch.arrays import Bools, Complexes, Floats, Ints
from mtwatch.kernels.events import explained_power
from mtwatch.kernels.jit import kernel, summing_kernel
from mtwatch.kernels.order import select

RIDGE = 1e-11  # lets a site be its own remote, and is far below any real noise
MOST_ITERATIONS = 12
SETTLED = 0.005  # change in the residual scale at which Huber's iterations end
TUKEY_ITERATIONS = 2
TUKEY_REACH = 4.0  # the weight is zero at this multiple of Huber's corner
CONSISTENCY_LIMIT = 7.4  # the 0.995 quantile of a sum of two unit exponentials


@kernel
def _solve(system: Complexes, z: Complexes) -> None:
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
def solve_each(spectra: Complexes, output: int, inputs: Ints, references: Ints) -> Complexes:
    """(events, p): the fit of column `output` for each matrix on its own."""
    p = len(inputs)
    z = np.empty((len(spectra), p), np.complex128)
    system = np.empty((p, p + 1), np.complex128)
    for e in range(len(spectra)):
        for j in range(p):
            for i in range(p):
                system[j, i] = spectra[e, inputs[i], references[j]]
            if inputs[j] == references[j]:
                system[j, j] *= 1 + RIDGE
            system[j, p] = spectra[e, output, references[j]]
        _solve(system, z[e])
    return z


@summing_kernel
def residual_power(spectra: Complexes, z: Complexes, inputs: Ints) -> Floats:
    """(events,) sum |output - z . inputs|^2, for `z` (p,)."""
    power = np.empty(len(spectra))
    for e in range(len(spectra)):
        total = output = spectra[e, 0, 0].real
        for i in range(len(inputs)):
            row = inputs[i]
            half = 0.5 * spectra[e, row, row] * z[i].conjugate() - spectra[e, row, 0]
            for j in range(i):
                half += spectra[e, row, inputs[j]] * z[j].conjugate()
            total += 2 * (z[i] * half).real
        # Rounding leaves about this much of a perfect fit.
        power[e] = max(total, 1e-13 * output)
    return power


@summing_kernel
def _add(spectra: Complexes, e: int, weight: float, sums: Complexes, to: int) -> None:
    for i in range(spectra.shape[1]):
        for j in range(spectra.shape[1]):
            value = spectra[e, i, j]
            sums[to, i, j] += complex(weight * value.real, weight * value.imag)


@kernel
def jackknife_sums(spectra: Complexes, weight: Floats, blocks: int) -> Complexes:
    """(blocks + 1, K, K) weighted sums with each block of events left out, and last the whole.

    The events of positive weight are dealt into `blocks` consecutive blocks of like number.
    """
    width, used, seen = spectra.shape[1], 0, 0
    sums = np.zeros((blocks + 1, width, width), np.complex128)
    for e in range(len(spectra)):
        used += weight[e] > 0
    for e in range(len(spectra)):
        if weight[e] > 0:
            _add(spectra, e, -weight[e], sums, seen * blocks // used)
            seen += 1
    for block in range(blocks):
        _add(sums, block, -1.0, sums, blocks)
    for block in range(blocks):
        _add(sums, blocks, 1.0, sums, block)
    return sums


@kernel
def typical(values: Floats, members: Bools) -> float:
    """The upper median of the `members`' values."""
    work, count = np.empty(len(values)), 0
    for e in range(len(values)):
        work[count] = values[e]
        count += members[e]
    return select(work, count, count // 2)


@kernel
def leverage_weights(spectra: Complexes, reference: int, members: Bools) -> Floats:
    """(events,) prior weights: 0 but for `members`, and less where a few would decide the fit.

    Only the pair of columns from `reference` counts: a weight that depended on noisy local inputs
    would bias a remote-reference fit.
    """
    x, y, count = np.empty(len(spectra)), np.empty(len(spectra)), 0
    for e in range(len(spectra)):
        x[e] = spectra[e, reference, reference].real
        y[e] = spectra[e, reference + 1, reference + 1].real
        count += members[e]
    usual_x, usual_y = typical(x, members), typical(y, members)
    for e in range(len(spectra)):
        x[e] = x[e] / usual_x + y[e] / usual_y
    limit = min(max(count / 8, 3.0), 100.0) * typical(x, members)
    for e in range(len(spectra)):
        x[e] = min(1.0, limit / x[e]) if members[e] else 0.0
    return x


@kernel
def _reweigh(
    power: Floats, size: Floats, freedom: Floats, prior: Floats, tukey: bool, weight: Floats
) -> float:
    """Fill `weight` from residual powers; return the typical power of one coefficient."""
    count = 0
    for e in range(len(power)):
        # The median of a gamma variable lies this far under its mean.
        weight[count] = power[e] / (size[e] * (1 - 1 / (9 * freedom[e])) ** 3)
        count += prior[e] > 0
    scale = select(weight, count, count // 2)
    for e in range(len(power)):
        corner = 1 + 0.75 / math.sqrt(freedom[e])  # 1.5 deviations of the amplitude
        excess = max(math.sqrt(power[e] / (size[e] * scale)) / corner, 1.0)
        descent = max(1 - ((excess - 1) / (TUKEY_REACH - 1)) ** 2, 0.0) ** 2
        weight[e] = prior[e] / excess * (descent if tukey else 1.0)
    return scale


@kernel
def _pull_towards_prediction(
    spectra: Complexes, z: Complexes, inputs: Ints, references: Ints, scale: float, weight: Floats
) -> None:
    """The consistency step, for events whose own response departs from the stack's.

    Replacing the share 1 - q of such an event's output by its prediction, over and over, ends
    where weighting it by q does.
    """
    a, b = references[0], references[1]
    for e in range(len(spectra)):
        s = spectra[e]
        u, v = s[0, a], s[0, b]
        for i in range(len(inputs)):
            u -= z[i] * s[inputs[i], a]
            v -= z[i] * s[inputs[i], b]
        # Tapered coefficients come in pairs that are much alike, hence the 2.
        departure = explained_power(u, v, s[a, a].real, s[b, b].real, s[a, b]) / (2 * scale)
        if departure > CONSISTENCY_LIMIT:
            weight[e] *= math.sqrt(CONSISTENCY_LIMIT / departure)


@kernel
def robust_stack(
    spectra: Complexes, inputs: Ints, references: Ints, size: Floats, freedom: Floats, prior: Floats
) -> tuple[Complexes, Floats, float]:
    """Huber weights, then Tukey's, then the consistency step (Platz and Weckmann, section 2).

    Each event sums `size` coefficients, worth `freedom` independent ones; an event with `prior`
    weight zero plays no part. Returns z (p,), the weights, and the typical residual power of one
    coefficient. z is NaN if the inputs do not determine it.
    """
    count, width = len(spectra), spectra.shape[1]
    weight, summed = np.empty(count), np.zeros(count)
    sums = np.zeros((1, width, width), np.complex128)
    for e in range(count):
        weight[e] = prior[e]
    zero = len(sums) - 1  # numba would compile the callees a second time for a literal
    scale, iteration, huber_iterations = np.nan, 0, MOST_ITERATIONS
    while True:
        # Most weights stay as they are, so only the changes are summed.
        for e in range(count):
            if weight[e] != summed[e]:
                _add(spectra, e, weight[e] - summed[e], sums, zero)
                summed[e] = weight[e]
        z = solve_each(sums, zero, inputs, references)[0]
        if math.isnan(z[0].real) or iteration > huber_iterations + TUKEY_ITERATIONS:
            return z, weight, scale
        if iteration < huber_iterations + TUKEY_ITERATIONS:
            power, previous = residual_power(spectra, z, inputs), scale
            scale = _reweigh(power, size, freedom, prior, iteration >= huber_iterations, weight)
            if iteration < huber_iterations and abs(scale - previous) < SETTLED * scale:
                huber_iterations = iteration + 1
        else:
            _pull_towards_prediction(spectra, z, inputs, references, scale, weight)
        iteration += 1
