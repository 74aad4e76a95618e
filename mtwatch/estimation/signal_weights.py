"""Weights that let strokes of lightning and active hours carry an estimate.

An event with signal power P weighs 1 - floor / P, or zero if that is less. In least squares that
lessens the bias from noise in B.

A reference has no such bias, but events in which it holds only noise add to the scatter. The same
weights on the reference's own power are then its Wiener gain. They look at nothing local, so they
bring no bias either.
"""

import math

import numpy as np

from mtwatch.estimation.events import Events
from mtwatch.estimation.pilot import Pilot, Stack, stack_events
from mtwatch.estimation.statistical_errors import MOST_BLOCKS
from mtwatch.kernels import signal_floor
from mtwatch.kernels.signal_floor import LEAST_GAIN
from mtwatch.model.arrays import Bools, Floats

NOISIER = 2.0  # a residual over the usual one, from which it counts against an event
MOST_OTHER_CHANGE = 0.03  # by which less of a weak, steady source may move the response
LEAST_EVIDENCE = 25.0  # cross-power over chance; the best of all floors reaches about 4 by chance
_FLOORS = np.append(0, 2.0 ** np.arange(0, 7, 0.5))  # over the reference's typical power


def favour_signal(events: Events, plain: Stack, pilot: Pilot) -> Stack:
    """The stack of the same events with these weights, or `plain` if they gain nothing."""
    return (
        _by_input(events, plain, pilot) if events.reference == 1 else _by_reference(events, plain)
    )


def _by_input(events: Events, plain: Stack, pilot: Pilot) -> Stack:
    """Only if the result differs as noise in B would make it.

    That only lowers a response. Strong events that give anything else are not the better ones.
    """
    prior = _weights(events, pilot, plain.members)
    if prior is None or (weighted := stack_events(events, plain.members, prior)) is None:
        return plain
    before, after, weight = plain.coefficients[:2], weighted.coefficients[:2], weighted.weight
    # The output's power that the response predicts, were hx and hy unrelated.
    predicted = sum(abs(after[i]) ** 2 * weight.dot(events.spectra[i + 1, i + 1]) for i in range(2))
    chance = 3 * math.sqrt(2 * weight.dot(weighted.power) / predicted / events.freedom.dot(weight))
    chance += min(2 * pilot.usual_relative, MOST_OTHER_CHANGE)
    # Each element may have grown by a factor of its own.
    growth = np.maximum((after * before.conj()).real / (np.abs(before) ** 2 + 1e-300), 1)
    unexplained = math.hypot(*abs(after - growth * before))
    unexplained -= 0.3 * math.hypot(*abs((growth - 1) * before))
    return weighted if unexplained < chance * math.hypot(*abs(after)) else plain


def _by_reference(events: Events, plain: Stack) -> Stack:
    """With the lowest floor that leaves about the least scatter.

    The plain stack's robust weights are not used, since its own error counts against strong events.
    """
    if len(events) < 4 * MOST_BLOCKS:
        return plain  # the strong events would be too few for a jackknife
    spectra, x, used = events.spectra, events.reference, plain.members
    sums = spectra[: x + 2, : x + 2] @ plain.prior
    totals = sums.diagonal()
    scale = np.sqrt(totals[1:3, None] * totals[x:]) + 1e-150
    if np.sum((sums[1:3, x:] ** 2 + sums[x:, 1:3].T ** 2) / scale**2) / 2 > 1 / LEAST_GAIN:
        return plain  # no weights can gain more than the inverse of that coherence
    # The real and imaginary parts of the four cross-spectra, as parts of their coherences.
    cross = np.array([spectra[1:3, x : x + 2], spectra[x : x + 2, 1:3].swapaxes(0, 1)])
    cross = (cross / scale[..., None] * plain.prior).reshape(8, -1)
    power = (spectra[x, x] / totals[x] + spectra[x + 1, x + 1] / totals[x + 1]) / events.size
    floors = _FLOORS * events.typical(power, used)
    weights = np.maximum(1 - floors[:, None] / (power + 1e-300), 0)
    # What unrelated fields would give. The scatter's variance goes as the inverse of the evidence.
    chance = weights**2 @ (plain.prior**2 * power * events.size**2 / events.freedom) + 1e-300
    chance *= 2 / plain.prior.dot(events.size)
    evidence = np.sum((weights @ cross.T) ** 2, axis=1) / chance - 1
    evidence *= (weights > 0) @ (used * 1.0) >= MOST_BLOCKS
    best = int(np.argmax(LEAST_GAIN * evidence >= evidence.max()))
    if best == 0 or evidence[best] < LEAST_EVIDENCE:
        return plain
    return stack_events(events, plain.members, weights[best] * plain.members) or plain


def _weights(events: Events, pilot: Pilot, kept: Bools) -> Floats | None:
    """(events,) zero but for those `kept`. None where equal weights are about as good."""
    if 2 / events.freedom.dot(kept) > pilot.usual_relative:
        return None  # the bias is small beside the scatter
    weights, floor = signal_floor.floored_weights(
        events.spectra,
        pilot.stack.coefficients,
        pilot.stack.power,
        NOISIER * pilot.usual,
        events.size,
        events.freedom,
        events.interval_noise,
        events.blocks,
        kept,
    )
    return weights if floor else None
