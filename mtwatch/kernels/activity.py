"""Activity of differenced samples, and thresholds on its intersite ratios (Kappler 2012)."""

import numpy as np

from mtwatch.kernels.jit import inner_kernel, inner_summing_kernel, kernel, summing_kernel
from mtwatch.model.arrays import Bools, Floats, Ints

WINDOW = 256  # the paper's L
BLOCK = 192  # L less its overlap V
BACKGROUND_BLOCKS = 3
LOUD_SAMPLE = 6.0  # deviations of the background
LOUD_GROUP = 3.5  # deviations, as the rms of GROUP samples
GROUP = 8
LEAST_SAMPLES = 32  # for a deviation or a correlation
LARGEST_LAG = 3
QUIET_SHARE = 0.3  # of the samples, at least, that the background accounts for
_PART = 16
_TRUNCATED_MEAN = 0.7228  # of the sizes below 2, for a unit normal


@kernel
def difference(
    levels: Floats, first: int, last: Floats, differences: Floats, absent: Bools, start: int
) -> None:
    """Fill the columns from `start` on with first differences of `levels` from `first` on.

    A NaN holds the level before it. A difference is `absent` unless both its samples are there,
    so the one after a gap holds the whole change across it. `last` (rows, 2) carries each row's
    last level, and whether the last sample was present.
    """
    for row in range(len(levels)):
        values, changes, lacks = levels[row, first:], differences[row, start:], absent[row, start:]
        level, present = last[row, 0], last[row, 1] > 0
        for i in range(len(changes)):
            change, here = values[i] - level, not np.isnan(values[i])
            changes[i] = 0.0 if np.isnan(change) else change
            lacks[i] = not (here and present)
            level, present = (values[i] if here else level), here
        last[row, 0], last[row, 1] = level, present


@summing_kernel
def quiet_deviation(differences: Floats, absent: Bools) -> float:
    """The deviation of the undisturbed samples of (n,), though up to 70 % are disturbed.

    It starts from the quietest part, and is then found again from the samples within two
    deviations until it settles. Zeros are left out: they come from a stuck sensor or a coarse
    digitiser, whose deviation is so about one count. NaN if the series is flat or too short.
    """
    n = len(absent)
    sizes = np.empty(n + _PART)
    present, moving, deviation = 0, 0, np.inf
    for i in range(n):
        sizes[i] = abs(differences[i]) * (not absent[i])
        present += not absent[i]
    for i in range(_PART):
        sizes[n + i] = 0.0
    for part in range(len(sizes) // _PART):
        count, total = 0, 0.0
        for i in range(_PART):
            count += sizes[part * _PART + i] > 0
            total += sizes[part * _PART + i]
        moving += count
        if total < count * deviation:
            deviation = total / count
    if present < LEAST_SAMPLES or moving == 0:
        return np.nan
    deviation *= 2  # the least of many means is too small
    for _ in range(60):
        before, limit, beyond, total = deviation, 2 * deviation, 0, 0.0
        for i in range(n):  # clipping vectorises, where choosing does not
            beyond += sizes[i] >= limit
            total += min(sizes[i], limit)
        count = moving - beyond
        enough = count >= QUIET_SHARE * moving
        deviation = (total - beyond * limit) / count / _TRUNCATED_MEAN if enough else limit
        if abs(deviation - before) < 0.03 * before:
            break
    return deviation


@inner_summing_kernel
def log_activity(differences: Floats, absent: Bools) -> float:
    """Base-10 logarithm of the variance of (n,); NaN if it is flat or over half absent."""
    count, total, squares = 0, 0.0, 0.0
    for i in range(len(differences)):
        value = 0.0 if absent[i] else differences[i]
        count += not absent[i]
        total += value
        squares += value * value
    variance = squares / count - (total / count) ** 2
    enough = 2 * count >= len(differences) and variance > 1e-12 * squares / count
    return float(np.log10(variance)) if enough else np.nan


@inner_kernel
def mark_loud(differences: Floats, absent: Bools, deviation: float, loud: Bools) -> None:
    """Mark the samples of (n,) that stand out, alone or in a group. The first 7 only end groups."""
    limit = (LOUD_SAMPLE * deviation) ** 2
    for i in range(GROUP - 1, len(differences)):
        if abs(differences[i]) > LOUD_GROUP * deviation and not absent[i]:
            loud[i] = differences[i] ** 2 > limit
            energy = 0.0
            for j in range(i + 1 - GROUP, i + 1):
                if not absent[j]:  # clipped, so that one big sample does not make a group
                    energy += min(differences[j] ** 2, limit)
            if energy > GROUP * (LOUD_GROUP * deviation) ** 2:
                for j in range(i + 1 - GROUP, i + 1):
                    loud[j] = abs(differences[j]) > 2 * deviation and not absent[j]


@kernel
def measure(
    differences: Floats, absent: Bools, blocks: int, quiet: Floats, activity: Floats, loud: Bools
) -> None:
    """Fill in the last `blocks` blocks of `loud`, and as many columns of `quiet` and `activity`.

    `activity` is that of the window which ends with the block. Loudness is measured against the
    quietest of three blocks, so that a spike as long as a window cannot hide itself.
    """
    for row in range(len(differences)):
        values, lacks = differences[row], absent[row]
        for back in range(blocks, 0, -1):
            stop = len(values) - (back - 1) * BLOCK
            first = stop - WINDOW
            activity[row, -back] = log_activity(values[first:stop], lacks[first:stop])
            first = stop - BLOCK
            quiet[row, -back] = quiet_deviation(values[first:stop], lacks[first:stop])
            background = np.inf
            for age in range(BACKGROUND_BLOCKS):
                if quiet[row, -back - age] < background:
                    background = quiet[row, -back - age]
            first -= GROUP - 1
            mark_loud(values[first:stop], lacks[first:stop], background, loud[row, first:stop])


@kernel
def find_runs(mask: Bools, bridge: int) -> Ints:
    """(runs, 3): row, first and stop of each run of True in (rows, n).

    Runs that are at most `bridge` apart are joined.
    """
    runs, count = np.empty((len(mask) * (mask.shape[1] // 2 + 1), 3), np.int64), 0
    for row in range(len(mask)):
        first = stop = -1
        for i in range(mask.shape[1]):
            if mask[row, i]:
                if first < 0 or i - stop > bridge:
                    first, count = i, count + 1
                    runs[count - 1, 0], runs[count - 1, 1] = row, first
                stop = runs[count - 1, 2] = i + 1
    return runs[:count]


@summing_kernel
def best_correlation(ours: Floats, theirs: Floats) -> float:
    """The highest squared correlation of any row of (rows, n) with any of `theirs`, at small lags.

    Zero marks a sample that is not to be used. Chance gives about one over the samples in common,
    and ten times that is taken off.
    """
    best, n = 0.0, ours.shape[1] - 2 * LARGEST_LAG
    for a in range(len(ours)):
        for b in range(len(theirs)):
            x, y = ours[a, LARGEST_LAG:], theirs[b, LARGEST_LAG:]
            count, xx, yy = 0, 0.0, 0.0
            for i in range(n):
                count += x[i] * y[i] != 0
                xx += x[i] * x[i]
                yy += y[i] * y[i]
            if count >= LEAST_SAMPLES:
                for lag in range(2 * LARGEST_LAG + 1):
                    y, xy = theirs[b, lag:], 0.0
                    for i in range(n):
                        xy += x[i] * y[i]
                    best = max(best, xy / xx * xy / yy - 10 / count)
    return min(best, 1.0)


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
