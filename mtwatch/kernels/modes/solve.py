"""The alternating robust estimates of modes, scores and noise, built up from the core array.

Where the paper pulls an outlier towards its prediction, this raises the outlier's variance. The
effect is alike among many sites; but where only two overlap, pulling would swap their values.
"""

from dataclasses import dataclass

import numpy as np

from mtwatch.kernels.modes.segments import (
    carried_errors,
    normal_equations,
    posterior,
    typical_power,
)
from mtwatch.kernels.modes.start import core_array, power, robust_modes
from mtwatch.kernels.order_statistics import median
from mtwatch.model.arrays import Bools, Complexes, Floats, Ints

LEAST_SEGMENTS_PER_MODE = 6
OUTLIER_POWER = 4.0  # Gaussian noise exceeds it in 2 % of the segments
LEAST_COHERENCE = 0.02  # beyond what chance gives
LEAST_OWN_SHARE = 0.05  # of a residual; a site that is far quieter than the rest cannot be measured
CONVERGED = 1e-3
CORE_STEPS, GROWTH_STEPS, FINAL_STEPS = 3, 1, 8


@dataclass(frozen=True)
class Solution:
    """data = loadings @ scores + noise, with scores that are uncorrelated and of unit variance."""

    loadings: Complexes  # (channels, modes), strongest first; 0 for a channel that is not linked
    scores: Complexes  # (modes, segments)
    noise: Floats  # (channels,) variance of what the other sites do not explain
    coherence: Floats  # (channels,) share of the power that they do explain
    linked: Bools  # (channels,) it overlaps enough with the rest of the array
    coherent: Bools  # (channels,) otherwise it is set aside, and has no part in the scores
    trust: Floats  # (channels, segments) 1, less for an outlier, 0 where missing or alone
    unexplained: Complexes  # (channels, segments) the data less their prediction by other sites


def subspace_distance(first: Complexes, second: Complexes) -> float:
    """0 if the columns span the same space, 1 if orthogonal ones (eq. 23)."""
    one, other = np.linalg.qr(first)[0], np.linalg.qr(second)[0]
    return float(np.linalg.norm(one - other @ (other.conj().T @ one)) / np.sqrt(one.shape[1]))


def estimate_scores(loadings: Complexes, values: Complexes, precision: Floats) -> Complexes:
    """Eq. 16, (modes, segments). `precision` is 1 / variance, and with `values` 0 if missing."""
    basis = np.ascontiguousarray(values, complex), np.ascontiguousarray(precision, float)
    return posterior(*normal_equations(loadings.copy(), np.arange(len(values)), *basis))


def regress(
    values: Complexes, design: Complexes, weight: Floats, spread: Complexes | float = 0.0
) -> Complexes:
    """(channels, p) that fit each row of `values` to `design` (p, segments), by its own weights.

    `spread` (p, p, segments) is the covariance of the design's error, if it is a posterior mean.
    """
    count = len(design)
    products = (design[:, None] * design.conj() + spread).reshape(count**2, -1)
    gram = (weight @ products.T.copy().view(float)).view(complex).conj().reshape(-1, count, count)
    gram += (1e-12 * np.trace(gram, axis1=1, axis2=2) + 1e-300)[:, None, None] * np.eye(count)
    return np.linalg.solve(gram, ((weight * values) @ design.conj().T)[:, :, None])[:, :, 0]


def outlier_weight(relative_power: Floats) -> Floats:
    return OUTLIER_POWER / np.maximum(relative_power, OUTLIER_POWER)


