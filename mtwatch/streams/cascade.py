"""From a stream's cleaned differences to the Fourier coefficients of its windows at all levels."""

import math
from fractions import Fraction
from functools import lru_cache

import numpy as np

from mtwatch.kernels.cascade import LAG, PRESENT, REPLACED, SERIES_ROWS, SIGNAL, advance
from mtwatch.kernels.spectra import BINS, FILTER_REACH, LOW_PASS, WINDOW, WINDOW_HOP
from mtwatch.model.arrays import Complexes, Floats
from mtwatch.streams import mains
from mtwatch.streams.buffer import Windows
from mtwatch.streams.despike.despiker import Cleaned
from mtwatch.streams.resampler import Resampler, grid_rate_hz, reach_s
from mtwatch.streams.state import State, nest, part

_NO_SAMPLES = np.zeros((SERIES_ROWS, 0))


def window_span(level: int, window: int) -> tuple[int, int]:
    """First and past-last sample of level 0 that has any part in a window, through every filter."""
    reach = FILTER_REACH * (2**level - 1)
    first = window * WINDOW_HOP * 2**level
    return first - reach, first + (WINDOW - 1) * 2**level + reach + 1


def windows_within(level: int, first: int, stop: int) -> tuple[int, int]:
    """First and past-last window that draws on no sample of level 0 outside first:stop."""
    (low, high), hop = window_span(level, 0), WINDOW_HOP << level
    return -((low - first) // hop), (stop - high) // hop + 1


def windows_between(
    rate_hz: Fraction, level: int, start_s: Fraction, end_s: Fraction
) -> tuple[int, int]:
    """As `windows_within`, for a span of time and a stream at any rate."""
    grid_hz, margin_s = grid_rate_hz(rate_hz), reach_s(rate_hz)
    first, stop = (math.ceil(time_s * grid_hz) for time_s in (start_s + margin_s, end_s - margin_s))
    return windows_within(level, first, stop)


def bin_frequencies_hz(rate_hz: Fraction, level: int) -> Floats:
    return BINS * float(grid_rate_hz(rate_hz)) / (WINDOW << level)


@lru_cache(maxsize=1024)
def colouring(rate_hz: Fraction, mains_hz: tuple[float, ...], level: int) -> Complexes:
    """(7,) what differencing and the filters do to each bin. It cancels at one sample rate."""
    frequency_hz = bin_frequencies_hz(rate_hz, level)
    differencing = -np.expm1(-2j * np.pi * frequency_hz / float(rate_hz))
    cycles = BINS[:, None, None] / (WINDOW << np.arange(1, level + 1))[:, None]
    droop = np.cos(2 * np.pi * cycles * np.arange(-FILTER_REACH, FILTER_REACH + 1)) @ LOW_PASS
    notches = mains.response_below(rate_hz, mains_hz, frequency_hz)
    return np.asarray(differencing * notches * droop.prod(axis=1))


class Cascade:
    """Sample j of level k is centred on sample j * 2^k of the grid, so all sites line up."""

    def __init__(
        self,
        position: int,
        levels: int,
        rate_hz: Fraction = Fraction(1),
        mains_hz: tuple[float, ...] = (),
    ) -> None:
        self._position = position  # the next sample wanted, at `rate_hz`
        self._notches, self._resampler = mains.Notches(rate_hz, mains_hz), Resampler(rate_hz)
        self._held = np.zeros((levels, SERIES_ROWS, WINDOW))
        self._stops = np.full(levels, self._resampler.on_grid(position))
        for level in range(1, levels):
            self._stops[level] = -((FILTER_REACH - self._stops[level - 1]) // 2)

    def push(self, cleaned: Cleaned, lag: Floats | None = None) -> list[tuple[int, Windows]]:
        """New windows by level. Samples that were skipped since the last call are missing.

        `lag` is (5, n), the share of an interval by which each sample was taken late.
        """
        found = self.skip_to(cleaned.first)
        series = np.empty((SERIES_ROWS, cleaned.differences.shape[1]))
        series[SIGNAL:REPLACED], series[REPLACED:PRESENT] = cleaned.differences, cleaned.replaced
        series[PRESENT:LAG], series[LAG:] = ~cleaned.missing, 0.0 if lag is None else lag
        self._notches.apply(series)
        return found + self._advance(series, cleaned.first + series.shape[1])

    def skip_to(self, position: int) -> list[tuple[int, Windows]]:
        """All up to `position` is missing. Long windows from before the gap may yet fill."""
        if position <= self._position:
            return []
        self._notches.interrupt()
        return self._advance(_NO_SAMPLES, position)

    def next_window(self, level: int) -> int:
        return (int(self._stops[level]) - WINDOW) // WINDOW_HOP + 1

    def _advance(self, series: Floats, stop: int) -> list[tuple[int, Windows]]:
        series = self._resampler.push(self._position, series, stop)
        self._position = stop
        starts, ends, index, coefficients, replaced = advance(
            self._held, self._stops, series, self._resampler.on_grid(stop)
        )
        made = Windows(index, coefficients, replaced)
        spans = enumerate(zip(starts.tolist(), ends.tolist(), strict=True))
        return [(level, made[start:end]) for level, (start, end) in spans if end > start]

    def state(self) -> State:
        held = {"levels": self._held.copy(), "resampler": self._resampler.held.copy()}
        return nest({"held": held, "notches": self._notches.state()})

    def restore(self, state: State) -> None:
        """It must have been made at the same position. Levels that `state` lacks start empty."""
        held = part(state, "held")
        self._held[: len(held["levels"])] = held["levels"][: len(self._held)]
        self._resampler.held = held["resampler"].copy()
        self._notches.restore(part(state, "notches"))
