"""The sums of a spectral block, and the windows that stand out from the rest of its span.

A `table` (columns, windows, bins) has two columns for each channel: its value, then its slope.
"""

import math

import numpy as np

from mtwatch.kernels.jit import inner_kernel, kernel, summing_kernel
from mtwatch.kernels.order_statistics import median
from mtwatch.kernels.stack import RIDGE, solve
from mtwatch.model.arrays import Bools, Complexes, Floats, Ints


@kernel
def relative_power(table: Complexes, channels: Ints, bins: int, complete: Bools) -> Floats:
    """(channels, windows) the power in the first `bins`, over its median in the `complete` ones."""
    power, counted = np.empty((len(channels), len(complete))), np.empty(len(complete))
    for c in range(len(channels)):
        count = 0
        for w in range(len(complete)):
            total = 0.0
            for b in range(bins):
                value = table[2 * channels[c], w, b]
                total += float(value.real) * value.real + float(value.imag) * value.imag
            power[c, w] = counted[count] = total
            count += complete[w]
        scale = 1 / (median(counted[:count]) + 1e-30)
        for w in range(len(complete)):
            power[c, w] *= scale
    return power


@summing_kernel
def mean_products(
    table: Complexes, present: Bools, windows: Ints, weight: Floats, packed: Floats
) -> None:
    """Fill `packed` (columns, columns) with the cross-spectra of these `windows`, each weighted.

    They are packed as kernels.events has it, and zero for a channel that is not `present`.
    """
    bins = table.shape[2]
    count = len(windows) * bins
    parts = np.empty((len(table), 2, count))
    for i in range(len(table)):
        for w in range(len(windows)):
            root = math.sqrt(weight[w]) * present[i // 2]
            for b in range(bins):
                value, at = table[i, np.uintp(windows[w]), b], np.uintp(w * bins + b)
                parts[i, 0, at], parts[i, 1, at] = root * value.real, root * value.imag
        for j in range(i + 1):
            even = odd = 0.0
            for k in range(count):
                even += parts[i, 0, k] * parts[j, 0, k] + parts[i, 1, k] * parts[j, 1, k]
                odd += parts[i, 1, k] * parts[j, 0, k] - parts[i, 0, k] * parts[j, 1, k]
            packed[j, i] = odd
            packed[i, j] = even


@inner_kernel
def _entry(packed: Floats, i: int, j: int) -> complex:
    high, low = max(i, j), min(i, j)
    return complex(packed[high, low], packed[low, high] * ((i > j) - (i < j)))


@kernel
def block_noise(packed: Floats, output: int, x: int) -> tuple[float, float]:
    """The power of column `output` that the four from `x` on leave, and that over the rest.

    Each is the geometric mean over the bands of `packed` (bands, columns, columns).
    """
    system, z = np.empty((4, 5), np.complex128), np.empty(4, np.complex128)
    absolute = relative = 1.0
    for band in packed:
        for j in range(4):
            for i in range(5):
                system[j, i] = _entry(band, x + i if i < 4 else output, x + j)
            system[j, j] *= 1 + RIDGE
        solve(system, z)
        total, explained = float(band[output, output]), 0.0
        for i in range(0 if math.isnan(z[0].real) else 4):
            explained += (z[i] * _entry(band, x + i, output)).real
        left = max(total - explained, 1e-6 * total)  # what single precision can tell
        absolute, relative = absolute * left, relative * left / max(explained, 1e-6 * total)
    return absolute ** (1 / len(packed)), relative ** (1 / len(packed))
