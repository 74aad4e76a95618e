"""A stream in turns, the steps in which its samples are judged, and at several sample rates.

A turn is 192 samples of the coarsest scale, and turns are anchored to the epoch. Each finer scale
shows the end of the turn alone, so the work for a turn does not grow with the rate.
"""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from mtwatch.arrays import Floats
from mtwatch.streams.despike.context import HOP
from mtwatch.streams.state import State

KEPT = 4 * HOP + 1  # samples of each scale that can be looked back on from the end of a turn
WIDEST_STEP = 16  # from one scale to the next; the bands of one scale span as much


def hops_in_turn(rate_hz: Fraction) -> int:
    """A turn takes about 3 minutes up to 16 Hz, and about 24 s from 128 Hz."""
    return 2 ** max(math.floor(math.log2(min(rate_hz, max(16, rate_hz / 8)))), 0)


@dataclass(frozen=True)
class Scale:
    """Means of `factor` raw samples each."""

    factor: int
    values: Floats  # (rows, n)
    stop: int  # in its own samples from the epoch

    def before(self, position: int, count: int) -> Floats:
        """The last `count` values that end by this raw sample."""
        end = self.values.shape[1] - (self.stop - position // self.factor)
        return self.values[:, end - count : end]


class Scales:
    def __init__(self, rate_hz: Fraction, rows: int) -> None:
        self.factors = [hops_in_turn(rate_hz)]  # the finest first
        while self.factors[0] > 1:
            self.factors.insert(0, max(self.factors[0] // WIDEST_STEP, 1))
        self._tails = [np.full((rows, KEPT), np.nan) for _ in self.factors]

    def push(self, values: Floats, first: int) -> list[Scale]:
        """The new samples at each scale, after enough of the old."""
        scales: list[Scale] = []
        stop = first + values.shape[1]
        for i, factor in enumerate(self.factors):
            if scales:
                step, count = factor // scales[-1].factor, stop // factor - first // factor
                finer = scales[-1].before(stop - stop % factor, count * step)
                values = finer.reshape(len(finer), count, step).sum(axis=2) / step
            scales.append(Scale(factor, np.hstack([self._tails[i], values]), stop // factor))
            self._tails[i] = scales[-1].values[:, -KEPT:].copy()
        return scales

    def state(self) -> State:
        return {"tails": np.array(self._tails)}

    def restore(self, state: State) -> None:
        self._tails = list(state["tails"])
