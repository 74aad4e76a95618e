"""From windows' Fourier coefficients to the cross-spectra of events, and what each says alone.

An event's matrix is S[i, j] = sum c_i conj(c_j) over its windows and bins. Being Hermitian, it is
packed into reals: for i >= j, `spectra[i, j]` is the real part of S[i, j], and for i > j
`spectra[j, i]` is its imaginary part. Events come last, (K, K, events), so that loops vectorise.
"""

import math

import numpy as np

from mtwatch.kernels.jit import inner_kernel, kernel, summing_kernel
from mtwatch.kernels.order_statistics import median
from mtwatch.model.arrays import Complexes, Floats, Ints

_CHUNK = 96  # events whose sums fit the processor's cache together


@summing_kernel
def taper(
    index: Ints,
    coefficients: Complexes,
    replaced: Floats,
    wanted: Ints,
    channels: Ints,
    weights: Floats,
    first_bin: int,
    columns: Complexes,
    columns_replaced: Floats,
) -> None:
    """Fill `columns` (C, n, bins) and `columns_replaced` (C, n) for the `wanted` (n,) windows.

    Bin b of column c is `weights[c, b]` (3,) times three neighbours from `first_bin` + b on, of
    `coefficients` (windows, channels, untapered bins), whose windows are numbered by `index`.
    A window that is absent or not finite gets zeros, and counts as wholly replaced.
    """
    place, first_bin = 0, max(first_bin, 0)
    for w in range(len(wanted)):
        while place < len(index) and index[place] < wanted[w]:
            place += 1
        present = place < len(index) and index[place] == wanted[w]
        for c in range(len(channels)):
            channel, total = max(channels[c], 0), 0.0
            for b in range(columns.shape[2] if present else 0):
                real = imaginary = 0.0
                for k in range(3):
                    value = coefficients[place, channel, first_bin + b + k]
                    real += weights[c, b, k] * value.real
                    imaginary += weights[c, b, k] * value.imag
                columns[c, w, b] = complex(real, imaginary)
                total += abs(real) + abs(imaginary)
            if 0 < total < 1e38:
                columns_replaced[c, w] = replaced[place, channel]
            else:
                columns_replaced[c, w] = 1.0
                for b in range(columns.shape[2]):
                    columns[c, w, b] = 0.0


@kernel
def usable_windows(replaced: Floats, columns: Ints, most: float) -> tuple[Ints, Floats]:
    """The windows in which no column of `replaced` (C, n) exceeds `most`, and the largest share."""
    largest, rows, count = np.zeros(replaced.shape[1]), np.empty(replaced.shape[1], np.intp), 0
    for c in range(len(columns)):
        column = columns[c]
        for w in range(len(largest)):
            largest[w] = max(largest[w], replaced[column, w])
    for w in range(len(largest)):
        rows[count], largest[count] = w, largest[w]
        count += largest[w] <= most
    return rows[:count], largest[:count]


@kernel
def covered_share(first: Ints, stop: Ints, start: Ints, edges: Ints, weights: Floats) -> Floats:
    """How much of each window lies in the ascending, separate spans first:stop.

    Part k of window w runs from `start[w]` + `edges[k]` to the next edge, and counts `weights[k]`.
    """
    share, earliest = np.zeros(len(start)), 0
    for w in range(len(start)):
        while earliest < len(stop) and stop[earliest] <= start[w] + edges[0]:
            earliest += 1
        span = earliest
        while span < len(first) and first[span] < start[w] + edges[len(weights)]:
            for k in range(len(weights)):
                low, high = start[w] + edges[k], start[w] + edges[k + 1]
                inside = min(high, stop[span]) - max(low, first[span])
                share[w] += weights[k] * (max(inside, 0) / (high - low))
            span += 1
    return share


