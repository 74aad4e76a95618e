"""Noisy intervals, found at short periods and kept in mind for the long ones."""

import numpy as np

from mtwatch.kernels.events import covered_share
from mtwatch.kernels.spectra import WINDOW, WINDOW_HOP
from mtwatch.model.arrays import Floats, Ints

# A window is looked at in parts, each weighted as the taper weights its power. The outermost
# lie beyond the window, where the decimation filters still reach.
_EDGES = np.arange(-4, WINDOW + 5, 4)
_WEIGHTS = np.sin(np.pi * (_EDGES[:-1] + 6) / (WINDOW + 8)) ** 6
_WEIGHTS /= _WEIGHTS.sum()


class NoisyIntervals:
    """A union of spans of raw samples."""

    def __init__(self) -> None:
        self._first: Ints = np.empty(0, np.int64)
        self._stop: Ints = np.empty(0, np.int64)
        self.strength = 0.0  # their magnetic noise over the signal, where that was last seen

    def add(self, level: int, first_window: Ints, last_window: Ints) -> None:
        """The middle halves of these runs of windows, which is where their taper looks."""
        if not len(first_window):
            return
        hop = WINDOW_HOP << level
        first = np.concatenate([self._first, first_window * hop + hop // 2])
        stop = np.concatenate([self._stop, last_window * hop + 3 * hop // 2])
        order = first.argsort()
        first, stop = first[order], np.maximum.accumulate(stop[order])
        opens = np.ones(len(first) + 1, bool)
        opens[1:-1] = first[1:] > stop[:-1]
        self._first, self._stop = first[opens[:-1]], stop[opens[1:]]

    def share(self, level: int, window: Ints) -> Floats:
        """(windows,) how much of each lies in an interval."""
        if not len(self._first):
            return np.zeros(len(window))
        start = window * (WINDOW_HOP << level)
        return covered_share(self._first, self._stop, start, _EDGES << level, _WEIGHTS)
