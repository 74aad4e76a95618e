"""Notches at the mains and its harmonics. All channels get the same, so Z is not changed."""

import math
from fractions import Fraction
from functools import lru_cache
from itertools import product

import numpy as np

from mtwatch.kernels.cascade import GROUP
from mtwatch.kernels.conditioning import notch
from mtwatch.model.arrays import Complexes, Floats
from mtwatch.streams.state import State

MOST_HARMONICS = 50
STRONG_HARMONICS = 5  # get a deeper notch
# Widths as shares of the mains' frequency. Its drift is k times as wide at harmonic k.
WIDTH_PER_HARMONIC = 0.06
GREATEST_WIDTH = 0.16


@lru_cache(maxsize=64)
def _band_stops(rate_hz: Fraction, mains_hz: tuple[float, ...]) -> list[tuple[float, Floats]]:
    """For each line below half the rate: its lower edge, and a Butterworth band-stop."""
    found = []
    for base_hz, harmonic in product(sorted(set(mains_hz)), range(1, MOST_HARMONICS + 1)):
        line_hz = harmonic * base_hz
        half_hz = base_hz * min(WIDTH_PER_HARMONIC * harmonic, GREATEST_WIDTH) / 2
        if line_hz + half_hz < rate_hz / 2:
            from scipy.signal import butter  # slow to import, and of no use at low rates

            # The zero is at the geometric mean of the edges, as the bilinear transform warps them.
            line, upper = (math.tan(math.pi * f / rate_hz) for f in (line_hz, line_hz + half_hz))
            edges = [2 / math.pi * math.atan(edge) for edge in (line**2 / upper, upper)]
            order = 3 if harmonic <= STRONG_HARMONICS else 2
            found.append((line_hz - half_hz, butter(order, edges, "bandstop", output="sos")))
    return found


def sections(rate_hz: Fraction, mains_hz: tuple[float, ...], above_hz: float = 0) -> Floats:
    """(s, 6) biquads, as scipy.signal has them."""
    chosen = (pair for edge_hz, pair in _band_stops(rate_hz, mains_hz) if edge_hz > above_hz)
    return np.concatenate([np.empty((0, 6)), *chosen])


def response_below(
    rate_hz: Fraction, mains_hz: tuple[float, ...], frequency_hz: Floats
) -> Complexes:
    """Of the notches that lie above these frequencies, which a slower stream may lack."""
    steps = np.exp(-2j * np.pi * np.outer(np.arange(3), frequency_hz) / float(rate_hz))
    above = sections(rate_hz, mains_hz, float(frequency_hz.max()))
    return np.asarray((above[:, :3] @ steps / (above[:, 3:] @ steps)).prod(axis=0))


class Notches:
    def __init__(self, rate_hz: Fraction, mains_hz: tuple[float, ...]) -> None:
        self._sections = sections(rate_hz, mains_hz)
        self._state: Floats = np.zeros((len(self._sections), 2, GROUP))
        self._zeros_in_a_row = np.zeros(GROUP, np.int64)

    def apply(self, series: Floats) -> None:
        if len(self._sections):
            notch(series, self._sections, self._state, self._zeros_in_a_row)

    def interrupt(self) -> None:
        self._state[:], self._zeros_in_a_row[:] = 0.0, 0

    def state(self) -> State:
        return {"state": self._state.copy(), "zeros": self._zeros_in_a_row.copy()}

    def restore(self, state: State) -> None:
        if state["state"].shape == self._state.shape:  # or else the config names other mains
            self._state, self._zeros_in_a_row = state["state"].copy(), state["zeros"].copy()
