"""The mains that the config names is notched from the first sample, with no need to find it."""

from fractions import Fraction

import numpy as np

from mtwatch.model.arrays import Floats
from mtwatch.streams.lines import SPECTRUM_SAMPLES, LineSearch
from mtwatch.streams.notches import NotchFilter, mains_notches, mains_sections
from mtwatch.streams.state import State, nest, part

SEARCH_EVERY_SAMPLES = 8 * SPECTRUM_SAMPLES
_NO_GAIN = np.zeros(SPECTRUM_SAMPLES // 2 + 1)


class Mains:
    """Its `search` sees a part of the record before the notches, only to name what they remove."""

    def __init__(self, rate_hz: Fraction, mains_hz: tuple[float, ...]) -> None:
        self._filter = NotchFilter(mains_sections(rate_hz, mains_hz))
        self._bands = np.reshape(mains_notches(rate_hz, mains_hz), (-1, 3))[:, :2] / float(rate_hz)
        self.search = LineSearch(0.485, lowest_bin=11)

    def apply(self, series: Floats, first: int) -> None:
        if len(self._bands):
            self._look(series, first)
            self._filter.apply(series, 0, series.shape[1])

    def _look(self, series: Floats, first: int) -> None:
        search, stop = self.search, first + series.shape[1]
        for start in range(first - first % SEARCH_EVERY_SAMPLES, stop, SEARCH_EVERY_SAMPLES):
            end = min(start + SPECTRUM_SAMPLES, stop)
            while first <= (at := start + search.filled) < end:
                if search.take(series[:, at - first : min(at + search.room, end) - first]):
                    for line, peak in search.search(start + search.filled, _NO_GAIN):
                        centre, width = self._bands[
                            np.abs(self._bands[:, 0] - peak.frequency).argmin()
                        ]
                        if abs(peak.frequency - centre) < width / 2:
                            line.centre, line.width = centre, width
                    search.lines = [line for line in search.lines if line.width]
                    if not search.filled:
                        break

    def interrupt(self) -> None:
        self._filter.interrupt()
        self.search.filled = 0

    def state(self) -> State:
        return self._filter.state() | nest({"search": self.search.state()})

    def restore(self, state: State) -> None:
        self._filter.restore(state)
        if saved := part(state, "search"):
            self.search.restore(saved)
