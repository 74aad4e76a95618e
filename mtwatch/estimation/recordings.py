"""Buffered windows as the estimator wants them: calibrated, and on one ladder of levels."""

from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import lru_cache
from itertools import pairwise

import numpy as np

from mtwatch.config import Site
from mtwatch.config.site import BEFORE_ALL_S
from mtwatch.estimation.block_calibration import band_blocks
from mtwatch.estimation.events import BandBlocks, Recording
from mtwatch.estimation.spectral_blocks import SpectralBlock
from mtwatch.kernels.spectra import BINS, WINDOW, WINDOW_HOP, Band
from mtwatch.model.arrays import Bools, Complexes, Floats, Ints
from mtwatch.streams.buffer import Windows
from mtwatch.streams.calibration.sensors import delays_s, to_field
from mtwatch.streams.cascade import bin_frequencies_hz, colouring, window_span, windows_between
from mtwatch.streams.resampler import grid_rate_hz

# In samples of a level. A phase shifts a window round on itself; up to here the taper hides that.
LONGEST_RELATIVE_DELAY = 5


@dataclass(frozen=True)
class RawRecording:
    """A site's windows as they are buffered: by sample rate, slowest first, and by level."""

    name: str
    site: Site
    streams: Mapping[Fraction, Mapping[int, Windows]]
    # Likewise the spectral blocks, of the time before those windows.
    blocks: Mapping[Fraction, Mapping[int, Sequence[SpectralBlock]]] = field(default_factory=dict)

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


def level_offset(rate_hz: Fraction, other_hz: Fraction) -> int:
    """What is added to a level of a stream at `other_hz`, to have the same windows at `rate_hz`."""
    return _log2(grid_rate_hz(rate_hz)) - _log2(grid_rate_hz(other_hz))


def calibrate(
    raw: RawRecording, standard: RawRecording, remotes: Sequence[RawRecording] = ()
) -> Recording:
    """On the levels of `standard`, and coloured as if it had gone through the same filters.

    Of the sites in its spectral blocks, only it and `remotes` are kept.
    """
    serving, parts = standard.serving(), dict[int, list[Windows]]()
    blocks = dict[int, list[SpectralBlock]]()
    for rung, rate_hz, level in raw.rungs(standard.rate_hz):
        if rung in serving:
            windows, tint = (
                raw.streams[rate_hz][level],
                _tint(raw.site, rate_hz, level, standard, serving[rung]),
            )
            # A burst repeats what a slower stream has of the same time, and that comes first.
            earlier, slower = blocks.setdefault(rung, []), parts.setdefault(rung, [])
            if earlier:
                windows = windows[~_is_within(windows.index, earlier)]
            held = raw.blocks.get(rate_hz, {}).get(level, ())
            earlier += [block for block in held if not _overlaps(block, earlier, slower)]
            slower.extend(_calibrated(raw.site, rate_hz, level, windows, tint))
    calibrated = {
        (rung, band): found
        for rung, held in blocks.items()
        if held
        for band, found in _calibrated_blocks(held, rung, raw, remotes).items()
    }
    return Recording(raw.name, {rung: _merge(parts[rung]) for rung in sorted(parts)}, calibrated)


def _tint(
    site: Site, rate_hz: Fraction, level: int, standard: RawRecording, like: tuple[Fraction, int]
) -> Complexes | None:
    """(7,) to the colouring of that stream and level of `standard`; None if it is the same."""
    own = (rate_hz, tuple(site.mains_hz), level)
    wanted = (like[0], tuple(standard.site.mains_hz), like[1])
    return None if own == wanted else colouring(*wanted) / colouring(*own)


def _is_within(index: Ints, blocks: Sequence[SpectralBlock]) -> Bools:
    first, last = np.sort([(block.first, block.last) for block in blocks], axis=0).T
    return np.asarray(first.searchsorted(index, "right") > last.searchsorted(index))


def _overlaps(
    block: SpectralBlock, blocks: Sequence[SpectralBlock], parts: Sequence[Windows]
) -> bool:
    buffered = any(len(part.between(block.first, block.last + 1)) for part in parts)
    return buffered or any(block.first <= b.last and b.first <= block.last for b in blocks)


def _calibrated_blocks(
    blocks: Sequence[SpectralBlock], rung: int, local: RawRecording, remotes: Sequence[RawRecording]
) -> dict[Band, BandBlocks]:
    sites, like = {raw.name: raw.site for raw in (*remotes, local)}, local.serving()[rung]
    top_hz, changing = local.rate_hz, any(site.change_times_s for site in sites.values())

    def setups_s(block: SpectralBlock) -> tuple[Fraction | None, ...]:
        if not changing:
            return (BEFORE_ALL_S,) * len(block.sources)
        span = window_span(rung, block.first)[0] - 1, window_span(rung, block.last)[1]
        start_s, end_s = (sample / top_hz for sample in span)
        return tuple(_setup_s(sites.get(name), start_s, end_s) for name, _ in block.sources)

    def calibration(block: SpectralBlock, source: int, setup_s: Fraction) -> Complexes | None:
        name, rate_hz = block.sources[source]
        if name not in sites:
            return None
        site, level = sites[name], rung + level_offset(rate_hz, top_hz)
        frequency_hz = bin_frequencies_hz(rate_hz, level)
        matrix = to_field(site, rate_hz, setup_s, frequency_hz).transpose(1, 2, 0)
        # What was undone when the block was made, and the delay that all its columns share.
        start_s = block.first * (WINDOW_HOP << rung) / top_hz
        done_s = block.delays_s[source] + common_delay_s(local.site, block.sources[0][1], start_s)
        tint = _tint(site, rate_hz, level, local, like)
        return matrix * np.exp(-2j * np.pi * frequency_hz * done_s) * (1 if tint is None else tint)

    in_order = sorted(blocks, key=lambda block: block.first)
    return band_blocks([(block, setups_s(block)) for block in in_order], list(sites), calibration)


def _setup_s(site: Site | None, start_s: Fraction, end_s: Fraction) -> Fraction | None:
    """When the setup began that holds for all of this span; None if there is no such one."""
    starts_s = [BEFORE_ALL_S, *(site.change_times_s if site else ())]
    place = bisect_right(starts_s, start_s)
    return starts_s[place - 1] if place == len(starts_s) or starts_s[place] >= end_s else None


def common_delay_s(site: Site, rate_hz: Fraction, time_s: Fraction) -> float:
    """By how much the config says that most of the site's channels are late."""
    return _common_s(delays_s(site, rate_hz, time_s)) if site.channels else 0.0


def moved_earlier(windows: Windows, hops: float) -> Windows:
    """The windows of a stream that is late by so many hops, as they would be on time."""
    if not hops:
        return windows
    turn = np.exp(2j * np.pi * BINS * (hops - round(hops)) * WINDOW_HOP / WINDOW)
    coefficients = windows.coefficients * turn.astype(np.complex64)
    return Windows(windows.index - round(hops), coefficients, windows.replaced)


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
