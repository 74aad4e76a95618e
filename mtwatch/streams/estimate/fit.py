"""The robust stack of selected events, with errors by the jackknife."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from mtwatch.arrays import Complexes, Floats, Ints
from mtwatch.kernels import stack
from mtwatch.kernels.spectra import BINS, Band
from mtwatch.sounding import Counts
from mtwatch.streams.estimate.events import INPUTS, Events
from mtwatch.streams.estimate.pilot import Stack, stack_events
from mtwatch.streams.estimate.selection import KEPT, STACK, STAGES, Selection

MOST_BLOCKS = 48
LEAST_FREEDOM = 8
# Windows overlap by half, which ties neighbouring blocks of one window by this much.
OVERLAP_COVARIANCE = 0.12


@dataclass(frozen=True)
class Jackknife:
    """Weighted sums with each block of consecutive events left out, and last the whole."""

    sums: Complexes  # (blocks + 1, K, K)
    factor: float
    replaced_share: float

    @classmethod
    def of(cls, events: Events, weight: Floats, prior: Floats) -> "Jackknife":
        count, total = np.count_nonzero(weight), float(weight.sum())
        blocks = min(int(count), MOST_BLOCKS)
        factor = (blocks - 1) / blocks
        # A variance from few blocks is itself unsure: widen it to keep the 95 % circle true.
        few = max(blocks - 1, 1)
        factor *= few * (20 ** (1 / few) - 1) / np.log(20)
        factor *= 1 + OVERLAP_COVARIANCE * blocks / (count * events.windows_each)
        # The weights are held fixed, though they lean towards the estimate that made them.
        leaning = (weight < 0.999 * prior) / events.freedom
        factor /= (1 - 0.5 * (weight @ leaning) / total) ** 2
        replaced_share = float(weight @ events.replaced) / total
        sums = stack.jackknife_sums(events.spectra, weight, blocks)
        return cls(sums, float(factor) / (1 - replaced_share), replaced_share)

    def solve(self, output: int, inputs: Ints, references: Ints) -> Complexes:
        return stack.solve_each(self.sums, output, inputs, references)

    def deviations(self, replicates: Complexes) -> Complexes:
        """Of `replicates` (blocks + 1, ...) made from `sums`; their squares sum to the variance."""
        left_out = replicates[:-1]
        return np.asarray(self.factor**0.5 * (left_out - left_out.sum(axis=0) / len(left_out)))

    def covariance(self, replicates: Complexes) -> Complexes:
        """(p, p) from `replicates` (blocks + 1, p)."""
        deviations = self.deviations(replicates)
        return np.asarray(deviations.T @ deviations.conj())


@dataclass(frozen=True)
class Fit:
    events: Events
    selection: Selection
    stack: Stack
    whole: Complexes  # (K, K) the weighted sum of the events
    covariance: Complexes  # (2, 2), statistical only
    unexplained: float  # the residual power in `whole`
    coherence: float  # squared, of the output with its prediction
    replaced_share: float

    @property
    def value(self) -> Complexes:
        return self.stack.coefficients[:2]

    @property
    def freedom(self) -> float:
        return float(self.events.freedom @ self.stack.weight)

    @property
    def stage(self) -> Ints:
        dropped = (self.selection.stage == KEPT) & (self.stack.weight == 0)
        return np.where(dropped, STACK, self.selection.stage)

    @property
    def counts(self) -> Counts:
        rejected = np.bincount(self.stage, minlength=len(STAGES))[1:].tolist()
        return Counts(len(self.events), *rejected)


def fit(events: Events, selection: Selection) -> Fit | None:
    """None if too few events are left, or they do not tell the two inputs apart."""
    kept = selection.stage == KEPT
    found = selection.stack or stack_events(events, kept)
    if found is None or events.freedom @ (found.weight > 0) < LEAST_FREEDOM:
        return None
    jackknife = Jackknife.of(events, found.weight, found.prior)
    covariance = jackknife.covariance(jackknife.solve(0, INPUTS, events.references)[:, :2])
    whole = jackknife.sums[-1].copy()
    if not np.isfinite(covariance).all() or not _independent(whole, int(events.references[0])):
        return None
    unexplained = float(found.weight @ found.power)
    output, cross = float(whole[0, 0].real), complex(found.coefficients @ whole[1:5, 0])
    predicted = max(unexplained - output + 2 * cross.real, 1e-12 * output)
    coherence = min(abs(cross) ** 2 / (output * predicted), 1.0)
    replaced_share = jackknife.replaced_share
    return Fit(events, selection, found, whole, covariance, unexplained, coherence, replaced_share)


def _independent(whole: Complexes, reference: int) -> bool:
    """Whether x and y differ by more than single precision, in the inputs and the reference."""
    return all(
        abs(whole[x, x + 1]) ** 2 < (1 - 1e-9) * whole[x, x].real * whole[x + 1, x + 1].real
        for x in {1, reference}
    )


def curvature_factor(band: Band, coefficients: Complexes) -> complex:
    """What takes the value of a line fitted across the band to that of a power law."""
    x, y, slope_x, slope_y = coefficients.tolist()
    size = abs(x) ** 2 + abs(y) ** 2
    power = (x.conjugate() * slope_x + y.conjugate() * slope_y) / size if size else 0
    return complex(1 - 0.5 * _curvature_bias(band) * (power / max(abs(power), 1)) ** 2)


@cache
def _curvature_bias(band: Band) -> float:
    """The value at the band's centre of a line fitted to the square of ln(frequency)."""
    offset = np.log(BINS / band.centre_bin)
    return float(np.polyfit(offset, offset**2, 1, w=np.linalg.norm(band.taper, axis=0))[1])
