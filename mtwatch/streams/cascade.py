"""From a stream's cleaned differences to the Fourier coefficients of its windows at all levels."""

import math
from fractions import Fraction
from functools import lru_cache

import numpy as np

from mtwatch.kernels.cascade import (
    GROUP,
    LAG,
    PRESENT,
    REMOVED,
    REPLACED,
    SERIES_ROWS,
    SIGNAL,
    advance,
    next_stop,
)
from mtwatch.kernels.spectra import BANDS, BINS, FILTER_REACH, LOW_PASS, WINDOW, WINDOW_HOP
from mtwatch.model.arrays import Complexes, Floats
from mtwatch.streams import notches
from mtwatch.streams.buffer import Windows
from mtwatch.streams.despike.despiker import Cleaned
from mtwatch.streams.lines import SPECTRUM_SAMPLES, LineFilter, LineSearch, Notch, sections_of
from mtwatch.streams.mains import Mains
from mtwatch.streams.resampler import Resampler, grid_rate_hz, reach_s
from mtwatch.streams.state import State, nest, part

STAGE_LEVELS = 3  # lines are looked for at every third level, so each search spans a decade
# In cycles a sample. After decimation, what lies above the bins that are kept may be an alias.
HIGHEST_LINE, HIGHEST_DECIMATED_LINE = 0.485, 0.34
UNNOTCHING_DAMPING = 0.003  # keeps a bin that a notch has emptied from being raised without limit
_NO_SAMPLES = np.zeros((SERIES_ROWS, 0))

_Found = list[tuple[int, Windows]]
_Notched = tuple[tuple[float, tuple[Notch, ...]], ...]  # rates in Hz, with the notches at each


def window_span(level: int, window: int) -> tuple[int, int]:
    """First and past-last sample of level 0 that has any part in a window, through every filter."""
    reach = FILTER_REACH * (2**level - 1)
    first = window * WINDOW_HOP * 2**level
    return first - reach, first + (WINDOW - 1) * 2**level + reach + 1