@kernel
def group_windows(
    index: Ints,
    replaced: Floats,
    noisy: Floats,
    tolerated: float,
    shift: int,
    bins: int,
    freedom: float,
) -> tuple[Ints, Floats, Floats, Ints]:
    """Deal n windows into events: runs that share `index` >> `shift`, and a side of `tolerated`.

    Gives the events' edges, and the windows' weights (n,). Then (5, events): the number of windows,
    their weighted `bins`, their `freedom`, their mean `replaced` share and their largest `noisy`
    share. Last (2, events): the numbers of the first and the last window.
    """
    n = len(index)
    edges, weight, count, group = np.empty(n + 1, np.intp), np.empty(n), 0, 0
    for w in range(n):
        before, group = group, 2 * (index[w] >> shift) + (noisy[w] > tolerated)
        edges[count] = w
        count += w == 0 or group != before
        sound = (1 - replaced[w]) * (1 - replaced[w])
        weight[w] = sound * sound
    edges[count], events, ends = n, np.empty((5, count)), np.empty((2, count), np.intp)
    for e in range(count):
        total = made_up = noisiest = 0.0
        for w in range(edges[e], edges[e + 1]):
            total += weight[w]
            made_up += weight[w] * replaced[w]
            noisiest = max(noisiest, noisy[w])
        windows = edges[e + 1] - edges[e]
        events[0, e], events[1, e], events[2, e] = windows, total * bins, windows * freedom
        events[3, e], events[4, e] = made_up / total, noisiest
        ends[0, e], ends[1, e] = index[edges[e]], index[edges[e + 1] - 1]
    return edges[: count + 1], weight, events, ends


