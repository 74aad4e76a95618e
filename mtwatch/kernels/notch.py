"""A chain of biquads on five channels. At 4096 Hz the mains alone needs 170 of them."""

import numpy as np

from mtwatch.kernels.cascade import GROUP
from mtwatch.kernels.jit import inner_kernel, kernel
from mtwatch.model.arrays import Floats, Ints

_SAMPLES, _SECTIONS = 1024, 48  # at a time, so that they stay in the first cache
# The parts of one flat array, whose fixed strides let the compiler see that nothing overlaps.
_LANES = GROUP * _SECTIONS + 8
_B0, _B1, _B2, _A1, _A2, _FIRST, _SECOND, _IN, _OUT, _ROOM = range(0, 10 * _LANES, _LANES)


@inner_kernel
def _filter(values: Floats, count: int, sections: Floats, state: Floats, work: Floats) -> None:
    """`values` (count * 5,) run over samples, and within them over channels.

    Section s works on the sample that came s steps ago. So in one step no section waits for
    another, and all go through the processor's vectors together.
    """
    depth = len(sections)
    for s in range(depth):
        for c in range(GROUP):
            k = GROUP * s + c
            work[_B0 + k], work[_B1 + k], work[_B2 + k] = (
                sections[s, 0],
                sections[s, 1],
                sections[s, 2],
            )
            work[_A1 + k], work[_A2 + k] = sections[s, 4], sections[s, 5]
            work[_FIRST + k], work[_SECOND + k] = state[s, 0, c], state[s, 1, c]
    for step in range(count + depth - 1):
        for c in range(GROUP if step < count else 0):
            work[_IN + c] = values[np.uintp(GROUP * step + c)]
        low, high = GROUP * max(step + 1 - count, 0), GROUP * min(step + 1, depth)
        for k in range(low, high):
            x, first = work[np.uintp(_IN + k)], np.uintp(_FIRST + k)
            y = work[np.uintp(_OUT + k)] = work[np.uintp(_B0 + k)] * x + work[first]
            moved = work[np.uintp(_B1 + k)] * x - work[np.uintp(_A1 + k)] * y
            work[first] = moved + work[np.uintp(_SECOND + k)]
            work[np.uintp(_SECOND + k)] = work[np.uintp(_B2 + k)] * x - work[np.uintp(_A2 + k)] * y
        for k in range(low, high):
            work[np.uintp(_IN + GROUP + k)] = work[np.uintp(_OUT + k)]
        for c in range(GROUP if step >= depth - 1 else 0):
            values[np.uintp(GROUP * (step + 1 - depth) + c)] = work[
                np.uintp(_IN + GROUP * depth + c)
            ]
    for s in range(depth):
        for c in range(GROUP):
            state[s, 0, c], state[s, 1, c] = (
                work[_FIRST + GROUP * s + c],
                work[_SECOND + GROUP * s + c],
            )


@kernel
def notch(
    series: Floats,
    first: int,
    stop: int,
    sections: Floats,
    state: Floats,
    zeros_in_a_row: Ints,
    level: Floats,
    quiet: int,
) -> None:
    """Pass first:stop of `series` (5, n), in place, through biquads in transposed form II.

    `sections` (s, 6) is as scipy.signal has it, and `state` is (s, 2, 5). `level` (2, 5) has the
    sum of what has been taken out, and a sum that is owed to the next sample that moves. A channel
    that has been zero for `quiet` samples is put to rest, so that a dead one stays exactly flat.
    """
    values, work = np.empty(GROUP * _SAMPLES), np.empty(_ROOM)
    while first < stop:
        # A piece ends before the next sample at which a channel comes to rest.
        count, is_moving = min(stop - first, _SAMPLES), False
        for c in range(GROUP):
            zeros = zeros_in_a_row[c]
            for t in range(count):
                zeros = zeros + 1 if series[c, np.uintp(first + t)] == 0 else 0
                if zeros == quiet and t:
                    count = t
                    break
        for c in range(GROUP):
            zeros = zeros_in_a_row[c]
            if zeros + 1 == quiet and series[c, first] == 0:
                level[0, c], level[1, c] = 0.0, level[0, c] + level[1, c]
                for s in range(len(sections)):
                    state[s, 0, c] = state[s, 1, c] = 0.0
            for t in range(count):
                value = values[np.uintp(GROUP * t + c)] = series[c, np.uintp(first + t)]
                zeros = zeros + 1 if value == 0 else 0
                is_moving |= zeros < quiet
            zeros_in_a_row[c] = zeros
        for s in range(0, len(sections) if is_moving else 0, _SECTIONS):
            _filter(values, count, sections[s : s + _SECTIONS], state[s : s + _SECTIONS], work)
        for c in range(GROUP if is_moving else 0):
            taken, owed = level[0, c], level[1, c]
            for t in range(count):
                before, after = series[c, np.uintp(first + t)], values[np.uintp(GROUP * t + c)]
                taken += before - after
                if owed != 0 and before != 0:
                    after, owed = after + owed, 0.0
                series[c, np.uintp(first + t)] = after
            level[0, c], level[1, c] = taken, owed
        first += count
