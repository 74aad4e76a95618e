"""A change of sample rate, before the cascade."""

import numpy as np

from mtwatch.kernels.cascade import GROUP, REMOVED, SIGNAL
from mtwatch.kernels.jit import kernel
from mtwatch.model.arrays import Floats

RESAMPLING_REACH = 13
_PHASES = 256
_KAISER_BETA = 8.0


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
