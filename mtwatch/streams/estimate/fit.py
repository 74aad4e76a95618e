"""The robust stack of selected events, with errors by the jackknife."""

from dataclasses import dataclass

import numpy as np

from mtwatch.arrays import Complexes, Floats, Ints
from mtwatch.kernels import stack
from mtwatch.sounding import Counts
from mtwatch.streams.estimate.events import INPUTS, Events
from mtwatch.streams.estimate.selection import Selection, Stage

MOST_BLOCKS = 48
# Windows overlap by half, which ties neighbouring blocks of one window by this much.
OVERLAP_COVARIANCE = 0.12
# What a response's curvature across the band leaves, as a share of the row.
BAND_WIDTH_ERROR = 0.0007


@dataclass(frozen=True)
class Jackknife:
    """Weighted sums with each block of consecutive events left out, and last the whole."""

    sums: Complexes  # (blocks + 1, K, K)
    factor: float

    @classmethod
    def of(cls, events: Events, weight: Floats, prior: Floats) -> "Jackknife":
        used = weight > 0
        count = int(used.sum())
        blocks = min(count, MOST_BLOCKS)
        block = np.maximum(np.cumsum(used) - 1, 0) * blocks // count
        parts = stack.block_sums(events.spectra, weight, block, blocks + 1)
        factor = (blocks - 1) / blocks
        # A variance from few blocks is itself unsure: widen it to keep the 95 % circle true.
        few = max(blocks - 1, 1)
        factor *= few * (20 ** (1 / few) - 1) / np.log(20)
        factor *= 1 + OVERLAP_COVARIANCE * blocks / (count * events.windows_each)
        # The weights are held fixed, though they lean towards the estimate that made them.
        leaning = (weight < 0.999 * prior) / (2 * events.freedom)
        factor /= (1 - weight @ leaning / weight.sum()) ** 2
        factor /= 1 - weight @ events.replaced / weight.sum()
        return cls(parts.sum(axis=0) - parts, float(factor))

    def solve(self, output: int, inputs: Ints, references: Ints) -> Complexes:
        return stack.solve_each(self.sums, output, inputs, references)

    def covariance(self, replicates: Complexes) -> Complexes:
        """(p, p) from `replicates` (blocks + 1, p) of anything that was made from `sums`."""
        spread = replicates[:-1] - replicates[:-1].mean(axis=0)
        return np.asarray(self.factor * spread.T @ spread.conj())


@dataclass(frozen=True)
class Fit:
    events: Events
    selection: Selection
    prior: Floats  # (events,) weights before the stack,
    weight: Floats  # and after it
    coefficients: Complexes  # (4,) the response, then its slope across the band
    covariance: Complexes  # (2, 2), statistical only
    coherence: float
    residual_power: float

    @property
    def value(self) -> Complexes:
        return self.coefficients[:2]

    @property
    def stage(self) -> Ints:
        dropped = (self.selection.stage == Stage.KEPT) & (self.weight == 0)
        return np.where(dropped, Stage.STACK, self.selection.stage)

    @property
    def counts(self) -> Counts:
        rejected = np.bincount(self.stage, minlength=len(Stage))[1:].tolist()
        return Counts(len(self.events), *rejected)


def fit(events: Events, selection: Selection) -> Fit | None:
    """None if too few events are left, or they do not tell the two inputs apart."""
    kept = selection.stage == Stage.KEPT
    if events.freedom[kept].sum() < 8 or kept.sum() < 4:
        return None
    prior = stack.leverage_weights(events.spectra, events.references, kept)
    z, weight, residual = stack.robust_stack(
        events.spectra, INPUTS, events.references, events.size, events.freedom, prior
    )
    if not np.isfinite(z).all():
        return None
    jackknife = Jackknife.of(events, weight, prior)
    covariance = jackknife.covariance(jackknife.solve(0, INPUTS, events.references)[:, :2])
    if not np.isfinite(covariance).all():
        return None
    whole = jackknife.sums[-1:]
    coherence = 1 - stack.residual_power(whole, z[None], INPUTS)[0] / whole[0, 0, 0].real
    return Fit(events, selection, prior, weight, z, covariance, max(float(coherence), 0), residual)


def band_width_covariance(value: Complexes) -> Floats:
    return np.asarray(BAND_WIDTH_ERROR**2 * np.vdot(value, value).real * np.eye(2))
