"""From time stamps to sample indices, without false gaps or doubles."""

import math
from collections.abc import Collection, Hashable, Iterator, Sequence
from fractions import Fraction
from itertools import pairwise

import numpy as np

from mtwatch.formats.series import LONGEST_SERIES
from mtwatch.model.arrays import Floats, Ints
from mtwatch.model.errors import InputError
from mtwatch.model.timebase import describe_rate, parse_rate

NANOSECONDS = 10**9
# In intervals. A lag this small turns the phase by under a degree at a quarter of the rate.
NEGLIGIBLE_LAG = 0.01
# A drifting clock moves on to the next index only here, so jitter about 0.5 cannot flip it.
_LARGEST_OFFSET = 0.75
_SMOOTHING = 0.25
_MOST_GRIDS = 16384
_STAMPS_PER_OFFSET = 128
_LONGEST_PADDED_GAP = 128
_MOST_REPEATS = 16
FEWEST_STEPS_FOR_A_RATE = 5

Run = tuple[int, Floats, Floats | None]


class Grid:
    """Places the stamps of one stream, and remembers how far off the grid they have been."""

    def __init__(self, rate_hz: Fraction) -> None:
        self.rate_hz = rate_hz
        self._offset: float | None = None

    def _follow(self, phase: float) -> float:
        """Of the offsets `phase` + k, the one that continues the stream."""
        offset = phase - math.ceil(phase - 0.5 - 1e-9)
        if self._offset is not None:
            continued = offset + round(self._offset - offset)
            if abs(continued) <= _LARGEST_OFFSET:
                self._offset += _SMOOTHING * (continued - self._offset)
                return continued
        self._offset = offset
        return offset

    def _is_rounding(self, least: float, most: float, divisor_ns: int) -> bool:
        """Whether lags in this range are nothing, or come of rounding or cutting off decimals."""
        digit_ns = next((ns for ns in (10**6, 10**5, 10**3) if divisor_ns % ns == 0), 1)
        digit = digit_ns * float(self.rate_hz) / NANOSECONDS
        return -max(NEGLIGIBLE_LAG, 0.999 * digit) <= least and most <= max(
            NEGLIGIBLE_LAG, 0.501 * digit
        )

    def place_start(self, time_s: Fraction) -> tuple[int, float]:
        """The index of a sample and its lag, which is 0 if it counts as on the grid."""
        whole, remainder = divmod(
            time_s.numerator * self.rate_hz.numerator,
            denominator := time_s.denominator * self.rate_hz.denominator,
        )
        phase = remainder / denominator
        lag = self._follow(phase)
        index = whole + round(phase - lag)
        time_ns = time_s.numerator * NANOSECONDS // time_s.denominator
        if lag and self._is_rounding(lag, lag, time_ns):
            lag = 0.0
        return index, lag

    def place(self, stamps_ns: Ints, values: Floats) -> Iterator[Run]:
        """Runs of (first, values, lag) from `values` (columns, n), stamped in any order."""
        if (stamps_ns[1:] < stamps_ns[:-1]).any():
            order = np.argsort(stamps_ns, kind="stable")
            stamps_ns, values = stamps_ns[order], values[:, order]
        # One stray date must not cost the others their precision, so each stretch has its own zero.
        longest_step_ns = float(LONGEST_SERIES / self.rate_hz) * NANOSECONDS
        cuts = np.flatnonzero(np.diff(stamps_ns.astype(np.float64)) > longest_step_ns) + 1
        for stamps, part in zip(
            np.split(stamps_ns, cuts), np.split(values, cuts, axis=1), strict=True
        ):
            if stamps.size:
                yield from self._place_stretch(stamps, part)

    def _place_stretch(self, stamps_ns: Ints, values: Floats) -> Iterator[Run]:
        zero, phase = divmod(int(stamps_ns[0]) * self.rate_hz / NANOSECONDS, 1)
        position = (stamps_ns - stamps_ns[0]) * float(self.rate_hz / NANOSECONDS) + float(phase)
        index = np.rint(position).astype(np.int64)
        lag: Floats | None = None
        if np.abs(position - index).max() > NEGLIGIBLE_LAG:
            index = np.rint(position - self._offsets(position)).astype(np.int64)
            lag = position - index
            if self._is_rounding(lag.min(), lag.max(), int(np.gcd.reduce(stamps_ns))):
                lag = None
        else:
            self._offset = 0.0
        for rows in _layers(index, values, self.rate_hz):
            for first, run, run_lag in _runs(
                index[rows], values[:, rows], None if lag is None else lag[rows]
            ):
                yield zero + first, run, run_lag

    def _offsets(self, position: Floats) -> Floats:
        """The circular mean of the fractional positions, block by block."""
        starts = np.arange(0, max(1, position.size - _STAMPS_PER_OFFSET // 2), _STAMPS_PER_OFFSET)
        sums = np.add.reduceat(np.exp(2j * np.pi * (position % 1)), starts)
        offsets = [self._follow(phase) for phase in (np.angle(sums) / (2 * np.pi)).tolist()]
        return np.repeat(offsets, np.diff(starts, append=position.size))


class Grids:
    """A grid for each stream, kept from one message or block to the next."""

    def __init__(self) -> None:
        self._grids: dict[Hashable, Grid] = {}

    def of(self, stream: Hashable, rate_hz: Fraction) -> Grid:
        key = stream, rate_hz.as_integer_ratio()  # a Fraction is slow to hash
        if key not in self._grids:
            if len(self._grids) >= _MOST_GRIDS:
                self._grids.clear()
            self._grids[key] = Grid(rate_hz)
        return self._grids[key]


def _layers(index: Ints, values: Floats, rate_hz: Fraction) -> Iterator[Ints | slice]:
    """Sets of rows with rising indices. A repeat goes in a later set, for the archive to judge."""
    if (index[1:] > index[:-1]).all():
        yield slice(None)
        return
    order = np.argsort(index, kind="stable")
    ranked = index[order]
    repeat = np.arange(index.size) - np.searchsorted(ranked, ranked)
    differs = (np.abs(np.diff(values[:, order], axis=1)) > 0).any(axis=0) & (repeat[1:] > 0)
    if (
        differs.sum() > max(3, 0.2 * index.size)
        or repeat[1:][differs].max(initial=0) > _MOST_REPEATS
    ):
        raise InputError(
            f"{differs.sum()} rows fall on the same sample at {describe_rate(rate_hz)} as another "
            "with other values; write the times with all their digits, and check sample_rate"
        )
    for layer in range(min(int(repeat.max()), _MOST_REPEATS) + 1):
        yield order[repeat == layer]


def _runs(index: Ints, values: Floats, lag: Floats | None) -> Iterator[Run]:
    breaks = np.diff(index) > _LONGEST_PADDED_GAP
    breaks |= np.diff((index - index[0]) // LONGEST_SERIES) > 0
    edges = [0, *(np.flatnonzero(breaks) + 1).tolist(), index.size]
    for start, stop in pairwise(edges):
        places = index[start:stop] - index[start]
        yield (
            int(index[start]),
            _spread(values[:, start:stop], places, np.nan),
            None if lag is None else _spread(lag[start:stop], places, 0.0),
        )


def _spread(values: Floats, places: Ints, filler: float) -> Floats:
    if places[-1] + 1 == places.size:
        return values
    spread = np.full((*values.shape[:-1], int(places[-1]) + 1), filler)
    spread[..., places] = values
    return spread


def simplest_rate(
    rate_hz: float, tolerance: float, expected: Collection[Fraction] = ()
) -> Fraction:
    """The nearest of `expected`, or else the roundest rate, within a relative `tolerance`."""
    parse_rate(rate_hz)
    if near := [rate for rate in expected if abs(rate / rate_hz - 1) <= tolerance]:
        return min(near, key=lambda rate: abs(rate - rate_hz))
    inverted = rate_hz < 1
    value = Fraction(1 / rate_hz if inverted else rate_hz)
    for denominator in (1, 2, 10, 100, 10_000):
        simple = value.limit_denominator(denominator)
        if abs(simple / value - 1) <= tolerance:
            break
    return parse_rate(1 / simple if inverted else simple)


def rate_of(stamps_ns: Ints, expected: Sequence[Fraction]) -> Fraction | None:
    """The rate that the stamps show: one of `expected` if any fits. None if nothing tells."""
    steps = np.diff(np.sort(stamps_ns).astype(np.uint64)).astype(np.float64) / NANOSECONDS
    steps = steps[steps > 0]
    if not steps.size:
        return expected[0] if expected else None
    interval = float(np.partition(steps, (steps.size - 1) // 2)[(steps.size - 1) // 2])
    for _ in range(2):
        single = (steps > 0.45 * interval) & (steps < 1.55 * interval)
        interval = float(steps[single].mean())
    # Jitter cancels within an unbroken run of steps; only the ends of each run count.
    runs = 1 + np.count_nonzero(single[1:] & ~single[:-1])
    doubt = 3 * float(steps[single].std()) / interval * math.sqrt(runs) / int(single.sum())
    for rate in sorted(expected, key=lambda rate: abs(math.log(float(rate) * interval))):
        if abs(float(rate) * interval - 1) <= 0.005 + doubt:
            return rate
    if steps.size < FEWEST_STEPS_FOR_A_RATE:  # a few rows may well have gaps between them
        for rate in expected:
            if steps.min() * float(rate) > 0.5:
                return rate
    return simplest_rate(1 / interval, 2e-4 + min(doubt, 0.02))


def steady_lag(lag: float, count: int) -> Floats | None:
    return np.full(count, lag) if lag else None
