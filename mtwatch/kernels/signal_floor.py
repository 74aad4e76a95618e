"""The floor of signal power below which events are left out of a least-squares estimate.

Noise in B lowers the response of an event by about its noise over its signal, and no stacking
removes that. With signal power P in an event, the weights that make the statistical error and this
bias least together are 1 - floor / P, or zero if that is less.
"""

import math

import numpy as np

from mtwatch.kernels.jit import inner_kernel, kernel
from mtwatch.kernels.order_statistics import median, typical
from mtwatch.model.arrays import Bools, Complexes, Floats

INPUT_NOISE_SHARE = 0.5  # of the residual; one site cannot tell how the noise is split
STROKE_POWER = 6.0  # over its neighbours'; one Gaussian window in 10,000 reaches it
LEAST_FREEDOM, LEAST_EVENTS = 40.0, 8  # for an error that can itself be estimated
MOST_SCATTER = 0.08  # the phase has no such bias, and must not pay more than 3 degrees
LEAST_GAIN = 1.2  # in the mean square error
LOWEST_FLOOR, FLOORS = 0.25, 24  # over the typical signal; each is half an octave above the last


@inner_kernel
def _expected_signal(signal: Floats, freedom: Floats, blocks: int, usual: float) -> Floats:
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


@inner_kernel
def _best_floor(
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


@kernel
def floored_weights(
    spectra: Floats,
    z: Complexes,
    residual: Floats,
    most_noise: float,
    size: Floats,
    freedom: Floats,
    interval_noise: Floats,
    blocks: int,
    kept: Bools,
) -> tuple[Floats, float]:
    """(events,) the weights, zero but for those `kept`, and their floor; 0 if there is none.

    `z` is the response that leaves the `residual`. Where that is over `most_noise` a coefficient,
    it counts against the event, as does the magnetic `interval_noise` over the signal.
    """
    weights, rows, n, kept_blocks = np.zeros(len(kept)), np.empty((4, len(kept))), 0, 0
    along_x, along_y = abs(z[0]) ** 2, abs(z[1]) ** 2
    for e in range(len(kept)):
        if kept[e]:
            power = along_x * spectra[1, 1, e] + along_y * spectra[2, 2, e]
            # A burst in B alone predicts more than there is.
            rows[0, n], rows[1, n] = power / size[e], min(power, 2 * spectra[0, 0, e]) / size[e]
            rows[2, n], rows[3, n] = max(residual[e] / size[e], 1e-150), freedom[e]
            n, kept_blocks = n + 1, kept_blocks + (e < blocks)
    predicted, signal, noise, values = rows[0][:n], rows[1][:n], rows[2][:n], rows[3][:n]
    usual = typical(predicted, values) if n > 2 else 0.0
    if not usual > 0:
        return weights, 0.0
    expected, n = _expected_signal(signal, values, kept_blocks, usual), 0
    for e in range(len(kept)):
        if kept[e]:
            expected[n] /= max(noise[n] / most_noise, 1.0) * (1 + interval_noise[e])
            weights[e], n = expected[n], n + 1
    floor = _best_floor(signal, expected, noise, values, usual)
    for e in range(len(kept)):
        weights[e] = max(1 - floor / weights[e], 0.0) if kept[e] else 0.0
    return weights, floor
