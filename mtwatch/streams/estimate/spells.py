"""Noisy spells, found at short periods and kept in mind for the long ones."""

import numpy as np

from mtwatch.arrays import Floats, Ints
from mtwatch.kernels.spectra import WINDOW, WINDOW_HOP

# A window is looked at in parts, each weighted as the taper weights its power. The outermost
# lie beyond the window, where the decimation filters still reach.
_EDGES = np.arange(-4, WINDOW + 5, 4)
_WEIGHTS = np.sin(np.pi * (_EDGES[:-1] + 6) / (WINDOW + 8)) ** 6
_WEIGHTS /= _WEIGHTS.sum()


class Spells:
    """A union of spans of raw samples."""

    def __init__(self) -> None:
        self._first: Ints = np.empty(0, np.int64)
        self._stop: Ints = np.empty(0, np.int64)
        self.strength = 0.0  # their magnetic noise over the signal, where that was last seen

    def add(self, level: int, first_window: Ints, last_window: Ints) -> None:
        """The middle halves of these runs of windows, which is where their taper looks."""
        if not len(first_window):
            return
        hop = WINDOW_HOP * 2**level
        first = np.append(self._first, first_window * hop + hop // 2)
        stop = np.append(self._stop, last_window * hop + 3 * hop // 2)
        order = np.argsort(first)
        first, stop = first[order], np.maximum.accumulate(stop[order])
        opens = np.append(True, first[1:] > stop[:-1])
        self._first, self._stop = first[opens], stop[np.append(opens[1:], True)]

    def share(self, level: int, window: Ints) -> Floats:
        """(windows,) how much of each lies in a spell."""
        if not len(self._first):
            return np.zeros(len(window))
        origin, scale = self._first[0], 2**level
        corners = np.stack([self._first, self._stop], axis=1).ravel() - origin
        noisy_so_far = np.repeat(np.append(0, np.cumsum(self._stop - self._first)), 2)[1:-1]
        start = window * (WINDOW_HOP * scale) - origin
        ends = np.searchsorted(corners, start + _EDGES[[0, -1], None] * scale)
        share = (ends[0] % 2).astype(float)  # right for all that hold no spell's start or end
        (cut,) = (ends[0] != ends[1]).nonzero()
        so_far = np.interp(start[cut, None] + _EDGES * scale, corners, noisy_so_far)
        share[cut] = np.diff(so_far) @ _WEIGHTS / (4 * scale)
        return np.asarray(share)
