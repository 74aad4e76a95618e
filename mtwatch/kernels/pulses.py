"""Sharp events in first differences, the rhythm of those that are alike, and a matched filter."""

import numpy as np

from mtwatch.kernels.activity import BLOCK, LOUD_SAMPLE
from mtwatch.kernels.jit import inner_kernel, kernel
from mtwatch.model.arrays import Floats, Ints

AHEAD = 24  # samples after a pulse's peak that must have come before it is taken up
EVENT_REACH = 12  # an event is the largest change within this many samples
LEAST_COSINE, SIZE_FACTOR = 0.9, 3.0  # between the signatures of events that are alike
LEAST_INTERVALS, MOST_INTERVALS = 16, 32
# Of the intervals between events that come at random, 18 % are within a quarter of their median.
TIMING_TOLERANCE, REGULAR_SHARE = 0.25, 0.7
SHORTEST_PERIOD = 32  # samples; the harmonics of a faster train are far enough apart to notch
_SEEDS = 48
_CLIPPED_MEAN = 0.781  # of the sizes of a unit normal, cut off at 2


@kernel
def find_events(series: Floats, start: int, scale: Floats) -> Floats:
    """(events, 1 + rows): the column of each, and its signature, from `start` - AHEAD on.

    The signature is the change of every row's level, in deviations, where that is largest.
    `scale` (rows,) is the deviation of the differences, and is brought up to date block by block.
    """
    rows, n = series.shape
    events, count = np.empty((n // EVENT_REACH + 1, 1 + rows)), 0
    size, level = np.empty(BLOCK + 2 * EVENT_REACH), np.empty(rows)
    for block in range(start, n, BLOCK):
        first = block - AHEAD - EVENT_REACH
        size[:] = 0.0
        for row in range(rows):
            limit, total, moving = 2 * scale[row] if scale[row] else np.inf, 0.0, 0
            for value in series[row, block : block + BLOCK]:
                total += min(abs(value), limit)
                moving += value != 0
            if moving:
                scale[row] = total / moving / _CLIPPED_MEAN
                values, weight = series[row, first:], 1 / scale[row]
                for i in range(len(size)):
                    size[i] = max(size[i], abs(values[i]) * weight)
        for i in range(EVENT_REACH, EVENT_REACH + BLOCK):
            if size[i] > LOUD_SAMPLE and _is_peak(size, i, EVENT_REACH):
                events[count, 0], level[:], largest = first + i, 0.0, -1.0
                for at in range(first + i - 4, first + i + 5):
                    power = 0.0
                    for row in range(rows):
                        level[row] += series[row, at] / scale[row] if scale[row] else 0.0
                        power += level[row] ** 2
                    for row in range(rows if power > largest else 0):
                        events[count, 1 + row] = level[row]
                    largest = max(largest, power)
                count += 1
    return events[:count]


@inner_kernel
def _is_peak(values: Floats, at: int, reach: int) -> bool:
    """Of two equal values, the first is the peak."""
    for i in range(1, reach + 1):
        if values[at - i] >= values[at] or values[at + i] > values[at]:
            return False
    return True


def are_alike(signatures: Floats, others: Floats) -> Floats:
    """(n, m) whether each of (n, rows) points as each of (m, rows) does, and is about as large."""
    sizes, other_sizes = (np.linalg.norm(each, axis=1) + 1e-30 for each in (signatures, others))
    aligned = signatures @ others.T > LEAST_COSINE * np.outer(sizes, other_sizes)
    return np.asarray(
        aligned & (np.abs(np.log(sizes[:, None] / other_sizes)) < np.log(SIZE_FACTOR))
    )


def find_rhythm(events: Floats) -> tuple[float, Floats] | None:
    """The period and the signature of like `events` that come regularly, if there are any.

    Of the two edges of a square pulse it gives the one that follows the longer rest.
    """
    times, signatures = events[:, 0], events[:, 1:]
    sizes = np.linalg.norm(signatures, axis=1)
    # The largest of the newest events, since a train stands out among strokes of lightning.
    seeds = np.argsort(-sizes[-4 * _SEEDS :], kind="stable")[:_SEEDS] + max(
        len(sizes) - 4 * _SEEDS, 0
    )
    alike = are_alike(signatures[seeds], signatures)
    best, found = 0.0, None
    for row in np.flatnonzero(_regular_shares(times, alike) >= REGULAR_SHARE):
        members = np.flatnonzero(alike[row])[-MOST_INTERVALS - 1 :]
        period, size = float(np.median(np.diff(times[members]))), np.median(sizes[members])
        large = np.concatenate([[-np.inf], times[sizes > size / 2]])
        rest = np.median(times[members] - large[np.searchsorted(large, times[members]) - 1])
        if (score := size * min(rest / period, 1)) > best and period >= SHORTEST_PERIOD:
            best, found = score, (period, np.median(signatures[members], axis=0))
    return found


@kernel
def _regular_shares(times: Floats, alike: Floats) -> Floats:
    """For each row of `alike`, the share of its newest intervals that are close to their median."""
    shares, intervals = np.zeros(len(alike)), np.empty(MOST_INTERVALS)
    for row in range(len(alike)):
        count, later = 0, np.nan
        for i in range(len(times) - 1, -1, -1):
            if alike[row, i] and count < MOST_INTERVALS:
                if not np.isnan(later):
                    place = count
                    while place and intervals[place - 1] > later - times[i]:
                        intervals[place] = intervals[place - 1]
                        place -= 1
                    intervals[place], count = later - times[i], count + 1
                later = times[i]
        for i in range(count if count >= LEAST_INTERVALS else 0):
            shares[row] += (
                abs(intervals[i] / intervals[count // 2] - 1) < TIMING_TOLERANCE
            ) / count
    return shares


@kernel
def match(series: Floats, first: int, stop: int, taps: Floats, before: int, least: float) -> Ints:
    """The columns of first:stop at which the filter's output peaks above `least`.

    `taps` (rows, length) start `before` columns earlier than the output that they give.
    """
    reach = AHEAD - (taps.shape[1] - before)
    output = np.zeros(stop - first + 2 * reach)
    for row in range(len(taps)):
        for j in range(taps.shape[1]):
            values, tap = series[row, first - reach - before + j :], taps[row, j]
            for i in range(len(output)):
                output[i] += tap * values[i]
    found, count = np.empty(stop - first, np.int64), 0
    for i in range(reach, len(output) - reach):
        if output[i] > least and _is_peak(output, i, reach):
            found[count], count = first + i - reach, count + 1
    return found[:count]
