"""The eigenvalue spectrum in signal-to-noise units, and what lies beyond its first two modes."""

from typing import Literal, NamedTuple

import numpy as np

from mtwatch.kernels.modes.solve import Solution, estimate_scores, regress
from mtwatch.kernels.modes.start import power, segment_weights
from mtwatch.model.arrays import Complexes, Floats, Ints

STRONG_POWER = 10.0  # over the noise
STRONG_SHARE = 0.02  # of the second mode's power; a weaker one biases nothing
CARRIED_SHARE = 0.002  # one site shows only the part that lies outside its own two modes
FADED_SHARE = 0.2  # of its power, which a mode keeps without the site that it comes from
WIDESPREAD_SHARE = 0.75
SHARED_CORRELATION = 0.6

Kind = Literal["coherent_noise", "source_field"]


class Covariance(NamedTuple):
    matrix: Complexes  # (channels, channels) in units of `floor`
    floor: Floats  # (channels,) variance of the noise that a channel shares with no other


class Extra(NamedTuple):
    kind: Kind
    sites: tuple[int, ...]


def scaled_covariance(data: Complexes, site: Ints, solution: Solution) -> Covariance:
    """Robust, of the linked channels: the two leading modes plus the covariance of what is left.

    Noise that one site's channels share is all in that site's `solution.noise`, and measured
    against that it could never exceed the number of channels. So the unit here is the part of the
    noise that the site's other channels do not predict either.
    """
    rows = solution.linked
    site, trust, noise = site[rows], solution.trust[rows], solution.noise[rows]
    counted = trust > 0
    values, unexplained = np.where(counted, data[rows], 0), solution.unexplained[rows]
    precision = trust * (solution.coherent[rows] / noise)[:, None]
    scores = estimate_scores(solution.loadings[rows, :2], values, precision)
    plane = regress(values, scores, trust)
    left, floor = np.where(counted, values - plane @ scores, 0), noise.copy()
    for each in np.unique(site[counted.any(axis=1)]):
        own = np.flatnonzero((site == each) & counted.any(axis=1))
        block = np.ix_(own, np.flatnonzero(counted[own].any(axis=0)))
        weight = counted[block] * segment_weights(left[block])
        weight /= np.sqrt(np.sum(weight**2, axis=1, keepdims=True))
        left[block] *= weight
        rest = unexplained[block] * weight / np.sqrt(noise[own, None])
        alone = (
            noise[own] / np.linalg.inv(rest @ rest.conj().T + 1e-9 * np.eye(len(own))).diagonal()
        )
        freedom = max(1 - (len(own) + len(solution.scores)) / weight.shape[1], 0.1)
        whole = np.maximum(noise[own], power(left[own]).sum(axis=1))
        floor[own] = np.minimum(whole, alone.real / freedom)
    share = trust.sum(axis=0) / np.maximum(counted.sum(axis=0), 1)
    source = (scores * share) @ scores.conj().T / share.sum()
    matrix = plane @ source @ plane.conj().T + left @ left.conj().T
    return Covariance(matrix / np.sqrt(np.outer(floor, floor)), floor)


def extra_mode(matrix: Complexes, site: Ints) -> Extra | None:
    """What a strong third mode of a scaled covariance is, and which sites carry it.

    Its eigenvector cannot tell, since being orthogonal to the first two spreads it over all sites.
    A site carries it if its own channels have a third mode, which breaks its transfer function, or
    if the array has a mode less without it. It is the source if it is everywhere, or if it sets
    sites apart while each keeps its own transfer function.
    """
    sites = np.unique(site).tolist()

    def spectrum(among: list[int]) -> Floats:
        rows = np.isin(site, among)
        return np.append(np.linalg.eigvalsh(matrix[np.ix_(rows, rows)])[::-1], np.zeros(len(site)))

    def strong(among: list[int], share: float = STRONG_SHARE) -> int:
        """How many modes beyond the plane wave."""
        powers = spectrum(among)
        return int(np.sum(powers[2:] > max(STRONG_POWER, share * powers[1])))

    def without(left_out: list[int]) -> list[int]:
        return [each for each in sites if each not in left_out]

    if not strong(sites) and not any(strong([each]) for each in sites):
        return None
    carriers = [each for each in sites if strong([each], CARRIED_SHARE)]
    if len(sites) > 2 and (extra := strong(sites)):
        faded = FADED_SHARE * spectrum(sites)[extra + 1]
        culprits = [each for each in sites if spectrum(without([each]))[extra + 1] < faded]
        if len(culprits) <= extra:
            carriers = sorted({*carriers, *culprits})
    widespread = len(carriers) >= WIDESPREAD_SHARE * len(sites) or len(sites) == 2
    if strong(without(carriers)) or (widespread and _is_shared(matrix, site)):
        return Extra("source_field", tuple(sites))
    return Extra("coherent_noise", tuple(carriers))


def _is_shared(matrix: Complexes, site: Ints) -> bool:
    """Whether a third signal is common to sites: their third canonical correlation."""
    whitening = np.zeros_like(matrix)
    for each in np.unique(site):
        block = np.ix_(site == each, site == each)
        variance, axes = np.linalg.eigh(matrix[block])
        whitening[block] = axes / np.sqrt(np.maximum(variance, 1.0))
    common = np.linalg.eigvalsh(whitening.conj().T @ matrix @ whitening)[-3]
    return bool(common - 1 > SHARED_CORRELATION * max((len(np.unique(site)) - 1) / 2, 1))
