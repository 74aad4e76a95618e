"""Whether channels are still coherent with their references, which is how local noise first shows.

A relation predicts one channel from a pair of others, with a transfer function that is learnt for
each band. The natural field, however strong, obeys it. Local noise does not.
"""

import numpy as np

from mtwatch.kernels.jit import inner_kernel, kernel
from mtwatch.model.arrays import Complexes, Floats, Ints

CELLS_IN_FRAME = 3
MEMORY_CELLS = 256
LEAST_CELLS = 16  # before a relation is trusted
LOOSEST_SHARE = (
    0.5  # a reference channel that usually leaves more of the power unexplained is of no use
)
# A relation breaks when its residual is both loud and a larger share of the power than usual.
# A weak source makes it only the second, and a storm only the first.
TRIP_FACTOR, LEAST_SHARE = 8.0, 0.05
PATIENCE_CELLS = (
    32  # for a reference channel that alone disagrees, before its relation is learnt afresh
)

UNJUDGED, CALM, SUSPECT = range(3)
# Sums of products of the output o with the inputs x and y; in a name, the second is conjugated.
OO, XX, YY, XY, OX, OY = range(6)
# Running medians, of the residual power, its share of oo, and oo over xx + yy; then two counts.
RESIDUAL, SHARE, RATIO, CELLS, STRAIN = range(5)


@kernel
def sum_products(spectra: Complexes, relations: Ints, bands: Ints, sums: Complexes) -> None:
    """Fill `sums` (relations, bands, 6) from `spectra` (rows, bins).

    `relations` (n, 4) are the rows of o, x and y, then the first relation that has the same x and
    y; `bands` (n, 2) are the first and the stop bin.
    """
    for r in range(len(relations)):
        row, twin = np.uint64(relations[r, 0]), np.uint64(relations[r, 3])
        x_row, y_row = np.uint64(relations[r, 1]), np.uint64(relations[r, 2])
        for b in range(len(bands)):
            bins = range(np.uint64(bands[b, 0]), np.uint64(bands[b, 1]))
            oo, ox, oy = np.float32(0), np.complex64(0), np.complex64(0)
            for k in bins:
                o = spectra[row, k]
                oo += o.real * o.real + o.imag * o.imag
                ox += o * spectra[x_row, k].conjugate()
                oy += o * spectra[y_row, k].conjugate()
            sums[r, b, OO], sums[r, b, OX], sums[r, b, OY] = oo, ox, oy
            if twin == r:
                xx, yy, xy = np.float32(0), np.float32(0), np.complex64(0)
                for k in bins:
                    x, y = spectra[x_row, k], spectra[y_row, k]
                    xx += x.real * x.real + x.imag * x.imag
                    yy += y.real * y.real + y.imag * y.imag
                    xy += x * y.conjugate()
                sums[r, b, XX], sums[r, b, YY], sums[r, b, XY] = xx, yy, xy
            else:
                for i in range(XX, XY + 1):
                    sums[r, b, i] = sums[twin, b, i]


@inner_kernel
def _residual(now: Complexes, learnt: Complexes, r: int, b: int) -> float:
    """The power in `now` that the least-squares fit to `learnt` leaves unexplained."""
    xx, yy, xy = learnt[r, b, XX].real, learnt[r, b, YY].real, learnt[r, b, XY]
    scale = 1 / (xx * yy * 1.000001 - (xy * xy.conjugate()).real)
    on_x = (learnt[r, b, OX] * yy - learnt[r, b, OY] * xy.conjugate()) * scale
    on_y = (learnt[r, b, OY] * xx - learnt[r, b, OX] * xy) * scale
    left = (
        now[r, b, OO]
        + on_x.conjugate() * (on_x * now[r, b, XX] - 2 * now[r, b, OX])
        + on_y.conjugate() * (on_y * now[r, b, YY] + 2 * (on_x * now[r, b, XY] - now[r, b, OY]))
    )
    return float(left.real)


@kernel
def judge_cells(
    spectra: Complexes,
    relations: Ints,
    bands: Ints,
    learnt: Complexes,
    usual: Floats,
    now: Complexes,
    residual: Floats,
    verdicts: Ints,
) -> int:
    """Give each cell of `spectra` (cells, rows, bins) a verdict, and learn from the calm ones.

    A cell is suspect if, in some band, a channel has lost coherence with every useful reference.
    `relations` are in order of their output. `learnt` (relations, bands, 6) and `usual`
    (relations, bands, 5) are updated; `now` and `residual` are room to work in. It stops at the
    end of the first frame with a suspect cell, and gives the number of cells that it has done.
    """
    stops = False
    for cell in range(len(spectra)):
        sum_products(spectra[cell], relations, bands, now)
        verdict = UNJUDGED
        for b in range(len(bands)):
            references = broken = 0
            for r in range(len(relations)):
                oo, left = now[r, b, OO].real, -1.0  # a negative residual marks missing data
                if oo > 0 and now[r, b, XX].real > 0 and now[r, b, YY].real > 0:
                    left = oo if usual[r, b, CELLS] < 3 else _residual(now, learnt, r, b)
                    left = left if left > 1e-9 * oo else 1e-9 * oo
                    if usual[r, b, CELLS] >= LEAST_CELLS and usual[r, b, SHARE] < LOOSEST_SHARE:
                        references += 1
                        share = usual[r, b, SHARE]
                        limit = oo * max(LEAST_SHARE, min(3 * share, 0.4 + 0.4 * share))
                        if left > max(limit, TRIP_FACTOR * usual[r, b, RESIDUAL]):
                            broken, left = broken + 1, np.inf
                residual[r, b] = left
                if r + 1 == len(relations) or relations[r + 1, 0] != relations[r, 0]:
                    if references and verdict != SUSPECT:
                        verdict = SUSPECT if broken == references else CALM
                    references = broken = 0
        verdicts[cell] = verdict
        if verdict == SUSPECT:
            stops = True
        else:
            _learn(now, residual, learnt, usual)
        if stops and (cell + 1) % CELLS_IN_FRAME == 0:
            return cell + 1
    return len(spectra)


@inner_kernel
def _learn(now: Complexes, residual: Floats, learnt: Complexes, usual: Floats) -> None:
    for r in range(len(now)):
        for b in range(now.shape[1]):
            left = residual[r, b]
            if left == np.inf:
                usual[r, b, STRAIN] += 1
                if usual[r, b, STRAIN] > PATIENCE_CELLS:
                    usual[r, b, CELLS] = usual[r, b, STRAIN] = 0
            elif left > 0:
                usual[r, b, STRAIN] *= 0.9
                cells = usual[r, b, CELLS] = min(usual[r, b, CELLS] + 1, MEMORY_CELLS)
                oo, inputs = now[r, b, OO].real, now[r, b, XX].real + now[r, b, YY].real
                step = 4 / cells
                for i in range(3):
                    value = left if i == RESIDUAL else left / oo if i == SHARE else oo / inputs
                    if cells == 1 or (cells == 5 and i != RATIO):  # the fit has only now settled
                        usual[r, b, i] = value
                    else:
                        usual[r, b, i] *= 1 + step if value > usual[r, b, i] else 1 / (1 + step)
                # Every cell weighs alike, so that neither a spike nor a storm takes over.
                weight, kept = 1 / (cells * (oo / usual[r, b, RATIO] + inputs)), 1 - 1 / cells
                for i in range(6):
                    learnt[r, b, i] = kept * learnt[r, b, i] + weight * now[r, b, i]
