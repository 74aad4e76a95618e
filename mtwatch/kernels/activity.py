"""Activity of differenced samples, and thresholds on its intersite ratios (Kappler 2012)."""

import numpy as np

from mtwatch.arrays import Bools, Floats
from mtwatch.kernels.jit import kernel
from mtwatch.kernels.order import select

LOUD_SAMPLE = 6.0  # deviations of the background
LOUD_ENVELOPE = 3.5  # deviations, as the rms of ENVELOPE samples
ENVELOPE = 8
_QUIET_SHARE, _QUIET_QUANTILE = 0.3, 0.38532  # of |x| for a unit normal


@kernel
def difference(levels: Floats, last: Floats, differences: Floats, absent: Bools) -> None:
    """First differences of (rows, n), where NaN holds the level before it.

    `last` (rows, 2) carries each row's last level, and whether the last sample was present. A
    difference is `absent` unless both its samples are there, so the one after a gap holds the
    whole change across it.
    """
    for row in range(len(levels)):
        level, present = last[row, 0], last[row, 1] > 0
        for i in range(levels.shape[1]):
            value = levels[row, i]
            here = not np.isnan(value)
            differences[row, i] = value - level if here and not np.isnan(level) else 0.0
            absent[row, i] = not (here and present)
            level, present = (value if here else level), here
        last[row, 0], last[row, 1] = level, present


@kernel
def activity(differences: Floats, absent: Bools, first: int, stop: int) -> Floats:
    """Each row's variance over first:stop; NaN if it is flat or over half absent."""
    out = np.empty(len(differences))
    for row in range(len(differences)):
        count, total, squares = 0, 0.0, 0.0
        for i in range(first, stop):
            value = 0.0 if absent[row, i] else differences[row, i]
            count += not absent[row, i]
            total += value
            squares += value * value
        variance = squares / count - (total / count) ** 2
        enough = 2 * count >= stop - first and variance > 1e-12 * squares / count
        out[row] = variance if enough else np.nan
    return out


@kernel
def quiet_deviation(differences: Floats, absent: Bools, first: int) -> Floats:
    """Each row's deviation from `first` on, from its quietest samples: most may be disturbed.

    It is never below the smallest step that a coarse digitiser takes. NaN if flat or too short.
    """
    out, work = np.empty(len(differences)), np.empty(differences.shape[1])
    for row in range(len(differences)):
        count, quantum = 0, np.inf
        for i in range(first, differences.shape[1]):
            size = abs(differences[row, i])
            work[count] = size
            count += not absent[row, i]
            quantum = min(quantum, size if size > 0 and not absent[row, i] else np.inf)
        out[row] = np.nan
        if count >= 32 and quantum < np.inf:
            quiet = select(work, count, int(_QUIET_SHARE * count)) / _QUIET_QUANTILE
            out[row] = max(quiet, quantum)
    return out


@kernel
def mark_loud(
    differences: Floats, absent: Bools, deviation: Floats, first: int, loud: Bools
) -> None:
    """Mark samples from `first` on that stand out from the background, alone or in a group."""
    for row in range(len(differences)):
        variance = deviation[row] ** 2
        for i in range(first, differences.shape[1]):
            loud[row, i] = False
        for i in range(first, differences.shape[1]):
            power = differences[row, i] ** 2
            if absent[row, i] or not power > 4 * variance:
                continue
            energy = 0.0
            for j in range(i - ENVELOPE + 1, i + 1):
                if not absent[row, j]:  # clipped, so that one big sample does not make a group
                    energy += min(differences[row, j] ** 2, LOUD_SAMPLE**2 * variance)
            loud[row, i] = power > LOUD_SAMPLE**2 * variance
            if energy > ENVELOPE * LOUD_ENVELOPE**2 * variance:
                for j in range(i - ENVELOPE + 1, i + 1):
                    if not absent[row, j] and differences[row, j] ** 2 > 4 * variance:
                        loud[row, j] = True


def trimmed_statistics(log_ratio: Floats) -> tuple[float, float]:
    """Centre and deviation of the undisturbed values among `log_ratio` (no NaN, at least 4).

    The paper trims by eye. Here the densest third gives a start, and values within three
    deviations are taken in until nothing changes, which holds with half the windows disturbed.
    """
    ordered = np.sort(log_ratio)
    third = max(len(ordered) // 3, 3)
    widths = ordered[third:] - ordered[:-third]
    low = int(np.argmin(widths))
    centre, deviation = ordered[low + third // 2], widths[low]
    taken = (0, 0)
    for _ in range(20):
        low, high = np.searchsorted(ordered, (centre - 3 * deviation, centre + 3 * deviation))
        if (low, high) == taken or high - low < 3:
            break
        taken, inner = (low, high), ordered[low:high]
        centre = inner[len(inner) // 2]
        deviation = np.sqrt((inner - centre) @ (inner - centre) / len(inner)) / 0.9866
    return float(centre), float(deviation)
