"""Buffered windows as the estimator wants them: calibrated, and on one ladder of levels."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from itertools import pairwise

import numpy as np

from mtwatch.config import Site
from mtwatch.config.site import BEFORE_ALL_S
from mtwatch.estimation.events import Recording
from mtwatch.kernels.spectra import BINS, WINDOW_HOP
from mtwatch.model.arrays import Bools, Complexes, Floats
from mtwatch.streams.buffer import Windows
from mtwatch.streams.calibration.sensors import delays_s, to_field
from mtwatch.streams.cascade import bin_frequencies_hz, colouring, windows_between
from mtwatch.streams.resampler import grid_rate_hz

# In samples of a level. A phase shifts a window round on itself; up to here the taper hides that.
LONGEST_RELATIVE_DELAY = 5


@dataclass(frozen=True)
class RawRecording:
    """A site's windows as they are buffered: by sample rate, slowest first, and by level."""

    name: str
    site: Site
    streams: Mapping[Fraction, Mapping[int, Windows]]

    @property
    def rate_hz(self) -> Fraction:
        """That of level 0 of its fastest stream."""
        return max(map(grid_rate_hz, self.streams))

    @property
    def has_windows(self) -> bool:
        return any(len(windows) for levels in self.streams.values() for windows in levels.values())

    def rungs(self, top_hz: Fraction) -> Iterator[tuple[int, Fraction, int]]:
        """For each buffer: its level where level 0 is at `top_hz`, its rate, and its own level."""
        for rate_hz, levels in self.streams.items():
            offset = _log2(top_hz) - _log2(grid_rate_hz(rate_hz))
            yield from ((level + offset, rate_hz, level) for level in levels)

    def serving(self) -> dict[int, tuple[Fraction, int]]:
        """For each level of its own ladder, the slowest stream that has it, and the level there."""
        rungs = list(self.rungs(self.rate_hz))
        return {rung: (rate_hz, level) for rung, rate_hz, level in reversed(rungs)}


def _log2(power_of_two: Fraction) -> int:
    return power_of_two.numerator.bit_length() - power_of_two.denominator.bit_length()


def calibrate(raw: RawRecording, standard: RawRecording) -> Recording:
    """On the levels of `standard`, and coloured as if it had gone through the same filters."""
    serving, parts = standard.serving(), dict[int, list[Windows]]()
    mains_hz, standard_mains_hz = tuple(raw.site.mains_hz), tuple(standard.site.mains_hz)
    for rung, rate_hz, level in raw.rungs(standard.rate_hz):
        if rung in serving:
            own = (rate_hz, mains_hz, level)
            wanted = (serving[rung][0], standard_mains_hz, serving[rung][1])
            tint = None if own == wanted else colouring(*wanted) / colouring(*own)
            windows = raw.streams[rate_hz][level]
            parts.setdefault(rung, []).extend(_calibrated(raw.site, rate_hz, level, windows, tint))
    return Recording(raw.name, {rung: _merge(parts[rung]) for rung in sorted(parts)})


def is_too_late(delay_s: Floats, rate_hz: Fraction, level: int) -> Bools:
    """(5,) which channels are too far out of step with the rest for this level's windows."""
    apart_s = np.abs(delay_s - _common_s(delay_s))
    return np.asarray(apart_s * float(grid_rate_hz(rate_hz)) > LONGEST_RELATIVE_DELAY << level)


def _common_s(delay_s: Floats) -> float:
    return float(np.sort(delay_s)[len(delay_s) // 2])


def _calibrated(
    site: Site, rate_hz: Fraction, level: int, windows: Windows, tint: Complexes | None
) -> Iterator[Windows]:
    if tint is None and not site.channels and not site.declination_deg:
        yield windows
        return
    for time_s, part in _by_setup(site, rate_hz, level, windows):
        hops, weights = _correction(site, rate_hz, level, time_s)
        weights = weights if tint is None else weights * tint.astype(np.complex64)
        yield Windows(part.index - hops, *_mix(weights, part))


@lru_cache(maxsize=16_384)
def _correction(
    site: Site, rate_hz: Fraction, level: int, time_s: Fraction
) -> tuple[int, Complexes]:
    """The whole hops by which the site is late, and (5, 5, 7) weights that do all the rest."""
    matrix = to_field(site, rate_hz, time_s, bin_frequencies_hz(rate_hz, level))
    delay_s = delays_s(site, rate_hz, time_s)
    matrix[(matrix != 0) & is_too_late(delay_s, rate_hz, level)] = np.nan
    hops = round(_common_s(delay_s) * float(grid_rate_hz(rate_hz)) / (WINDOW_HOP << level))
    # A hop is half a window, so it turns the odd bins by half a cycle.
    return hops, (matrix.transpose(1, 2, 0) * (1 - 2 * (BINS * hops % 2))).astype(np.complex64)


def _by_setup(
    site: Site, rate_hz: Fraction, level: int, windows: Windows
) -> Iterator[tuple[Fraction, Windows]]:
    """The windows of each setup, with its start. Those that straddle a change are left out."""
    for start_s, end_s in pairwise([BEFORE_ALL_S, *site.change_times_s, -BEFORE_ALL_S]):
        part = windows
        if site.change_times_s:  # the first difference after a change reaches back across it
            part = windows.between(*windows_between(rate_hz, level, start_s + 1 / rate_hz, end_s))
        if len(part):
            yield start_s, part


def _mix(weights: Complexes, raw: Windows) -> tuple[Complexes, Floats]:
    """A channel is spoilt only by those that have a part in it."""
    coefficients = raw.coefficients * np.ascontiguousarray(weights.diagonal().T)
    replaced, takes = raw.replaced.copy(), (weights != 0).any(axis=2)
    for channel in np.flatnonzero((takes != np.eye(len(takes))).any(axis=1)):
        sources = np.flatnonzero(takes[channel])
        coefficients[:, channel] = sum(
            raw.coefficients[:, s] * weights[channel, s] for s in sources
        )
        replaced[:, channel] = np.maximum.reduce([raw.replaced[:, s] for s in sources])
    return coefficients, replaced


def _merge(parts: Sequence[Windows]) -> Windows:
    """Of two windows with one index, the one from the earlier part stays."""
    if len(parts) == 1:
        return parts[0]
    joined = Windows.join(parts)
    return joined[np.unique(joined.index, return_index=True)[1]]
