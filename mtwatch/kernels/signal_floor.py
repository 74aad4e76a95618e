"""The floor of signal power below which events are left out of a least-squares estimate.

Noise in B lowers the response of an event by about its noise over its signal, and no stacking
removes that. With signal power P in an event, the weights that make the statistical error and this
bias least together are 1 - floor / P, or zero if that is less.
"""

import math

import numpy as np

from mtwatch.kernels.jit import kernel
from mtwatch.kernels.order_statistics import median
from mtwatch.model.arrays import Floats

INPUT_NOISE_SHARE = 0.5  # of the residual; one site cannot tell how the noise is split
STROKE_POWER = 6.0  # over its neighbours'; one Gaussian window in 10,000 reaches it
LEAST_FREEDOM, LEAST_EVENTS = 40.0, 8  # for an error that can itself be estimated
MOST_SCATTER = 0.08  # the phase has no such bias, and must not pay more than 3 degrees
LEAST_GAIN = 1.2  # in the mean square error
LOWEST_FLOOR, FLOORS = 0.25, 24  # over the typical signal; each is half an octave above the last


@kernel
def expected_signal(signal: Floats, freedom: Floats, blocks: int, usual: float) -> Floats:
    """(n > 2,) that of an event's neighbours, unless its own is beyond chance or is a block's.

    Choosing events for their own chance strength would raise the coherence, and leave the bias.
    """
    n = len(signal)
    expected, total, squares = np.empty(n), 0.0, 0.0
    for e in range(n):
        beside = 0.5 * (signal[abs(e - 1)] + signal[e + 1 if e < n - 1 else n - 2])
        expected[e] = min(beside, STROKE_POWER * signal[e]) + 1e-150
        apart = math.log(signal[e] / expected[e] + 1e-150)
        total, squares = total + apart, squares + apart * apart
    # Where the source varies from one event to the next, that outweighs chance.
    varies = squares / n - (total / n) ** 2 > 4 * 1.5 / median(freedom)
    for e in range(n):
        if varies or e < blocks or signal[e] > STROKE_POWER * max(expected[e], usual):
            expected[e] = signal[e] + 1e-150
    return expected


@kernel
def best_floor(
    signal: Floats, expected: Floats, noise: Floats, freedom: Floats, usual: float
) -> float:
    """For weights by the `expected` signal; 0 where equal weights are about as good.

    With f values in an event and noise power N, the relative variance is 2 sum(w^2 f P N) over
    sum(w f P)^2, and the bias is a share of sum(w f N) over sum(w f P).
    """
    best, least_error, plain_error, most_scatter = 0.0, np.inf, 0.0, 0.0
    for step in range(FLOORS + 1):
        floor = usual * LOWEST_FLOOR * 2.0 ** (0.5 * (step - 1)) * (step > 0)
        total, spread, bias, values, events = 1e-150, 0.0, 0.0, 0.0, 0
        for e in range(len(signal)):
            weight = 1 - floor / expected[e]
            if weight > 0:
                share = weight * freedom[e]
                total, spread = (
                    total + share * signal[e],
                    spread + weight * share * signal[e] * noise[e],
                )
                bias, values, events = bias + share * noise[e], values + share, events + 1
        scatter = 2 * spread / (total * total)
        error = scatter + (INPUT_NOISE_SHARE * bias / total) ** 2
        if not step:
            plain_error, most_scatter = error, max(scatter, MOST_SCATTER**2)
        if values < LEAST_FREEDOM or events < LEAST_EVENTS:
            break
        if scatter <= most_scatter and error < least_error:
            best, least_error = floor, error
    return best if plain_error >= LEAST_GAIN * least_error else 0.0
