"""The magnetic polarisation direction criterion of Platz and Weckmann (2019), section 4."""

import numpy as np

from mtwatch.arrays import Bools, Complexes, Floats

BINS = 180


def direction_deg(magnetic: Complexes) -> Floats:
    """Direction of the major axis, in [-90, 90) from north to east, of (n, 2, 2) cross-spectra.

    Eq. 6 with the factor one half that it lacks in print.
    """
    difference = magnetic[:, 0, 0].real - magnetic[:, 1, 1].real
    angle = np.degrees(0.5 * np.arctan2(2 * magnetic[:, 0, 1].real, difference))
    return np.asarray((angle + 90) % 180 - 90)


def polarised(direction: Floats) -> Bools:
    """Which of the events, given in time order, lie in an over-full one-degree bin (Table B1).

    Above 900 events the table also asks for "consecutive events". Here an event meets that if
    the one before or after it lies in an over-full bin too.
    """
    n = len(direction)
    bins = np.floor(direction + 90).astype(np.intp) % BINS
    factor = 10 if n <= 180 else 11 if n <= 900 else 4
    # With very few events ten times the expected count is less than two, which chance reaches.
    crowded = (np.bincount(bins, minlength=BINS) > max(factor * n / BINS, 3))[bins]
    if n > 900:
        crowded &= np.r_[False, crowded[:-1]] | np.r_[crowded[1:], False]
    return np.asarray(crowded)
