"""Band-stop filters, and those for the mains. All channels get the same, so Z is not changed.

Filters are (s, 6) biquads, as scipy.signal has them.
"""

import math
from fractions import Fraction
from functools import lru_cache
from itertools import product

import numpy as np

from mtwatch.kernels.cascade import GROUP, REMOVED
from mtwatch.kernels.notch import notch
from mtwatch.model.arrays import Complexes, Floats
from mtwatch.streams.state import State

MOST_HARMONICS = 50
STRONG_HARMONICS = 5  # get a deeper notch
# Widths as shares of the mains' frequency. Its drift is k times as wide at harmonic k.
WIDTH_PER_HARMONIC = 0.06
GREATEST_WIDTH = 0.16
# Zeros in a row, after which a filter stops ringing: in a dead channel, and after a spike.
DEAD_SAMPLES, RINGING_SAMPLES = 64, 1024


@lru_cache(maxsize=4096)
def band_stop(centre: float, width: float, order: int) -> Floats:
    """A Butterworth filter; frequencies are in cycles a sample."""
    from scipy.signal import butter  # slow to import, and of no use on clean slow records

    # The zero is at the geometric mean of the edges, as the bilinear transform warps them.
    line, upper = (math.tan(math.pi * f) for f in (centre, centre + width / 2))
    edges = [2 / math.pi * math.atan(edge) for edge in (line**2 / upper, upper)]
    return np.asarray(butter(order, edges, "bandstop", output="sos"))


def response(sections: Floats, cycles: Floats) -> Complexes:
    steps = np.exp(-2j * np.pi * np.outer(np.arange(3), cycles))
    return np.asarray((sections[:, :3] @ steps / (sections[:, 3:] @ steps)).prod(axis=0))


def gain_db(sections: Floats, cycles: Floats) -> Floats:
    size = np.maximum(np.abs(response(sections, cycles)), 1e-15)
    return np.asarray(20 * np.log10(size))


@lru_cache(maxsize=64)
def mains_notches(rate_hz: Fraction, mains_hz: tuple[float, ...]) -> list[tuple[float, float, int]]:
    """For each harmonic below half the rate: its frequency, its notch's width, and the order."""
    found = []
    for base_hz, harmonic in product(sorted(set(mains_hz)), range(1, MOST_HARMONICS + 1)):
        width_hz = base_hz * min(WIDTH_PER_HARMONIC * harmonic, GREATEST_WIDTH)
        if harmonic * base_hz + width_hz / 2 < rate_hz / 2:
            found.append((harmonic * base_hz, width_hz, 3 if harmonic <= STRONG_HARMONICS else 2))
    return found


def mains_sections(rate_hz: Fraction, mains_hz: tuple[float, ...], above_hz: float = 0) -> Floats:
    chosen = (
        band_stop(line_hz / rate_hz, width_hz / rate_hz, order)
        for line_hz, width_hz, order in mains_notches(rate_hz, mains_hz)
        if line_hz - width_hz / 2 > above_hz
    )
    return np.concatenate([np.empty((0, 6)), *chosen])


def mains_response_below(
    rate_hz: Fraction, mains_hz: tuple[float, ...], frequency_hz: Floats
) -> Complexes:
    """Of the notches that lie above these frequencies, which a slower stream may lack."""
    above = mains_sections(rate_hz, mains_hz, float(frequency_hz.max()))
    return response(above, frequency_hz / float(rate_hz))


class NotchFilter:
    """For the cleaned differences of a series, and alike for what was removed from them.

    What it takes from the level is given back whenever it is stopped or changed, so that it leaves
    no step for the long periods.
    """

    def __init__(self, sections: Floats) -> None:
        self._start(sections)

    def _start(self, sections: Floats) -> None:
        self._sections = sections
        self._state: Floats = np.zeros((2, len(sections), 2, GROUP))
        self._zeros = np.repeat([[0], [RINGING_SAMPLES]], GROUP, axis=1)  # in a row
        self._level: Floats = np.zeros((2, GROUP))  # taken from it now, and owed to it
        self._removed_level: Floats = np.zeros((2, GROUP))

    @property
    def is_owing(self) -> bool:
        return bool(self._level[1].any())

    def apply(self, series: Floats, first: int, stop: int) -> None:
        """To first:stop of (25, n), in place."""
        common, state, zeros = (first, stop, self._sections), self._state, self._zeros
        notch(series[:GROUP], *common, state[0], zeros[0], self._level, DEAD_SAMPLES)
        if len(self._sections):
            notch(
                series[REMOVED:], *common, state[1], zeros[1], self._removed_level, RINGING_SAMPLES
            )

    def interrupt(self) -> None:
        owed = self._level.sum(axis=0)
        self._start(self._sections)
        self._level[1] = owed

    def change_to(self, sections: Floats, history: Floats) -> Floats:
        """Go on as if `history` (5, n) had been through the new filter. Gives what that makes."""
        owed, output = self._level.sum(axis=0), history.astype(float)
        self._start(sections)
        span = 0, output.shape[1]
        notch(output, *span, sections, self._state[0], self._zeros[0], self._level, DEAD_SAMPLES)
        self._level[1] += owed - self._level.sum(axis=0)
        return output

    def state(self) -> State:
        (state, removed), (zeros, removed_zeros) = self._state.copy(), self._zeros.copy()
        own = {"state": state, "zeros": zeros, "level": self._level.copy()}
        return own | {
            "removed": removed,
            "removed_zeros": removed_zeros,
            "removed_level": self._removed_level.copy(),
        }

    def restore(self, state: State) -> None:
        if state["state"].shape != self._state[0].shape:  # the config names other mains
            return
        self._state[0], self._zeros[0] = state["state"], state["zeros"]
        if "level" in state:
            self._state[1], self._zeros[1] = state["removed"], state["removed_zeros"]
            self._level, self._removed_level = state["level"].copy(), state["removed_level"].copy()
