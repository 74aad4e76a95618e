"""Figures of one loud stretch. Lightning brings several a second, so they are compiled."""

import numpy as np

from mtwatch.kernels.activity import BLOCK, LARGEST_LAG, quiet_deviation
from mtwatch.kernels.jit import inner_kernel, kernel, summing_kernel
from mtwatch.kernels.wiener import REACH, TAPS
from mtwatch.model.arrays import Bools, Floats, Ints

LEAST_ENERGY = 80.0  # of a stretch, in variances of its surroundings
LEAST_POWER = 6.0  # likewise
CONTEXT_BLOCKS = 4  # that a decision may look at


@kernel
def usual_deviation(
    differences: Floats, absent: Bools, background: float, first: int, stop: int
) -> tuple[float, float]:
    """Of one channel (n,): the deviation around first:stop, and the stretch's peak over that.

    It is judged against both sides, since the start and the end of lasting noise are no spikes.
    The peak is 0 if the stretch does not stand out.
    """
    usual, energy, peak, count = background, 0.0, 0.0, 0
    for low, high in ((first - BLOCK, first), (stop, len(absent))):
        beside = quiet_deviation(differences[low:high], absent[low:high])
        usual = beside if beside > usual else usual
    for i in range(first, stop):
        if not absent[i]:
            energy += differences[i] * differences[i]
            peak, count = max(peak, abs(differences[i])), count + 1
    stands_out = energy > max(LEAST_ENERGY, LEAST_POWER * count) * usual * usual
    return usual, peak / usual if stands_out else 0.0


@kernel
def usual_power(differences: Floats, absent: Bools, background: Floats) -> Floats:
    """(rows,) The background is that of samples that move, and a coarse digitiser's seldom do."""
    power = np.empty(len(differences))
    for row in range(len(differences)):
        moving, present = 1, 1
        for i in range(differences.shape[1]):
            moving += differences[row, i] != 0
            present += not absent[row, i]
        power[row] = background[row] * background[row] * min(moving / present, 1.0)
    return power


@inner_kernel
def _mean_power(
    differences: Floats, absent: Bools, row: int, target: int, first: int, stop: int
) -> float:
    """Of `row`, over those samples of first:stop that row `target` has.

    NaN if it is flat there or lacks some of them, since it is then no reference channel.
    """
    count, total = 0, 0.0
    for i in range(first, stop):
        if not absent[target, i]:
            count += 1
            total += np.nan if absent[row, i] else differences[row, i] * differences[row, i]
    return total / count if total > 0 else np.nan


@kernel
def relative_power(
    differences: Floats, absent: Bools, usual: Floats, row: int, own: float, first: int, stop: int
) -> Floats:
    """(rows,) mean power over the `usual` one, or `own` for `row`. NaN for no reference."""
    excess = np.empty(len(differences))
    for each in range(len(excess)):
        power = _mean_power(differences, absent, each, row, first, stop)
        excess[each] = power / (own if each == row else usual[each])
    return excess


@summing_kernel
def unexplained_share(
    differences: Floats, absent: Bools, row: int, rows: Ints, taps: Floats, first: int, stop: int
) -> float:
    """Of the power of `row` in first:stop, what the filter from `rows` leaves; NaN if flat."""
    left = whole = 0.0
    for i in range(first, stop):
        if not absent[row, i]:
            residual = differences[row, i]
            for k in range(len(rows)):
                for tap in range(TAPS):
                    residual -= taps[k, tap] * differences[rows[k], np.uintp(i - REACH + tap)]
            left += residual * residual
            whole += differences[row, i] * differences[row, i]
    return left / whole


@inner_kernel
def _is_induced(
    differences: Floats,
    absent: Bools,
    row: int,
    rows: Ints,
    taps: Floats,
    misfit: float,
    first: int,
    stop: int,
) -> bool:
    """Whether the filter has no gap within its reach, and leaves less than that `misfit`."""
    for k in range(len(rows)):
        for i in range(first - REACH, stop + REACH):
            if absent[rows[k], i]:
                return False
    return bool(unexplained_share(differences, absent, row, rows, taps, first, stop) < misfit)


@inner_kernel
def _least_remote_excess(
    differences: Floats,
    absent: Bools,
    background: Floats,
    remotes: Ints,
    row: int,
    first: int,
    stop: int,
) -> float:
    """Of the remotes that have a reference channel, each by its loudest. Infinite if none has."""
    least = np.inf
    for remote in range(len(remotes)):
        loudest = 0.0
        for each in remotes[remote]:
            power = _mean_power(differences, absent, each, row, first, stop)
            excess = power / (background[each] * background[each])
            if excess > 0:
                loudest = max(loudest, excess, 1.0)
        least = min(least, loudest) if loudest else least
    return least


@kernel
def first_in_doubt(
    differences: Floats,
    absent: Bools,
    quiet: Floats,
    runs: Ints,
    settled: Ints,
    filters: tuple[Ints, Floats, Floats],
    remotes: Ints,
    most_ratio: float,
) -> tuple[int, int]:
    """The first block with a stretch that may be local, and a bit for each such channel in it.

    `runs` (n, 4) are the channel, first, stop and block of each, in order of block. A stretch is
    natural if it does not stand out; or if its channel's filter explains it, and its excess power
    is at most `most_ratio` times that of each of the `remotes` (remotes, 4 rows). `filters` are by
    channel: the rows (5, 2), the taps (5, 2, 13), and the misfit that is allowed (5,). `quiet` has
    the deviation in each block, and `settled` (5,) is where each channel's last repair ended.
    """
    rows, taps, misfits = filters
    background, block, in_doubt = np.empty(len(quiet)), -1, 0
    for run in range(len(runs)):
        row, first, stop = runs[run, 0], runs[run, 1], runs[run, 2]
        if runs[run, 3] != block:
            if in_doubt:
                break
            block = runs[run, 3]
            for each in range(len(quiet)):
                background[each] = np.nan
                for at in range(block, block + CONTEXT_BLOCKS):
                    if quiet[each, at] < background[each] or np.isnan(background[each]):
                        background[each] = quiet[each, at]
        low, high = first - LARGEST_LAG, stop + LARGEST_LAG
        if low < settled[row]:
            in_doubt |= 1 << row
            continue
        most_excess = 0.0
        if _is_induced(differences, absent, row, rows[row], taps[row], misfits[row], low, high):
            least = _least_remote_excess(differences, absent, background, remotes, row, low, high)
            most_excess = most_ratio * least
        power = _mean_power(differences, absent, row, row, low, high)
        if power > most_excess * background[row] ** 2:  # or else so it is with any deviation
            end = (block + CONTEXT_BLOCKS) * BLOCK
            own = differences[row, :end], absent[row, :end]
            usual, peak = usual_deviation(*own, background[row], first, stop)
            in_doubt |= (peak > 0 and power > most_excess * usual * usual) << row
    return block, in_doubt
