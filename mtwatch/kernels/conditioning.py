"""Filters that come before the cascade: notches, and a change of sample rate."""

import numpy as np

from mtwatch.kernels.cascade import GROUP, REMOVED, SIGNAL
from mtwatch.kernels.jit import kernel
from mtwatch.model.arrays import Floats, Ints

RESAMPLING_REACH = 13
_PHASES = 256
_KAISER_BETA = 8.0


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
    values = np.empty(GROUP)
    for t in range(first, stop):
        resting = 0
        for c in range(GROUP):
            values[c] = series[c, t]
            zeros_in_a_row[c] = zeros_in_a_row[c] + 1 if values[c] == 0 else 0
            if zeros_in_a_row[c] == quiet:
                level[0, c], level[1, c] = 0.0, level[0, c] + level[1, c]
                for s in range(len(sections)):
                    state[s, 0, c] = state[s, 1, c] = 0.0
            resting += zeros_in_a_row[c] >= quiet
        if resting == GROUP:
            continue
        for s in range(len(sections)):
            b0, b1, b2 = sections[s, 0], sections[s, 1], sections[s, 2]
            a1, a2 = sections[s, 4], sections[s, 5]
            for c in range(GROUP):
                x = values[c]
                y = values[c] = b0 * x + state[s, 0, c]
                state[s, 0, c] = b1 * x - a1 * y + state[s, 1, c]
                state[s, 1, c] = b2 * x - a2 * y
        for c in range(GROUP):
            level[0, c] += series[c, t] - values[c]
            series[c, t] = values[c]
            if level[1, c] != 0 and not zeros_in_a_row[c]:
                series[c, t], level[1, c] = values[c] + level[1, c], 0.0


def interpolation_taps(step: float) -> Floats:
    """(phases + 1, 26) of a Kaiser-windowed sinc, for outputs that are `step` samples apart.

    For steps from 0.78 to 1.57 it is level to 2e-4 over the bins that are kept, and all that
    could fold into them is down by 75 dB.
    """
    places = np.arange(1 - RESAMPLING_REACH, RESAMPLING_REACH + 1)
    apart = places - np.linspace(0, 1, _PHASES + 1)[:, None]
    taper = np.i0(_KAISER_BETA * np.sqrt(1 - (apart / RESAMPLING_REACH) ** 2))
    taps = np.sinc(apart / max(step, 1)) * taper
    return np.asarray(taps / taps.sum(axis=1, keepdims=True))


@kernel
def resample(
    series: Floats, taps: Floats, start: int, numerator: int, denominator: int, out: Floats
) -> None:
    """Column j of `out` (25, m) is `series` (25, n) at (start + j numerator) / denominator.

    The signal and what was removed from it go through `interpolation_taps`. The other rows are
    joined by straight lines.
    """
    weights = np.empty(2 * RESAMPLING_REACH)
    whole, remainder = divmod(start, denominator)
    for j in range(out.shape[1]):
        fraction = remainder / denominator
        phase = min(int(fraction * _PHASES), _PHASES - 1)
        beyond, first = fraction * _PHASES - phase, np.uint64(whole + 1 - RESAMPLING_REACH)
        for i in range(2 * RESAMPLING_REACH):
            weights[i] = taps[phase, i] + beyond * (taps[phase + 1, i] - taps[phase, i])
        for row in range(GROUP):
            total = removed = 0.0
            for i in range(2 * RESAMPLING_REACH):
                total += weights[i] * series[SIGNAL + row, first + np.uint64(i)]
                removed += weights[i] * series[REMOVED + row, first + np.uint64(i)]
            out[SIGNAL + row, j], out[REMOVED + row, j] = total, removed
        for row in range(GROUP, REMOVED):
            before = series[row, whole]
            out[row, j] = before + fraction * (series[row, whole + 1] - before)
        passed, remainder = divmod(remainder + numerator, denominator)
        whole += passed
