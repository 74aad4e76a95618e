"""The magnetic polarisation direction criterion of Platz and Weckmann (2019), section 4."""

import math

import numpy as np

from mtwatch.kernels.jit import kernel
from mtwatch.model.arrays import Bools, Floats

BINS = 180


@kernel
def direction_deg(xx: Floats, yy: Floats, xy: Floats) -> Floats:
    """Direction of the major axis, in [-90, 90) from north to east, from the fields' powers.

    `xy` is the real part of their cross-spectrum. Eq. 6, with the half that it lacks in print.
    """
    angles = np.empty(len(xx))
    for e in range(len(angles)):
        angle = math.atan2(2 * xy[e], xx[e] - yy[e]) * (90 / math.pi)
        angles[e] = -90.0 if angle >= 90 else angle
    return angles


@kernel
def polarised(direction: Floats) -> Bools:
    """Which of the events, given in time order, lie in an over-full one-degree bin (Table B1).

    Above 900 events the table also asks for "consecutive events". Here an event meets that if
    the one before or after it lies in an over-full bin too.
    """
    n = len(direction)
    bins, counts, crowded = np.empty(n, np.intp), np.zeros(BINS), np.empty(n, np.bool_)
    for e in range(n):
        bins[e] = int(direction[e] + 90) if -90 <= direction[e] < 89 else BINS - 1
        counts[bins[e]] += 1
    factor = 10 if n <= 180 else 11 if n <= 900 else 4
    # With very few events ten times the expected count is less than two, which chance reaches.
    most = max(factor * n / BINS, 3.0)
    for e in range(n):
        beside = (e > 0 and counts[bins[e - 1]] > most) or (
            e < n - 1 and counts[bins[e + 1]] > most
        )
        crowded[e] = counts[bins[e]] > most and (n <= 900 or beside)
    return crowded
