"""Robust cross-spectra that can be added up from the first minutes of a record on."""

import numpy as np

from mtwatch.kernels.coherence_loss import OO, OX, OY, XX, XY, YY, sum_products
from mtwatch.kernels.jit import inner_kernel, kernel
from mtwatch.model.arrays import Complexes, Floats, Ints

# After the six products come two sums over each cell's part of OO: of its square, and of its
# product with the logarithm of the output's power over the inputs'.
SQUARES, LOG_RATIO, SUMS = 6, 7, 8
LOUDEST = 3.0  # times the median power; a louder cell is scaled down to it
LEAST_RESIDUAL_SHARE = 0.1  # so that one very coherent stretch does not outweigh all others


@inner_kernel
def _median(values: Floats, weights: Floats, room: Floats) -> float:
    """Of those with a weight; the lower of two middles."""
    count = 0
    for i in range(len(values)):
        if weights[i] > 0:
            place = count
            while place and room[place - 1] > values[i]:
                room[place] = room[place - 1]
                place -= 1
            room[place] = values[i]
            count += 1
    return float(room[(count - 1) // 2])


@inner_kernel
def _residuals(products: Complexes, weights: Floats, residuals: Floats) -> None:
    """The power that the weighted least-squares fit leaves in each cell of (cells, 6)."""
    xx = yy = 0.0
    xy = ox = oy = 0j
    for c in range(len(weights)):
        if weights[c] > 0:
            xx += weights[c] * products[c, XX].real
            yy += weights[c] * products[c, YY].real
            xy += weights[c] * products[c, XY]
            ox += weights[c] * products[c, OX]
            oy += weights[c] * products[c, OY]
    scale = 1 / (xx * yy * 1.000001 - (xy * xy.conjugate()).real)
    on_x, on_y = (ox * yy - oy * xy.conjugate()) * scale, (oy * xx - ox * xy) * scale
    for c in range(len(weights)):
        p = products[c]
        left = (
            p[OO]
            + on_x.conjugate() * (on_x * p[XX] - 2 * p[OX])
            + on_y.conjugate() * (on_y * p[YY] + 2 * (on_x * p[XY] - p[OY]))
        )
        residuals[c] = max(left.real, 1e-6 * p[OO].real)


@kernel
def robust_sums(
    spectra: Complexes, relations: Ints, bands: Ints, first_new: Ints, sums: Complexes
) -> None:
    """Fill `sums` (relations, bands, SUMS) from each band's cells from `first_new` (bands,) on.

    The arguments are as for `sum_products`, but `spectra` are (cells, rows, bins). The older cells
    only help to tell outliers: a cell is scaled down if it is loud in the output or the inputs,
    and again if the fit leaves much of it. Output and inputs are each in units of their own
    median, so that no stretch can outweigh the rest when sums are added, even if all of it is
    spoilt, as when a crew handles a sensor. Coherent stretches count for more.
    """
    cells = len(spectra)
    products = np.empty((cells, len(relations), len(bands), 6), np.complex128)
    for c in range(cells):
        sum_products(spectra[c], relations, bands, products[c])
    weights, output, inputs = np.empty(cells), np.empty(cells), np.empty(cells)
    left, room, units = np.empty(cells), np.empty(cells), np.empty(6)
    for r in range(len(relations)):
        for b in range(len(bands)):
            own, count = products[:, r, b], 0
            for i in range(SUMS):
                sums[r, b, i] = 0
            for c in range(cells):
                output[c], inputs[c] = own[c, OO].real, own[c, XX].real + own[c, YY].real
                whole = output[c] > 0 and own[c, XX].real > 0 and own[c, YY].real > 0
                weights[c] = 1.0 if whole and output[c] + inputs[c] < np.inf else 0.0
                count += int(weights[c])
            if not count or first_new[b] >= cells:
                continue
            usual, usual_inputs = _median(output, weights, room), _median(inputs, weights, room)
            for c in range(cells):
                if weights[c] > 0:
                    loudness = max(output[c] / usual, inputs[c] / usual_inputs)
                    weights[c] = min(1.0, LOUDEST / loudness)
            residual = usual
            if count * (bands[b, 1] - bands[b, 0]) >= 16:  # fewer values are fitted by chance
                _residuals(own, weights, left)
                for c in range(cells):
                    left[c] *= weights[c]
                residual = _median(left, weights, room)
                for c in range(cells):
                    if weights[c] > 0:
                        weights[c] *= min(1.0, 2 * residual / left[c]) ** 2
            ratio = usual / usual_inputs
            units[OO], units[XX:OX], units[OX:] = 1.0, ratio, np.sqrt(ratio)
            for c in range(first_new[b], cells):
                if weights[c] > 0:
                    weight = weights[c] / (residual + LEAST_RESIDUAL_SHARE * usual)
                    for i in range(6):
                        sums[r, b, i] += weight * units[i] * own[c, i]
                    sums[r, b, SQUARES] += (weight * output[c]) ** 2
                    sums[r, b, LOG_RATIO] += weight * output[c] * np.log(ratio)
