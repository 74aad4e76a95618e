"""Figures of one loud stretch. Lightning brings several a second, so they are compiled."""

import numpy as np

from mtwatch.kernels.activity import BLOCK, mean_power, quiet_deviation
from mtwatch.kernels.jit import kernel
from mtwatch.kernels.wiener import predict
from mtwatch.model.arrays import Bools, Floats, Ints

LEAST_ENERGY = 80.0  # of a stretch, in variances of its surroundings
LEAST_POWER = 6.0  # likewise


@kernel
def usual_deviation(
    differences: Floats, absent: Bools, background: float, first: int, stop: int
) -> tuple[float, float]:
    """Of one channel (n,): the deviation around first:stop, and the stretch's peak over that.

    It is judged against both sides, since the start and the end of lasting noise are no spikes.
    The peak is 0 if the stretch does not stand out.
    """
    usual, energy, peak, count = background, 0.0, 0.0, 0
    for low, high in ((first - BLOCK, first), (stop, len(absent))):
        beside = quiet_deviation(differences[low:high], absent[low:high])
        usual = beside if beside > usual else usual
    for i in range(first, stop):
        if not absent[i]:
            energy += differences[i] * differences[i]
            peak, count = max(peak, abs(differences[i])), count + 1
    stands_out = energy > max(LEAST_ENERGY, LEAST_POWER * count) * usual * usual
    return usual, peak / usual if stands_out else 0.0


@kernel
def usual_power(differences: Floats, absent: Bools, background: Floats) -> Floats:
    """(rows,) The background is that of samples that move, and a coarse digitiser's seldom do."""
    power = np.empty(len(differences))
    for row in range(len(differences)):
        moving, present = 1, 1
        for i in range(differences.shape[1]):
            moving += differences[row, i] != 0
            present += not absent[row, i]
        power[row] = background[row] * background[row] * min(moving / present, 1.0)
    return power


@kernel
def excess_power(
    differences: Floats, absent: Bools, usual: Floats, row: int, own: float, first: int, stop: int
) -> Floats:
    """(rows,) mean power over the `usual` one, or `own` for `row`. NaN for no reference."""
    excess = mean_power(differences, absent, row, first, stop)
    for each in range(len(excess)):
        excess[each] /= own if each == row else usual[each]
    return excess


@kernel
def unexplained_share(
    differences: Floats, absent: Bools, row: int, rows: Ints, taps: Floats, first: int, stop: int
) -> float:
    """Of the power of `row` in first:stop, what the filter from `rows` leaves; NaN if flat."""
    predicted, left, whole = predict(differences, rows, taps, first, stop), 0.0, 0.0
    for i in range(first, stop):
        if not absent[row, i]:
            residual = differences[row, i] - predicted[i - first]
            left += residual * residual
            whole += differences[row, i] * differences[row, i]
    return left / whole
