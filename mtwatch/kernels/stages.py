"""Each event's stage in selection: whether it is kept, or else what rejected it."""

import numpy as np

from mtwatch.kernels.jit import kernel
from mtwatch.kernels.order_statistics import smooth_from
from mtwatch.model.arrays import Bools, Floats, Ints

# In the order of the fields of Counts.
STAGES = ("kept", "coherence", "spell", "polarisation", "distance", "stack")
KEPT, COHERENCE, SPELL, POLARISATION, DISTANCE, STACK = range(len(STAGES))

INTERVAL_EXCESS = 2.5  # of the running median of residual power over its usual level


@kernel
def reject(stage: Ints, unwanted: Bools, by: int, least: int) -> int:
    """`unwanted` (m,) is of the last m events that are kept. Gives how many it has rejected.

    A criterion that would leave fewer than `least` to stack is not applied.
    """
    kept = count = 0
    for e in range(len(stage)):
        kept += stage[e] == KEPT
    for each in unwanted:
        count += each
    if count > kept - least:
        return 0
    place = len(unwanted) - kept
    for e in range(len(stage)):
        if stage[e] == KEPT:
            if place >= 0 and unwanted[place]:
                stage[e] = by
            place += 1
    return count


@kernel
def in_noisy_intervals(excess: Floats, suspect: Bools, blocks: int, length: int) -> Bools:
    """(events,) by the running median, over `length`, of their `excess` residual power.

    Noise that is known already, in the `suspect` events, says nothing of the time beside it. Each
    of the first `blocks` is a long mean already.
    """
    n, suspects = len(excess), 0
    level, beside, noisy = np.empty(n), np.empty(n), np.empty(n, np.bool_)
    for e in range(n):
        level[e], beside[e] = excess[e], 1.0 if suspect[e] else excess[e]
        suspects += suspect[e]
    smooth_from(beside, blocks, length)
    if suspects:
        smooth_from(level, blocks, length)
    for e in range(n):
        noisy[e] = (level[e] if suspect[e] else beside[e]) > INTERVAL_EXCESS
    return noisy


@kernel
def readmit(
    stage: Ints, agrees: Bools, noisy: Bools, windows: Floats, members: Bools, least: int
) -> bool:
    """Keep just the events that agree and are not `noisy`, if they have `least` windows in all.

    Gives whether those that are kept then differ from `members`.
    """
    total, differs = 0.0, False
    for e in range(len(stage)):
        total += windows[e] * (agrees[e] and not noisy[e] and stage[e] != COHERENCE)
    for e in range(len(stage)):
        if total >= least:
            if agrees[e] and not noisy[e] and stage[e] != COHERENCE:
                stage[e] = KEPT
            elif stage[e] == KEPT:
                stage[e] = SPELL if noisy[e] else STACK
        differs |= (stage[e] == KEPT) != members[e]
    return differs


@kernel
def tally(
    stage: Ints, members: Bools, weight: Floats, first_window: Ints, last_window: Ints
) -> tuple[Ints, int, int]:
    """The events at each stage after a stack of `members`, and its first and last window."""
    counts, first, last = np.zeros(STACK + 1, np.intp), 2**62, -(2**62)
    for e in range(len(stage)):
        counts[STACK if members[e] and weight[e] == 0 else stage[e]] += 1
        if weight[e] != 0:
            first, last = min(first, first_window[e]), max(last, last_window[e])
    return counts, first, last