@summing_kernel
def cross_spectra(
    table: Complexes, columns: Ints, windows: Ints, weight: Floats, edges: Ints
) -> Floats:
    """Packed (K, K, events) of the K `columns` of `table` (C, n, bins), with at most three bins.

    Event e is windows[edges[e]:edges[e + 1]], each with its `weight`.
    """
    width, count, longest = len(columns), len(edges) - 1, 0
    for e in range(count):
        longest = max(longest, edges[e + 1] - edges[e])
    spectra = np.empty((width, width, count))
    # One flat array with strides known in advance lets the compiler see that nothing overlaps.
    values, sums = np.zeros(width * 6 * _CHUNK), np.empty((width * width + 1) * _CHUNK)
    rows, roots = np.empty(_CHUNK, np.uintp), np.empty(_CHUNK)
    for chunk in range((count + _CHUNK - 1) // _CHUNK):
        first = chunk * _CHUNK
        size = min(count - first, _CHUNK)
        for k in range(len(sums)):
            sums[k] = 0.0
        for step in range(longest):
            for e in range(size):
                w = min(edges[first + e] + step, len(windows) - 1)
                rows[e], roots[e] = windows[w], math.sqrt(weight[w])
                if edges[first + e] + step >= edges[first + e + 1]:
                    roots[e] = 0.0
            for i in range(width):
                column = columns[i]
                for b in range(table.shape[2]):
                    at = (6 * i + 2 * b) * _CHUNK
                    for e in range(size):
                        value = table[column, rows[e], b]
                        values[np.uintp(at + e)] = roots[e] * value.real
                        values[np.uintp(at + _CHUNK + e)] = roots[e] * value.imag
                for j in range(i + 1):
                    even_at = (i * width + j) * _CHUNK
                    odd_at = (j * width + i if j < i else width * width) * _CHUNK  # or a spare row
                    for e in range(size):
                        even = odd = 0.0
                        for b in range(3):
                            one, other = (6 * i + 2 * b) * _CHUNK + e, (6 * j + 2 * b) * _CHUNK + e
                            x, y = values[np.uintp(one)], values[np.uintp(one + _CHUNK)]
                            u, v = values[np.uintp(other)], values[np.uintp(other + _CHUNK)]
                            even += x * u + y * v
                            odd += y * u - x * v
                        sums[np.uintp(even_at + e)] += even
                        sums[np.uintp(odd_at + e)] += odd
        for i in range(width):
            for j in range(width):
                for e in range(size):
                    spectra[i, j, np.uintp(first + e)] = sums[
                        np.uintp((i * width + j) * _CHUNK + e)
                    ]
    return spectra


def pack(matrices: Complexes) -> Floats:
    """(..., K, K) Hermitian matrices as reals of the same shape."""
    return np.where(np.tri(matrices.shape[-1], dtype=bool), matrices.real, -matrices.imag)


def unpack_matrices(packed: Floats) -> Complexes:
    """The inverse of `pack`."""
    lower = np.tril(packed) + 1j * np.triu(packed, 1).mT
    return np.asarray(lower + np.tril(lower, -1).conj().mT)


@inner_kernel
def entry(spectra: Floats, i: int, j: int, e: int) -> complex:
    """S[i, j] of event e."""
    high, low = max(i, j), min(i, j)
    return complex(spectra[high, low, e], spectra[low, high, e] * ((i > j) - (i < j)))


@kernel
def explained_power(u: complex, v: complex, aa: float, bb: float, ab: complex) -> float:
    """What two columns a and b explain of a third, whose cross-spectra with them are u and v.

    NaN if a and b do not vary independently.
    """
    determinant = aa * bb - ab.real * ab.real - ab.imag * ab.imag
    direct = (u * u.conjugate()).real * bb + (v * v.conjugate()).real * aa
    explained = (direct - 2 * (u * ab * v.conjugate()).real) / determinant
    return explained if determinant > 1e-12 * aa * bb else np.nan


@kernel
def incoherent_power(spectra: Floats, x: int) -> Floats:
    """(events,) what each event's own fit on column `x` and the next leaves of column 0.

    An event that has no fit of its own keeps all its power.
    """
    s, y, left = spectra, x + 1, np.empty(spectra.shape[2])
    for e in range(len(left)):
        u, v = complex(s[x, 0, e], -s[0, x, e]), complex(s[y, 0, e], -s[0, y, e])
        power, across = s[0, 0, e], complex(s[y, x, e], -s[x, y, e])
        explained = explained_power(u, v, s[x, x, e], s[y, y, e], across)
        left[e] = power if math.isnan(explained) else max(power - explained, 1e-13 * power)
    return left


@kernel
def own_responses(spectra: Floats, reference: int) -> Complexes:
    """(events, 2) each event's fit of column 0 on 1 and 2; NaN where it has none.

    The pair of columns from `reference` on serves as reference.
    """
    found, s = np.empty((spectra.shape[2], 2), np.complex128), np.empty((3, 2), np.complex128)
    for e in range(len(found)):
        for i in range(3):
            for j in range(2):
                s[i, j] = entry(spectra, i, reference + j, e)
        determinant = s[1, 0] * s[2, 1] - s[1, 1] * s[2, 0]
        inverse = 1 / determinant if determinant != 0 else complex(np.nan, np.nan)
        found[e, 0] = (s[0, 0] * s[2, 1] - s[0, 1] * s[2, 0]) * inverse
        found[e, 1] = (s[0, 1] * s[1, 0] - s[0, 0] * s[1, 1]) * inverse
    return found


@kernel
def levelled_sum(spectra: Floats, weight: Floats) -> Complexes:
    """(4, 4) of two sites' pairs of columns, with each site's field scaled to one power throughout.

    All times then count alike, so that no burst at either site decides.
    """
    usual, scale, total = np.empty(4), np.empty(4), np.zeros((4, 4), np.complex128)
    for i in range(4):
        usual[i] = median(spectra[i, i])
    for e in range(len(weight)):
        for i in range(4):
            power = spectra[i, i, e] / usual[i] + spectra[i ^ 1, i ^ 1, e] / usual[i ^ 1]
            scale[i] = 1 / math.sqrt(power * usual[i])
            for j in range(i + 1):
                total[i, j] += weight[e] * scale[i] * scale[j] * entry(spectra, i, j, e)
    for i in range(4):
        for j in range(i):
            total[j, i] = total[i, j].conjugate()
    return total


def weakest_coherence(spectrum: Complexes, first: int, second: int) -> float:
    """The lesser squared canonical coherence of two pairs of columns of a complex matrix (K, K).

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