def windows_within(level: int, first: int, stop: int) -> tuple[int, int]:
    """First and past-last window that draws on no sample of level 0 outside first:stop."""
    (low, high), hop = window_span(level, 0), WINDOW_HOP << level
    return -((low - first) // hop), (stop - high) // hop + 1


@lru_cache(maxsize=1024)  # sites at one rate ask alike, and fractions are slow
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
    mains = notches.mains_response_below(rate_hz, mains_hz, frequency_hz)
    return np.asarray(differencing * mains * droop.prod(axis=1))


class Cascade:
    """Sample j of level k is centred on sample j * 2^k of the grid, so all sites line up.

    Levels are worked in stages, and lines are notched on the way into each.
    """

    def __init__(
        self,
        position: int,
        levels: int,
        rate_hz: Fraction = Fraction(1),
        mains_hz: tuple[float, ...] = (),
        notch_lines: bool = True,
    ) -> None:
        self._position = position  # the next sample wanted, at `rate_hz`
        self._mains, self._resampler = Mains(rate_hz, mains_hz), Resampler(rate_hz)
        self._mains_key = float(rate_hz), mains_hz
        self._held, self._harm = np.zeros((levels, SERIES_ROWS, WINDOW)), np.zeros((levels, GROUP))
        self._stops = np.full(levels, self._resampler.on_grid(position))
        for level in range(1, levels):
            self._stops[level] = next_stop(self._stops[level - 1])
        self._grid_hz = float(grid_rate_hz(rate_hz))
        later = range(STAGE_LEVELS, levels, STAGE_LEVELS)
        self._rates_hz = [float(rate_hz), *(self._grid_hz / 2**level for level in later)]
        highest = [HIGHEST_LINE] + [HIGHEST_DECIMATED_LINE] * len(later)
        self._lines = [LineFilter(each) for each in highest] if notch_lines else []

    def push(self, cleaned: Cleaned, lag: Floats | None = None) -> _Found:
        """New windows by level. Samples that were skipped since the last call are missing.

        `lag` is (5, n), the share of an interval by which each sample was taken late.
        """
        found = self.skip_to(cleaned.first)
        series = np.empty((SERIES_ROWS, cleaned.differences.shape[1]))
        series[SIGNAL:REPLACED], series[REPLACED:PRESENT] = cleaned.differences, cleaned.replaced
        series[PRESENT:LAG], series[LAG:REMOVED] = ~cleaned.missing, 0.0 if lag is None else lag
        series[REMOVED:] = 0.0 if cleaned.removed is None else cleaned.removed
        self._mains.apply(series, cleaned.first)
        return found + self._stage(0, series, cleaned.first + series.shape[1], ())

    def skip_to(self, position: int) -> _Found:
        """All up to `position` is missing. Long windows from before the gap may yet fill."""
        if position <= self._position:
            return []
        self._mains.interrupt()
        return self._stage(0, _NO_SAMPLES, position, ())

    def next_window(self, level: int) -> int:
        return (int(self._stops[level]) - WINDOW) // WINDOW_HOP + 1

    def searches(self) -> list[tuple[float, LineSearch]]:
        """Each search for lines, with the rate of its series in hertz."""
        found = zip(self._rates_hz, (each.search for each in self._lines), strict=False)
        return [(self._rates_hz[0], self._mains.search), *found]

    def _stage(self, stage: int, series: Floats, stop: int, earlier: _Notched) -> _Found:
        """Take `series`, and then nothing up to `stop`, through this stage and all that follow."""
        if not self._lines:
            return self._decimate(stage, series, stop, ())
        first = int(self._stops[stage * STAGE_LEVELS]) if stage else self._position
        lines, rate_hz, found, done = self._lines[stage], self._rates_hz[stage], _Found(), 0
        for column in lines.apply(series, first, _gain_db(self._mains_key, earlier, rate_hz)):
            notched = (*earlier, (rate_hz, lines.notches)) if lines.notches else earlier
            if column > done:
                piece = np.ascontiguousarray(series[:, done:column])
                found += self._decimate(stage, piece, first + column, notched)
            done = column
        if stop > first + done:
            lines.interrupt()
            found += self._decimate(stage, _NO_SAMPLES, stop, notched)
        return found

    def _decimate(self, stage: int, series: Floats, stop: int, notched: _Notched) -> _Found:
        if not stage:
            series = self._resampler.push(self._position, series, stop)
            self._position, stop = stop, self._resampler.on_grid(stop)
        first_level = stage * STAGE_LEVELS
        own = slice(first_level, first_level + STAGE_LEVELS)
        made = advance(
            self._held[own], self._stops[own], self._harm[own], first_level, series, stop
        )
        windows, found = Windows(made.window, made.coefficients, made.replaced), []
        spans = zip(made.starts.tolist(), made.ends.tolist(), strict=True)
        for level, (start, end) in enumerate(spans, first_level):
            if end > start:
                if notched:
                    made.coefficients[start:end] *= _unnotching(notched, self._grid_hz / 2**level)
                found.append((level, windows[start:end]))
        if own.stop < len(self._stops):
            stop = next_stop(int(self._stops[own.stop - 1]))
            if stop > self._stops[own.stop]:
                found += self._stage(stage + 1, made.decimated, stop, notched)
        return found

    def state(self) -> State:
        held = {"levels": self._held, "resampler": self._resampler.held, "harm": self._harm}
        parts = {"held": {name: array.copy() for name, array in held.items()}}
        parts |= {f"lines:{stage}": each.state() for stage, each in enumerate(self._lines)}
        return nest(parts | {"notches": self._mains.state()})

    def restore(self, state: State) -> None:
        """It must have been made at the same position. What `state` lacks starts empty."""
        held = part(state, "held")
        levels, rows = min(len(held["levels"]), len(self._held)), len(held["resampler"])
        self._held[:levels, :rows] = held["levels"][:levels]
        self._harm[:levels] = held.get("harm", self._harm)[:levels]
        self._resampler.held[:rows] = held["resampler"]
        self._mains.restore(part(state, "notches"))
        for stage, each in enumerate(self._lines):
            each.restore(part(state, f"lines:{stage}"))


@lru_cache(maxsize=1024)
def _gain_db(mains: tuple[float, tuple[float, ...]], notched: _Notched, rate_hz: float) -> Floats:
    """Of all earlier notches, in the spectra of a series at this rate."""
    frequency_hz, (raw_hz, mains_hz) = np.fft.rfftfreq(SPECTRUM_SAMPLES, 1 / rate_hz), mains
    filters = [(raw_hz, notches.mains_sections(Fraction(raw_hz), mains_hz))]
    filters += [(own_hz, sections_of(each)) for own_hz, each in notched]
    gains = [notches.gain_db(each, frequency_hz / own_hz) for own_hz, each in filters]
    return np.asarray(np.sum(gains, axis=0))


@lru_cache(maxsize=4096)
def _unnotching(notched: _Notched, rate_hz: float) -> Complexes:
    """(7,) factors that give the notches a mean response of 1 over each tapered bin of a level.

    Other sites lack these notches, so without them the inter-station tensor would show them.
    """
    cycles, overlaps = _bin_overlaps()
    parts = [notches.response(sections_of(each), cycles * rate_hz / hz) for hz, each in notched]
    mean = overlaps @ np.prod(parts, axis=0)  # (5, 7), of each tapered bin by untapered bin
    # Of all solutions, that nearest to one factor for all, which leaves the taper as it is.
    common = np.full(len(BINS), 1 / mean.sum(axis=1).mean())
    common /= max(np.abs(common[0]) * np.sqrt(UNNOTCHING_DAMPING), 1)
    normal = mean @ mean.conj().T + UNNOTCHING_DAMPING * np.eye(len(mean))
    change = mean.conj().T @ np.linalg.solve(normal, 1 - mean @ common)
    return np.asarray(common + change, np.complex64)


@lru_cache(maxsize=1)
def _bin_overlaps() -> tuple[Floats, Complexes]:
    """Frequencies (n,), and (5, 7, n) the share of a tapered bin's power by untapered bin there."""
    cycles = np.linspace(2, 12, 321) / WINDOW
    untapered = np.exp(
        2j * np.pi * (cycles - BINS[:, None] / WINDOW)[..., None] * np.arange(WINDOW)
    )
    parts = np.vstack([band.taper for band in BANDS])[:, :, None] * untapered.sum(axis=2)
    tapered = parts.sum(axis=1, keepdims=True)
    return cycles, parts * tapered.conj() / np.sum(np.abs(tapered) ** 2, axis=2, keepdims=True)
