"""A stream in turns, the steps in which its samples are judged, and at several sample rates.

A turn is 192 samples of one scale, and turns are anchored to the epoch. Each finer scale shows the
end of the turn alone, so the work for a turn does not grow with the rate. One last scale is slower
still, for the clocks of sites that share only long periods.
"""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from numpy.lib.stride_tricks import as_strided

from mtwatch.arrays import Floats
from mtwatch.streams.despike.context import HOP
from mtwatch.streams.state import State

KEPT = 4 * HOP + 1  # samples of each scale that can be looked back on from the end of a turn
SLOW_STEP = 4
WIDEST_STEP = 16  # from one scale to the next; the bands of one scale span as much


def hops_in_turn(rate_hz: Fraction) -> int:
    """A turn takes about 3 minutes up to 16 Hz, and about 24 s from 128 Hz."""
    rate = float(rate_hz)
    return 1 << max(math.floor(math.log2(min(rate, max(16, rate / 8)))), 0)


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

    def steps_before(self, positions: range, count: int, rows: slice | list[int]) -> Floats:
        """(rows, positions, count) first differences, in single precision, up to each position."""
        stride = positions.step // self.factor
        span = self.before(positions[-1], (len(positions) - 1) * stride + count + 1)[rows]
        shape, (across, along) = (len(span), len(positions), count + 1), span.strides
        windows = as_strided(span, shape, (across, stride * along, along), writeable=False)
        return np.subtract(windows[..., 1:], windows[..., :-1]).astype(np.float32)


class Scales:
    def __init__(self, rate_hz: Fraction, rows: int) -> None:
        self.factors = [hops_in_turn(rate_hz)]  # the finest first
        while self.factors[0] > 1:
            self.factors.insert(0, max(self.factors[0] // WIDEST_STEP, 1))
        self.factors.append(SLOW_STEP * self.factors[-1])
        self._tails = [np.full((rows, KEPT), np.nan) for _ in self.factors]

    def push(self, values: Floats, first: int) -> list[Scale]:
        """The new samples at each scale, after enough of the old."""
        scales: list[Scale] = []
        stop = first + values.shape[1]
        for i, factor in enumerate(self.factors):
            if scales:
                step, count = factor // scales[-1].factor, stop // factor - first // factor
                finer = scales[-1].before(stop - stop % factor, count * step)
                values = sum((finer[:, n::step] for n in range(1, step)), finer[:, ::step]) / step
            scales.append(Scale(factor, np.hstack([self._tails[i], values]), stop // factor))
            self._tails[i] = scales[-1].values[:, -KEPT:].copy()
        return scales

    def state(self) -> State:
        return {"tails": np.array(self._tails)}

    def restore(self, state: State) -> None:
        self._tails = list(state["tails"])
