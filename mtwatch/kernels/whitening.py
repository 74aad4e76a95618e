"""Lines taken out of a short excerpt, by one prediction-error filter for all its rows.

Two harmonics of the mains in one band are perfectly coherent, and would pass for the earth's
response. A filter that all channels share leaves the true one as it is.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mtwatch.kernels import lines
from mtwatch.model.arrays import Floats

ORDER = 24  # a line takes two
LEAST_SAMPLES = 6 * ORDER
_LOWEST_BIN = 8


def without_lines(steps: Floats) -> Floats:
    """(rows, n) with NaN in gaps, which the filter widens. The same array if it shows no line.

    The filter is fitted to the samples since the last gap, in the rows that are live at the end.
    """
    recent = steps[:, -LEAST_SAMPLES:]
    live = steps[np.isfinite(recent).all(axis=1) & recent.any(axis=1)]
    if not len(live) or steps.shape[1] < LEAST_SAMPLES:
        return steps
    broken = np.flatnonzero(np.isnan(live).any(axis=0))
    live = np.ascontiguousarray(live[:, broken.max(initial=-1) + 1 :], np.float32)
    power_db = lines.spectrum_db(live)
    no_gain, highest = np.zeros(power_db.shape[1]), power_db.shape[1] - 2
    if not len(lines.find_peaks(power_db, no_gain, _LOWEST_BIN, highest, lines.SINGLE_DB)):
        return steps
    # In units of each row's floor, so that every notch is as deep as the worst row needs.
    floor = 10 ** (np.median(power_db.astype(float), axis=1, keepdims=True) / 20)
    lagged = sliding_window_view(live / floor, ORDER + 1, axis=1).reshape(-1, ORDER + 1)
    products = lagged.T @ lagged
    products += 1e-13 * np.trace(products) * np.eye(ORDER + 1)
    taps = np.linalg.solve(products, np.eye(ORDER + 1)[-1])
    whitened = np.full_like(steps, np.nan)
    whitened[:, ORDER:] = sliding_window_view(steps, ORDER + 1, axis=1) @ (taps / taps[-1])
    return whitened
