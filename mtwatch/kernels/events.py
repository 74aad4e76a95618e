"""From windows' Fourier coefficients to the cross-spectra of events, and what each says alone.

An event's matrix is S[i, j] = sum c_i conj(c_j) over its windows and bins.
"""

import math

import numpy as np

from mtwatch.arrays import Complexes, Floats, Ints
from mtwatch.kernels.jit import kernel, summing_kernel

MOST_VALUES = 12  # in one event: four windows of three bins


@kernel
def taper(
    coefficients: Complexes,
    replaced: Floats,
    place: Ints,
    channels: Ints,
    weights: Floats,
    first_bin: int,
    columns: Complexes,
    columns_replaced: Floats,
) -> None:
    """Fill `columns` (C, n, bins) and `columns_replaced` (C, n) from the windows at `place` (n,).

    Bin b of column c is `weights[c, b]` (3,) times three neighbours from `first_bin` + b on, of
    `coefficients` (windows, channels, untapered bins). A window that is absent (place -1) or not
    finite gets zeros, and counts as wholly replaced.
    """
    for c in range(len(channels)):
        for w in range(len(place)):
            total = 0.0 if place[w] >= 0 else np.nan
            for b in range(columns.shape[2] if place[w] >= 0 else 0):
                real = imaginary = 0.0
                for k in range(3):
                    value = coefficients[place[w], channels[c], first_bin + b + k]
                    real += weights[c, b, k] * value.real
                    imaginary += weights[c, b, k] * value.imag
                columns[c, w, b] = complex(real, imaginary)
                total += abs(real) + abs(imaginary)
            if 0 < total < 1e38:
                columns_replaced[c, w] = replaced[place[w], channels[c]]
            else:
                columns_replaced[c, w] = 1.0
                for b in range(columns.shape[2]):
                    columns[c, w, b] = 0.0


@summing_kernel
def cross_spectra(
    table: Complexes, columns: Ints, windows: Ints, weight: Floats, edges: Ints
) -> Complexes:
    """(events, K, K) of the K `columns` of `table` (C, n, bins).

    Event e is windows[edges[e]:edges[e + 1]], each with its `weight`, and at most MOST_VALUES.
    """
    width, bins = len(columns), table.shape[2]
    spectra = np.empty((len(edges) - 1, width, width), np.complex128)
    real, imaginary = np.empty((width, MOST_VALUES)), np.empty((width, MOST_VALUES))
    for e in range(len(edges) - 1):
        filled = 0
        for w in range(edges[e], edges[e + 1]):
            root = math.sqrt(weight[w])
            for i in range(width):
                for b in range(bins):
                    value = table[columns[i], windows[w], b]
                    real[i, filled + b] = root * value.real
                    imaginary[i, filled + b] = root * value.imag
            filled += bins
        for i in range(width):
            # Padding gives the sums a fixed length, which the compiler unrolls.
            for k in range(filled, MOST_VALUES):
                real[i, k] = imaginary[i, k] = 0.0
            for j in range(i + 1):
                even = odd = 0.0
                for k in range(MOST_VALUES):
                    even += real[i, k] * real[j, k] + imaginary[i, k] * imaginary[j, k]
                    odd += imaginary[i, k] * real[j, k] - real[i, k] * imaginary[j, k]
                spectra[e, i, j] = complex(even, odd)
                spectra[e, j, i] = complex(even, -odd if j < i else 0.0)
    return spectra


@kernel
def explained_power(u: complex, v: complex, aa: float, bb: float, ab: complex) -> float:
    """What two columns a and b explain of a third, whose cross-spectra with them are u and v.

    NaN if a and b do not vary independently.
    """
    determinant = aa * bb - ab.real**2 - ab.imag**2
    if not determinant > 1e-12 * aa * bb:
        return np.nan
    direct = (u.real**2 + u.imag**2) * bb + (v.real**2 + v.imag**2) * aa
    return (direct - 2 * (u * ab * v.conjugate()).real) / determinant


@kernel
def incoherent_power(spectra: Complexes) -> Floats:
    """(events,) what each event's own fit on columns 1 and 2 leaves of column 0.

    An event that has no fit of its own keeps all its power.
    """
    left = np.empty(len(spectra))
    for e in range(len(spectra)):
        s, power = spectra[e], spectra[e, 0, 0].real
        explained = explained_power(s[0, 1], s[0, 2], s[1, 1].real, s[2, 2].real, s[1, 2])
        left[e] = power if math.isnan(explained) else max(power - explained, 1e-13 * power)
    return left


def weakest_coherence(spectrum: Complexes, first: int, second: int) -> float:
    """The lesser squared canonical coherence of two pairs of columns of one matrix (K, K).

    The pairs start at `first` and `second`. It is 0 if the two of a pair are one.
    """
    s, a, b, c, d = spectrum.tolist(), first, first + 1, second, second + 1
    near = (s[a][a] * s[b][b] - s[a][b] * s[b][a]).real
    far = (s[c][c] * s[d][d] - s[c][d] * s[d][c]).real
    if not (near > 1e-12 * (s[a][a] * s[b][b]).real and far > 1e-12 * (s[c][c] * s[d][d]).real):
        return 0.0
    # The two coherences are the eigenvalues of Saa^-1 Sac Scc^-1 Sca: take its trace and product.
    ac, ad = s[b][b] * s[a][c] - s[a][b] * s[b][c], s[b][b] * s[a][d] - s[a][b] * s[b][d]
    bc, bd = s[a][a] * s[b][c] - s[b][a] * s[a][c], s[a][a] * s[b][d] - s[b][a] * s[a][d]
    ca, cb = s[d][d] * s[c][a] - s[c][d] * s[d][a], s[d][d] * s[c][b] - s[c][d] * s[d][b]
    da, db = s[c][c] * s[d][a] - s[d][c] * s[c][a], s[c][c] * s[d][b] - s[d][c] * s[c][b]
    mean = 0.5 * (ac * ca + ad * da + bc * cb + bd * db).real / near / far
    product = abs(s[a][c] * s[b][d] - s[a][d] * s[b][c]) ** 2 / near / far
    return float(min(max(mean - math.sqrt(max(mean**2 - product, 0)), 0), 1))
