"""Statistical errors, from the scatter of fits to resampled blocks of consecutive events."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from mtwatch.estimation.events import Events
from mtwatch.kernels import stack
from mtwatch.model.arrays import Complexes, Floats, Ints

MOST_BLOCKS = 32
BOOTSTRAP_DRAWS = 200
# Windows overlap by half, which ties neighbouring blocks of one window by this much.
OVERLAP_COVARIANCE = 0.12


class Resampling(NamedTuple):
    sums: Complexes  # (replicates + 1, K, K) weighted sums of the events; the last is the whole
    factor: float  # from the replicates' sum of squares to the variance
    replaced_share: float

    def solve(self, output: int, inputs: Ints, references: Ints) -> Complexes:
        return stack.solve_each(self.sums, output, inputs, references)

    def deviations(self, replicates: Complexes) -> Complexes:
        """Of `replicates` (replicates + 1, ...) of `sums`; their squares sum to the variance."""
        drawn = replicates[:-1]
        return np.asarray(self.factor**0.5 * (drawn - drawn.sum(axis=0) / len(drawn)))

    def covariance(self, replicates: Complexes) -> Complexes:
        """(2, 2) of the first two columns of `replicates`."""
        return self.factor * stack.scatter(replicates[:-1])


def jackknife(events: Events, weight: Floats, prior: Floats) -> Resampling:
    """Each block is left out in turn."""
    count, total = int(np.count_nonzero(weight)), float(weight.dot(events.size))
    blocks = min(count, MOST_BLOCKS)
    # A variance from few blocks is itself unsure: widen it to keep the 95 % circle true.
    few = max(blocks - 1, 1)
    factor = (blocks - 1) / blocks * few * (20 ** (1 / few) - 1) / math.log(20)
    factor *= 1 + OVERLAP_COVARIANCE * blocks / float(events.windows.dot(weight > 0))
    # The weights are held fixed, though they lean towards the estimate that made them.
    leaning = float(weight.dot((weight < 0.999 * prior) * events.size / events.freedom)) / total
    replaced_share = float(weight.dot(events.replaced * events.size)) / total
    factor /= (1 - 0.5 * leaning) ** 2 * (1 - replaced_share)
    sums = stack.jackknife_sums(events.spectra, weight, events.size, blocks)
    return Resampling(sums, factor, replaced_share)


def bootstrap(events: Events, weight: Floats, prior: Floats) -> Resampling:
    """The same blocks with Dirichlet weights, which leave none out, so that no draw is singular."""
    sums, factor, replaced_share = jackknife(events, weight, prior)
    whole, blocks = sums[-1:], len(sums) - 1
    drawn = np.tensordot(_draws()[:, :blocks], whole - sums[:-1], 1)
    factor *= (blocks + 1) * blocks / max(blocks - 1, 1) ** 2 / (BOOTSTRAP_DRAWS - 1)
    return Resampling(np.concatenate([drawn, whole]), factor, replaced_share)


@cache
def _draws() -> Floats:
    """The seed is fixed, since results must depend on the samples alone."""
    return np.random.default_rng(0).standard_exponential((BOOTSTRAP_DRAWS, MOST_BLOCKS))
