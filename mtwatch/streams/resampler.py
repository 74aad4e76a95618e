"""From any sample rate to a power of two, so that all sites share their levels and windows."""

import math
from fractions import Fraction
from functools import lru_cache

import numpy as np

from mtwatch.kernels.cascade import LAG, REMOVED, SERIES_ROWS
from mtwatch.kernels.resampling import RESAMPLING_REACH, interpolation_taps, resample
from mtwatch.model.arrays import Floats

# The highest bin that is kept, at 10/32 of the grid's rate, then lies at 0.4 of the logger's.
GREATEST_GAIN_IN_RATE = Fraction(32, 25)
_HELD = 2 * RESAMPLING_REACH
_taps = lru_cache(maxsize=64)(interpolation_taps)


@lru_cache(maxsize=256)
def grid_rate_hz(rate_hz: Fraction) -> Fraction:
    """The rate of level 0: such as 8 Hz for 10 Hz, and 1024 Hz for 1000 Hz."""
    return Fraction(2) ** math.floor(math.log2(rate_hz * GREATEST_GAIN_IN_RATE))


def reach_s(rate_hz: Fraction) -> Fraction:
    """A value on the grid draws on no sample that is further from it than this."""
    return (rate_hz != grid_rate_hz(rate_hz)) * RESAMPLING_REACH / rate_hz


class Resampler:
    """Value j on the grid belongs to j / grid rate seconds after the epoch."""

    def __init__(self, rate_hz: Fraction) -> None:
        self._step = rate_hz / grid_rate_hz(rate_hz)
        self._passes = self._step == 1
        self.held: Floats = np.zeros((SERIES_ROWS, 0 if self._passes else _HELD))

    def on_grid(self, stop: int) -> int:
        """The first value that the samples before `stop` do not settle."""
        if self._passes:
            return stop
        return -((RESAMPLING_REACH - stop) * self._step.denominator // self._step.numerator)

    def push(self, first: int, series: Floats, stop: int) -> Floats:
        """Take `series` (25, n) from `first` on, and then nothing up to `stop`.

        Gives values from `on_grid(first)` on; any others up to `on_grid(stop)` are nothing too.
        """
        if self._passes:
            return series
        nothing = np.zeros((SERIES_ROWS, min(stop - first - series.shape[1], _HELD)))
        series, origin = np.hstack([self.held, series, nothing]), first - _HELD
        self.held = series[:, -_HELD:].copy()
        output, (numerator, denominator) = self.on_grid(first), self._step.as_integer_ratio()
        out = np.empty((SERIES_ROWS, self.on_grid(origin + series.shape[1]) - output))
        start = output * numerator - origin * denominator
        resample(series, _taps(numerator / denominator), start, numerator, denominator, out)
        out[LAG:REMOVED] *= denominator / numerator
        return out
