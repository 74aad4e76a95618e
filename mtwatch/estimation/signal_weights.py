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
from mtwatch.model.arrays import Bools, Complexes, Floats

NOISIER = 2.0  # a residual over the usual one, from which it counts against an event
MOST_OTHER_CHANGE = 0.03  # by which less of a weak, steady source may move the response
LEAST_EVIDENCE = 25.0  # cross-power over chance; the best of all floors reaches about 4 by chance
_FLOORS = np.append(0, 2.0 ** np.arange(0, 7, 0.5))  # over the reference's typical power


def favour_signal(events: Events, plain: Stack, pilot: Pilot) -> Stack:
    """The stack of the same events with these weights, if it differs as noise in B would make it.

    That only lowers a response. Strong events that give anything else are not the better ones.
    """
    if events.references[0] != 1:
        return _by_reference(events, plain)
    prior = _weights(events, pilot, plain.members)
    if prior is None or (weighted := stack_events(events, plain.members, prior)) is None:
        return plain
    before, after = plain.coefficients[:2], weighted.coefficients[:2]
    noise_ratio = weighted.weight.dot(weighted.power) / weighted.weight.dot(
        _predicted(events, after)
    )
    chance = 3 * math.sqrt(2 * noise_ratio / events.freedom.dot(weighted.weight))
    chance += min(2 * pilot.usual_relative, MOST_OTHER_CHANGE)
    # Each element may have grown by a factor of its own.
    growth = np.maximum((after * before.conj()).real / (np.abs(before) ** 2 + 1e-300), 1)
    unexplained = np.linalg.norm(after - growth * before) - 0.3 * np.linalg.norm(
        (growth - 1) * before
    )
    return weighted if unexplained < chance * np.linalg.norm(after) else plain


def _by_reference(events: Events, plain: Stack) -> Stack:
    """With the lowest floor that leaves about the least scatter.

    The plain stack's robust weights are not used, since its own error counts against strong events.
    """
    if len(events) < 4 * MOST_BLOCKS:
        return plain  # the strong events would be too few for a jackknife
    spectra, x, used = events.spectra, int(events.references[0]), plain.members
    pairs = np.ix_((1, 2), (x, x + 1))
    totals = np.einsum("iie,e->i", spectra[: x + 2, : x + 2], plain.prior)
    scale = np.sqrt(np.outer(totals[1:3], totals[x:]))[..., None] + 1e-150
    # The real and imaginary parts of the four cross-spectra, as parts of their coherences.
    cross = np.concatenate([spectra[pairs] / scale, spectra.swapaxes(0, 1)[pairs] / scale])
    cross = (cross * plain.prior).reshape(8, -1)
    if np.sum(cross.sum(axis=1) ** 2) / 2 > 1 / LEAST_GAIN:
        return plain  # no weights can gain more than the inverse of that coherence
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


def _predicted(events: Events, z: Complexes) -> Floats:
    """(events,) the output's power that the response predicts, were hx and hy unrelated."""
    return np.asarray(abs(z[0]) ** 2 * events.spectra[1, 1] + abs(z[1]) ** 2 * events.spectra[2, 2])


def _weights(events: Events, pilot: Pilot, kept: Bools) -> Floats | None:
    """(events,) zero but for those `kept`. None where equal weights are about as good."""
    if 2 / events.freedom.dot(kept) > pilot.usual_relative:
        return None  # the bias is small beside the scatter
    predicted = _predicted(events, pilot.stack.coefficients)
    # A burst in B alone predicts more than there is.
    signal = (np.minimum(predicted, 2 * events.spectra[0, 0]) / events.size)[kept]
    noise = np.maximum(pilot.stack.power / events.size, 1e-150)[kept]
    freedom, usual = events.freedom[kept], events.typical(predicted / events.size, kept)
    if len(signal) < 3 or not usual > 0:
        return None
    expected = signal_floor.expected_signal(
        signal, freedom, int(kept[: events.blocks].sum()), usual
    )
    expected /= np.maximum(noise / (NOISIER * pilot.usual), 1) * (1 + events.interval_noise[kept])
    if not (floor := signal_floor.best_floor(signal, expected, noise, freedom, usual)):
        return None
    prior = np.zeros(len(events))
    prior[kept] = np.maximum(1 - floor / expected, 0)
    return prior
