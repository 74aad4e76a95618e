"""Robust stacking of event cross-spectra.

`spectra` is (events, K, K) with S[i, j] = sum c_i conj(c_j). Column 0 is the output. `inputs` and
`references` name equally many columns, and the fit is z = S[0, references] S[inputs, references]^-1
(Oettinger and others, eq. 12), which is least squares when they are the same.
"""

import numpy as np

from mtwatch.arrays import Bools, Complexes, Floats, Ints
from mtwatch.kernels.jit import kernel
from mtwatch.kernels.order import median

RIDGE = 1e-11  # lets a site be its own remote, and is far below any real noise
MOST_ITERATIONS = 12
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


@kernel
def residual_power(spectra: Complexes, z: Complexes, inputs: Ints) -> Floats:
    """(events,) sum |output - z . inputs|^2; `z` is (1, p) for all events, or (events, p)."""
    power = np.empty(len(spectra))
    for e in range(len(spectra)):
        row = z[e if len(z) > 1 else 0]
        total = spectra[e, 0, 0].real
        for i in range(len(inputs)):
            half = 0.5 * row[i].conjugate() * spectra[e, inputs[i], inputs[i]]
            half -= spectra[e, inputs[i], 0]
            for j in range(i):
                half += row[j].conjugate() * spectra[e, inputs[i], inputs[j]]
            total += 2 * (row[i] * half).real
        # Rounding leaves about this much of a perfect fit.
        power[e] = total if np.isnan(total) else max(total, 1e-13 * spectra[e, 0, 0].real)
    return power


@kernel
def block_sums(spectra: Complexes, weight: Floats, block: Ints, blocks: int) -> Complexes:
    """(blocks, K, K) weighted sums of the events in each block."""
    width = spectra.shape[1]
    sums = np.zeros((blocks, width, width), np.complex128)
    for e in range(len(spectra)):
        if weight[e] > 0:
            total = sums[block[e]]
            for i in range(width):
                for j in range(width):
                    total[i, j] += weight[e] * spectra[e, i, j]
    return sums


@kernel
def _reweigh(
    power: Floats, size: Floats, freedom: Floats, prior: Floats, tukey: bool, weight: Floats
) -> float:
    """Fill `weight` from residual powers; return the typical power of one coefficient."""
    typical, count = np.empty(len(power)), 0
    for e in range(len(power)):
        if prior[e] > 0:
            # The median of a gamma variable lies this far under its mean.
            typical[count] = power[e] / size[e] / (1 - 1 / (9 * freedom[e])) ** 3
            count += 1
    scale = median(typical[:count])
    for e in range(len(power)):
        corner = 1 + 0.75 / np.sqrt(freedom[e])  # 1.5 deviations of the amplitude
        excess = np.sqrt(power[e] / size[e] / scale) / corner
        weight[e] = prior[e]
        if excess > 1:
            weight[e] /= excess
            if tukey:
                weight[e] *= max(1 - ((excess - 1) / (TUKEY_REACH - 1)) ** 2, 0.0) ** 2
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
        aa, bb = s[a, a].real, s[b, b].real
        determinant = aa * bb - abs(s[a, b]) ** 2
        if determinant > 1e-9 * aa * bb:
            explained = abs(u) ** 2 * bb + abs(v) ** 2 * aa - 2 * (u * s[a, b] * v.conjugate()).real
            # Tapered coefficients come in pairs that are much alike, hence the 2.
            departure = explained / determinant / (2 * scale)
            if departure > CONSISTENCY_LIMIT:
                weight[e] *= np.sqrt(CONSISTENCY_LIMIT / departure)


def leverage_weights(spectra: Complexes, references: Ints, members: Bools) -> Floats:
    """(events,) prior weights: 0 but for `members`, and less where a few would decide the fit.

    Only the reference counts: a weight that depended on noisy local inputs would bias a
    remote-reference fit.
    """
    pair = references[:2]
    power = spectra[:, pair, pair].real[members]
    leverage = power[:, 0] / median(power[:, 0].copy()) + power[:, 1] / median(power[:, 1].copy())
    limit = min(max(len(power) / 8, 3.0), 100.0) * median(leverage)
    weight = np.zeros(len(spectra))
    weight[members] = np.minimum(1.0, limit / leverage)
    return weight


def robust_stack(
    spectra: Complexes, inputs: Ints, references: Ints, size: Floats, freedom: Floats, prior: Floats
) -> tuple[Complexes, Floats, float]:
    """Huber weights, then Tukey's, then the consistency step (Platz and Weckmann, section 2).

    Each event sums `size` coefficients, worth `freedom` independent ones; an event with `prior`
    weight zero plays no part. Returns z (p,), the weights, and the typical residual power of one
    coefficient. z is NaN if the inputs do not determine it.
    """
    weight, scale = prior.copy(), np.nan
    one_block = np.zeros(len(spectra), np.intp)

    def fit() -> Complexes:
        return solve_each(block_sums(spectra, weight, one_block, 1), 0, inputs, references)

    z = fit()
    for tukey, iterations in ((False, MOST_ITERATIONS), (True, TUKEY_ITERATIONS)):
        for _ in range(iterations):
            if np.isnan(z[0, 0]):
                return z[0], weight, scale
            power, previous = residual_power(spectra, z, inputs), scale
            scale = _reweigh(power, size, freedom, prior, tukey, weight)
            z = fit()
            if not tukey and abs(scale - previous) < 0.002 * scale:
                break
    _pull_towards_prediction(spectra, z[0], inputs, references, scale, weight)
    return fit()[0], weight, scale
