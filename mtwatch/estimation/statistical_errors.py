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
    in_order: bool = True  # whether the replicates leave out consecutive blocks

    def solve(self, output: int, inputs: Ints, references: Ints) -> Complexes:
        return stack.solve_each(self.sums, output, inputs, references)

    def deviations(self, replicates: Complexes) -> Complexes:
        """Of `replicates` (replicates + 1, ...) of `sums`; their squares sum to the variance."""
        drawn = replicates[:-1]
        return np.asarray(self.factor**0.5 * (drawn - drawn.sum(axis=0) / len(drawn)))

    def covariance(self, replicates: Complexes) -> Complexes:
        """(2, 2) of the first two columns of `replicates`."""
        return self.factor * self._persistence(replicates[:-1, :2]) * stack.scatter(replicates[:-1])

    def _persistence(self, drawn: Complexes) -> float:
        """A response that differs for a long time makes neighbouring blocks err alike.

        The variance of a mean then grows by (1 + r) / (1 - r), for the correlation r of each block
        with the next. What chance gives r once in a hundred times is taken off.
        """
        if not self.in_order or len(drawn) < 8:
            return 1.0
        apart = drawn - drawn.sum(axis=0) / len(drawn)
        r = np.vdot(apart[:-1], apart[1:]).real / (np.vdot(apart, apart).real + 1e-300)
        r = min(
            max(r - 2.3 / math.sqrt(4 * len(drawn)), 0) / (1 - 2.3 / math.sqrt(4 * len(drawn))), 0.9
        )
        return float((1 + r) / (1 - r))


def widening_for_few(freedom: float) -> float:
    """A variance from so few complex values is itself unsure. This keeps the 95 % circle true."""
    return float(freedom * (20 ** (1 / freedom) - 1) / math.log(20))


def jackknife(events: Events, weight: Floats, prior: Floats) -> Resampling:
    """Each block is left out in turn."""
    count, total = int(np.count_nonzero(weight)), float(weight.dot(events.size))
    blocks = min(count, MOST_BLOCKS)
    factor = (blocks - 1) / blocks * widening_for_few(max(blocks - 1, 1))
    factor *= 1 + OVERLAP_COVARIANCE * blocks / float(events.windows.dot(weight > 0))
    # The weights are held fixed, though they lean towards the estimate that made them.
    leaning = float(weight.dot((weight < 0.999 * prior) * events.size / events.freedom)) / total
    replaced_share = float(weight.dot(events.replaced * events.size)) / total
    factor /= (1 - 0.5 * leaning) ** 2 * (1 - replaced_share)
    sums = stack.jackknife_sums(events.spectra, weight, events.size, blocks)
    return Resampling(sums, factor, replaced_share)


def bootstrap(events: Events, weight: Floats, prior: Floats) -> Resampling:
    """The same blocks with Dirichlet weights, which leave none out, so that no draw is singular."""
    sums, factor, replaced_share, _ = jackknife(events, weight, prior)
    whole, blocks = sums[-1:], len(sums) - 1
    drawn = np.tensordot(_draws()[:, :blocks], whole - sums[:-1], 1)
    factor *= (blocks + 1) * blocks / max(blocks - 1, 1) ** 2 / (BOOTSTRAP_DRAWS - 1)
    return Resampling(np.concatenate([drawn, whole]), factor, replaced_share, in_order=False)


@cache
def _draws() -> Floats:
    """The seed is fixed, since results must depend on the samples alone."""
    return np.random.default_rng(0).standard_exponential((BOOTSTRAP_DRAWS, MOST_BLOCKS))