def solve_modes(
    data: Complexes, site: Ints, count: int, plane_waves: Solution | None = None
) -> Solution | None:
    """At most `count` modes. None unless two sites overlap and share a field.

    Two modes of much the same data, as `plane_waves`, spare the work of building the array up.
    """
    data = np.ascontiguousarray(data)
    present = np.isfinite(data) & (data != 0)
    scale = np.sqrt(typical_power(power(data), present))
    present &= (present.sum(axis=1) >= 2 * LEAST_SEGMENTS_PER_MODE)[:, None]
    alive = present.any(axis=1)
    if len(np.unique(site[alive])) < 2:
        return None
    channels = alive.copy()
    channels[alive], segments = core_array(present[alive], site[alive])
    others = channels.sum() - np.bincount(site[channels]).max()
    count = int(min(count, others, segments.sum() // LEAST_SEGMENTS_PER_MODE))
    if count < 2:
        return None

    scale[~alive] = 1.0
    array = _Array(np.where(present, data * (1 / scale[:, None]), 0), present, site)
    if plane_waves is None:
        array.start(channels, segments)
        array.refine(CORE_STEPS)
        while array.grow():
            array.refine(GROWTH_STEPS)
    else:
        array.resume(plane_waves, scale)
    array.refine(FINAL_STEPS)
    array.judge_channels()
    if array.is_array and array.add_modes(count):
        array.refine(FINAL_STEPS)
    return array.solution(scale)


class _Array:
    """The state of the iteration, with each channel scaled to a typical power of 1."""

    def __init__(self, values: Complexes, present: Bools, site: Ints) -> None:
        self.values, self.present, self.site = values, present, site
        self.loadings: Complexes = np.zeros((len(site), 2), complex)
        self.noise, self.coherence = np.ones(len(site)), np.zeros(len(site))
        self.linked, self.coherent = np.zeros((2, len(site)), bool)
        self.trust = present.astype(float)
        self.shared = np.zeros_like(present)  # another site could predict it
        self.unexplained = np.zeros_like(values)

    @property
    def count(self) -> int:
        return int(self.loadings.shape[1])

    @property
    def is_array(self) -> bool:
        return len(np.unique(self.site[self.coherent])) >= 2

    def start(self, channels: Bools, segments: Bools) -> None:
        core = self.values[np.ix_(channels, segments)]
        self.loadings[channels], weight = robust_modes(core, self.noise[channels], self.count)
        self.trust[:, segments] *= weight**2
        self.noise[:] = 0.1
        self.linked, self.coherent = channels.copy(), channels.copy()

    def resume(self, solution: Solution, scale: Floats) -> None:
        self.loadings = np.divide(solution.loadings, scale[:, None])
        self.noise = np.where(solution.linked, solution.noise / scale**2, 1.0)
        self.linked, self.coherent = solution.linked.copy(), solution.coherent.copy()
        self.trust = np.where(solution.trust > 0, solution.trust, self.trust) * self.present

    def refine(self, steps: int) -> None:
        """The inner loop of Fig. 1."""
        for _ in range(steps):
            loadings, noise = self.loadings[:, :2].copy(), self.noise.copy()
            self._screen()
            self._estimate_noise()
            self._estimate_loadings()
            unit = 1 / np.sqrt(self.noise)[:, None]
            moved = subspace_distance(
                np.multiply(loadings, unit), np.multiply(self.loadings[:, :2], unit)
            )
            if moved < CONVERGED and np.abs(np.log(self.noise / noise)).max() < 0.1:
                break

    def grow(self) -> bool:
        """Link the channels that overlap most with the linked ones; False if none is left."""
        known = self.present[self.coherent].sum(axis=0) >= 2
        overlap = np.where(self.linked, 0, self.present[:, known].sum(axis=1))
        new = overlap >= max(LEAST_SEGMENTS_PER_MODE * self.count, overlap.max() / 2)
        if not new.any():
            return False
        self._screen()
        scores, counted = self.scores(), self.present[new] & known
        weight = counted.astype(float)
        for _ in range(4):
            self.loadings[new] = regress(self.values[new], scores, weight)
            misfit = power(self.values[new] - self.loadings[new] @ scores)
            self.noise[new] = typical_power(misfit, counted) + 1e-12
            weight = counted * outlier_weight(misfit / self.noise[new, None])
        self.trust[new] = np.where(counted, weight, self.present[new])
        self.linked |= new
        self.coherent |= new
        return True

    def add_modes(self, most: int) -> bool:
        """Take further modes from the residuals, as far as sites share them beyond chance.

        A mode with nothing to fit would take over the plane wave in one part of a rolling array.
        """
        if most <= self.count:
            return False
        rows = self.coherent
        weight = (self.trust * self.shared)[rows]
        left = np.sqrt(weight) * (self.values[rows] - self.loadings[rows] @ self.scores())
        left /= np.sqrt(self.noise[rows] * (weight.sum(axis=1) + 1))[:, None]
        between_sites = self.site[rows, None] != self.site[rows]
        variance, axes = np.linalg.eigh(between_sites * (left @ left.conj().T))
        chance = (1 + np.sqrt(len(left) / np.median(weight.sum(axis=1) + 1))) ** 2
        strong = np.flatnonzero(variance > chance)[::-1][: most - self.count]
        added = np.zeros((len(rows), len(strong)), complex)
        added[rows] = np.sqrt(self.noise[rows, None] * variance[strong]) * axes[:, strong]
        self.loadings = np.hstack([self.loadings, added])
        return bool(len(strong))

    def judge_channels(self) -> None:
        """Set aside the channels that the other sites predict no better than by chance."""
        chance = 4 * self.count / np.maximum(self.shared.sum(axis=1), 1)
        coherent = self.linked & (self.coherence > LEAST_COHERENCE + np.minimum(chance, 0.5))
        changed, self.coherent = np.any(coherent != self.coherent), coherent
        if changed and self.is_array:
            self.refine(2)

    def precision(self) -> Floats:
        return np.asarray(self.trust * (self.coherent / self.noise)[:, None])

    def scores(self) -> Complexes:
        return estimate_scores(self.loadings, self.values, self.precision())

    def solution(self, scale: Floats) -> Solution | None:
        """A channel that no other site could predict in the end is not linked after all."""
        self.linked &= (self.trust * self.shared).any(axis=1)
        self.coherent &= self.linked
        self.loadings[~self.linked] = 0
        if not self.is_array:
            return None
        return Solution(
            np.multiply(self.loadings, scale[:, None]),
            self.scores(),
            np.where(self.linked, self.noise * scale**2, np.nan),
            self.coherence,
            self.linked,
            self.coherent,
            self.trust * self.shared,
            self.unexplained * scale[:, None],
        )

    def _screen(self) -> None:
        """Distrust a site where its channels disagree among themselves.

        Of two sites that disagree with each other, nothing else can tell which is at fault.
        """
        for site in np.unique(self.site[self.coherent]):
            rows = np.flatnonzero(self.coherent & (self.site == site))
            if (judged := self.present[rows].sum(axis=0) > 2).any():
                block = _block(rows, judged)
                plane, values = self.loadings[rows, :2], self.values[block]
                precision = self.present[block] * (1 / self.noise[rows, None])
                fitted = plane @ estimate_scores(plane, values, precision)
                misfit = np.sum(precision * power(values - fitted), axis=0)
                weight = outlier_weight(misfit / (median(misfit) + 1e-300))
                self.trust[block] = np.minimum(self.trust[block], weight)

    def _estimate_noise(self) -> None:
        """Section 3.4: each site is predicted from scores in which it has no part."""
        precision = self.precision()
        everyone = self._normal_equations(self.coherent.nonzero()[0], precision)
        voices = self.present & self.coherent[:, None]
        heard = voices.sum(axis=0)
        for site in np.unique(self.site[self.linked]):
            rows = np.flatnonzero(self.linked & (self.site == site))
            elsewhere = heard - voices[rows].sum(axis=0)
            columns = self.present[rows].any(axis=0) & (elsewhere >= 2)
            self.shared[rows] = False
            if np.count_nonzero(columns) < LEAST_SEGMENTS_PER_MODE * self.count:
                continue
            spread, evidence = (
                whole - own if columns.all() else (whole - own).compress(columns, axis=-1)
                for whole, own in zip(
                    everyone, self._normal_equations(rows, precision), strict=True
                )
            )
            self._predict(rows, columns, posterior(spread, evidence), spread)

    def _normal_equations(self, rows: Ints, precision: Floats) -> tuple[Complexes, Complexes]:
        return normal_equations(np.ascontiguousarray(self.loadings), rows, self.values, precision)

    def _predict(self, rows: Ints, columns: Bools, scores: Complexes, spread: Complexes) -> None:
        """Eq. 22. `spread` (modes, modes, segments) is the covariance of the scores' error."""
        block = _block(rows, columns)
        values, counted, noise = self.values[block], self.present[block], self.noise[rows, None]
        # The second is the signal that the other sites fail to see.
        doubt, unseen = carried_errors(self.loadings[rows, :2].copy(), spread)
        weight = self.trust[block] / (noise + np.abs(doubt))
        transfer = regress(values, scores, weight)
        residual = np.where(counted, values - transfer @ scores, 0)
        misfit = power(residual)

        # The other sites' noise comes through the prediction, and is not this site's.
        borrowed = np.maximum(np.subtract(*carried_errors(transfer.copy(), spread)), 0)
        excess = typical_power(misfit / (noise + borrowed), counted)[:, None]
        typical = typical_power(misfit, counted)[:, None]
        noise = np.clip(noise * excess, LEAST_OWN_SHARE * typical, typical) + 1e-12
        total = np.sum(weight * power(values), axis=1) + 1e-300

        self.noise[rows] = noise[:, 0]
        self.coherence[rows] = np.maximum(1 - np.sum(weight * misfit, axis=1) / total, 0)
        self.trust[block] = counted * outlier_weight(misfit / (noise + borrowed + unseen))
        self.shared[block], self.unexplained[block] = counted, residual

    def _estimate_loadings(self) -> None:
        """Sections 3.3 and 3.2, then the turn to principal axes in units of the noise (eq. 12)."""
        rows = self.shared.any(axis=1)
        if not rows.any():
            return
        spread, evidence = self._normal_equations(self.coherent.nonzero()[0], self.precision())
        scores = posterior(spread, evidence)
        weight = (self.trust * self.shared)[rows]
        self.loadings[rows] = regress(self.values[rows], scores, weight, spread)
        share = weight.sum(axis=0) / np.maximum(self.shared.sum(axis=0), 1)
        source = (scores * share) @ scores.conj().T + spread @ share
        variance, axes = np.linalg.eigh(source / share.sum())
        loadings = self.loadings @ (axes * np.sqrt(np.abs(variance)))
        scaled = loadings * np.sqrt(self.coherent / self.noise)[:, None]
        self.loadings = loadings @ np.linalg.eigh(scaled.conj().T @ scaled)[1][:, ::-1]


def _block(rows: Ints, columns: Bools) -> tuple[Ints, ...]:
    """An index. Whole rows, as in a record without gaps, are taken several times as fast."""
    return (rows,) if columns.all() else np.ix_(rows, columns.nonzero()[0])
