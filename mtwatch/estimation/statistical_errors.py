"""Statistical errors, from the scatter of fits to resampled blocks of consecutive events."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from mtwatch.estimation.events import Events
from mtwatch.kernels import stack
from mtwatch.kernels.jackknife import jackknife_sums, scatter, weighted_totals
from mtwatch.model.arrays import Complexes, Floats, Ints

MOST_BLOCKS = 32
BOOTSTRAP_DRAWS = 200
# Windows overlap by half, which ties neighbouring blocks of one window by this much.
OVERLAP_COVARIANCE = 0.12


class Totals(NamedTuple):
    """Of the events that have any weight in a stack."""

    events: int
    windows: float
    freedom: float
    weighted_size: float
    weighted_freedom: float
    replaced_share: float
    leaning: float  # of the weights, towards the estimate that made them

    @classmethod
    def of(cls, events: Events, weight: Floats, prior: Floats) -> "Totals":
        basis = events.size, events.freedom, events.windows, events.replaced
        return cls(*weighted_totals(weight, prior, *basis))


class Resampling(NamedTuple):
    sums: Complexes  # (replicates + 1, K, K) weighted sums of the events; the last is the whole
    factor: float  # from the replicates' sum of squares to the variance
    in_order: bool = True  # whether the replicates leave out consecutive blocks

    def solve(self, output: int, inputs: Ints, references: Ints) -> Complexes:
        return stack.solve_each(self.sums, output, inputs, references)

    def deviations(self, replicates: Complexes) -> Complexes:
        """Of `replicates` (replicates + 1, ...) of `sums`; their squares sum to the variance."""
        drawn = replicates[:-1]
        return np.asarray(self.factor**0.5 * (drawn - drawn.sum(axis=0) / len(drawn)))

    def covariance(self, replicates: Complexes) -> Complexes:
        """(2, 2) of the first two columns of `replicates`."""
        total, correlation = scatter(replicates)
        return self.factor * self._persistence(correlation) * total

    def _persistence(self, correlation: float) -> float:
        """A response that differs for a long time makes neighbouring blocks err alike.

        The variance of a mean then grows by (1 + r) / (1 - r), for the correlation r of each block
        with the next. What chance gives r once in a hundred times is taken off.
        """
        if not self.in_order or (blocks := len(self.sums) - 1) < 8:
            return 1.0
        chance = 2.3 / math.sqrt(4 * blocks)
        r = min(max(correlation - chance, 0) / (1 - chance), 0.9)
        return (1 + r) / (1 - r)


def widening_for_few(freedom: float) -> float:
    """A variance from so few complex values is itself unsure. This keeps the 95 % circle true."""
    return float(freedom * (20 ** (1 / freedom) - 1) / math.log(20))


def jackknife(events: Events, weight: Floats, totals: Totals) -> Resampling:
    """Each block is left out in turn."""
    blocks = min(totals.events, MOST_BLOCKS)
    factor = (blocks - 1) / blocks * widening_for_few(max(blocks - 1, 1))
    factor *= 1 + OVERLAP_COVARIANCE * blocks / totals.windows
    # The weights are held fixed, though they lean towards the estimate that made them.
    factor /= (1 - 0.5 * totals.leaning) ** 2 * (1 - totals.replaced_share)
    return Resampling(jackknife_sums(events.spectra, weight, events.size, blocks), factor)


def bootstrap(events: Events, weight: Floats, totals: Totals) -> Resampling:
    """The same blocks with Dirichlet weights, which leave none out, so that no draw is singular."""
    sums, factor, _ = jackknife(events, weight, totals)
    whole, blocks = sums[-1:], len(sums) - 1
    drawn = np.tensordot(_draws()[:, :blocks], whole - sums[:-1], 1)
    factor *= (blocks + 1) * blocks / max(blocks - 1, 1) ** 2 / (BOOTSTRAP_DRAWS - 1)
    return Resampling(np.concatenate([drawn, whole]), factor, in_order=False)


@cache
def _draws() -> Floats:
    """The seed is fixed, since results must depend on the samples alone."""
    return np.random.default_rng(0).standard_exponential((BOOTSTRAP_DRAWS, MOST_BLOCKS))
