"""The magnetic polarisation direction criterion of Platz and Weckmann (2019), section 4."""

import numpy as np

from mtwatch.model.arrays import Bools, Floats

BINS = 180


def direction_deg(xx: Floats, yy: Floats, xy: Floats) -> Floats:
    """Direction of the major axis, in [-90, 90) from north to east, from the fields' powers.

    `xy` is the real part of their cross-spectrum. Eq. 6, with the half that it lacks in print.
    """
    angle = np.arctan2(2 * xy, xx - yy) * (90 / np.pi)
    angle[angle >= 90] = -90
    return np.asarray(angle)


def polarised(direction: Floats) -> Bools:
    """Which of the events, given in time order, lie in an over-full one-degree bin (Table B1).

    Above 900 events the table also asks for "consecutive events". Here an event meets that if
    the one before or after it lies in an over-full bin too.
    """
    n = len(direction)
    bins = np.minimum((direction + 90).astype(np.intp), BINS - 1)
    factor = 10 if n <= 180 else 11 if n <= 900 else 4
    # With very few events ten times the expected count is less than two, which chance reaches.
    crowded = (np.bincount(bins, minlength=BINS) > max(factor * n / BINS, 3))[bins]
    if n > 900:
        padded = np.concatenate([[False], crowded, [False]])
        crowded &= padded[:-2] | padded[2:]
    return np.asarray(crowded)
