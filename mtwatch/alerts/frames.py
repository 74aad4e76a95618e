"""A stream in frames, the steps in which its samples are judged, and at several sample rates.

A frame is 192 samples of one scale, and frames are anchored to the epoch. Each finer scale shows
the end of the frame alone, so the work for a frame does not grow with the rate. Two slow scales
serve sites that have a natural signal only at long periods.
"""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import as_strided

from mtwatch.model.arrays import Bools, Floats
from mtwatch.streams.despike.context import BLOCK
from mtwatch.streams.state import State

KEPT = 4 * BLOCK  # steps of each scale that can be looked back on from the end of a frame
SLOW_STEP = 8
WIDEST_STEP = 16  # from one scale to the next; the bands of one scale span as much
# Running means from one scale to the next. What folds into the dead band has another impedance, and
# passes for local noise: lightning did after one mean, and hum of 300 times the signal after four.
SMOOTHINGS = 5
SLOW_SMOOTHINGS = 1  # the spectrum falls steeply there, and more means would widen every gap


def blocks_in_frame(rate_hz: Fraction) -> int:
    """A frame takes about 3 minutes up to 16 Hz, and about 24 s from 128 Hz."""
    rate = float(rate_hz)
    return 1 << max(math.floor(math.log2(min(rate, max(16, rate / 8)))), 0)


@dataclass(frozen=True, eq=False)
class Scale:
    """The steps from every `factor`-th smoothed raw sample to the next, in single precision."""

    factor: int
    steps: Floats  # (rows, n)
    stop: int  # in its own samples from the epoch

    def before(self, position: int, count: int) -> Floats:
        """The last `count` steps that end by this raw sample."""
        end = self.steps.shape[1] - (self.stop - position // self.factor)
        return self.steps[:, end - count : end]

    def before_each(self, positions: range, count: int) -> Floats:
        """The same for several at once: a view of (rows, positions, count)."""
        stride = positions.step // self.factor
        span = self.before(positions[-1], (len(positions) - 1) * stride + count)
        shape, (across, along) = (len(span), len(positions), count), span.strides
        return as_strided(span, shape, (across, stride * along, along), writeable=False)


class Scales:
    def __init__(self, rate_hz: Fraction, rows: int) -> None:
        self.factors = [blocks_in_frame(rate_hz)]  # the finest first
        while self.factors[0] > 1:
            self.factors.insert(0, max(self.factors[0] // WIDEST_STEP, 1))
        self._last = np.full((rows, 1), np.nan)
        self._tails = np.full((len(self.factors), rows, KEPT), np.nan, np.float32)

    def push(self, values: Floats, first: int) -> list[Scale]:
        """The steps of new raw samples at each scale, after enough of the old."""
        scales: list[Scale] = []
        stop = first + values.shape[1]
        for tail, factor in zip(self._tails, self.factors, strict=True):
            count = stop // factor - first // factor
            steps = np.empty((len(tail), KEPT + count), np.float32)
            steps[:, :KEPT] = tail
            if not scales:
                steps[:, KEPT : KEPT + 1] = values[:, :1] - self._last
                np.subtract(values[:, 1:], values[:, :-1], out=steps[:, KEPT + 1 :])
            elif count:
                ratio = factor // scales[-1].factor
                steps[:, KEPT:] = _coarsen(
                    scales[-1], stop - stop % factor, count, ratio, SMOOTHINGS
                )
            scales.append(Scale(factor, steps, stop // factor))
            tail[:] = steps[:, -KEPT:]
        self._last = values[:, -1:].copy()
        return scales

    def state(self) -> State:
        return {"last": self._last, "tails": self._tails.copy()}

    def restore(self, state: State) -> None:
        self._last, self._tails = state["last"], state["tails"][: len(self.factors)].copy()


class SlowScales:
    """Those that are slower than the frame's own. They move on by whole frames."""

    def __init__(self, frame_factor: int, rows: int) -> None:
        self.factors = [frame_factor * SLOW_STEP, frame_factor * SLOW_STEP**2]
        self._tails = np.full((len(self.factors), rows, KEPT), np.nan, np.float32)

    def push(self, finer: Scale, ends: range, unusable: Bools) -> list[Scale]:
        """Where `unusable` (frames, 5) is set, the new steps are NaN."""
        scales = []
        for tail, factor in zip(self._tails, self.factors, strict=True):
            count = len(ends) * ends.step // factor
            new = _coarsen(finer, ends[-1], count, SLOW_STEP, SLOW_SMOOTHINGS)
            new[: unusable.shape[1]][unusable.T.repeat(count // len(ends), axis=1)] = np.nan
            steps = np.concatenate([tail, new], axis=1)
            tail[:] = steps[:, -KEPT:]
            scales.append(finer := Scale(factor, steps, ends[-1] // factor))
        return scales

    def skip(self, samples: int) -> None:
        """Whole frames of silence."""
        for tail, factor in zip(self._tails, self.factors, strict=True):
            if count := min(samples // factor, KEPT):
                tail[:, :-count] = tail[:, count:]
                tail[:, -count:] = np.nan

    def state(self) -> State:
        return {"tails": self._tails.copy()}

    def restore(self, state: State) -> None:
        self._tails = state["tails"].copy()


def _coarsen(finer: Scale, end: int, count: int, ratio: int, means: int) -> Floats:
    """The last `count` steps that end by this raw sample, of a scale that is `ratio` coarser."""
    steps = finer.before(end, (count + means) * ratio)
    blocks, coarse = steps.reshape(len(steps), -1, ratio), np.zeros((len(steps), count), np.float32)
    for n, weights in enumerate(_spline(ratio, means)):
        coarse += np.einsum("rnk,k->rn", blocks[:, n : n + count], weights)
    return coarse


@cache
def _spline(ratio: int, means: int) -> Floats:
    """(means + 1, ratio) weights on the finer steps. None is negative, so nothing rings."""
    weights = np.ones(ratio)
    for _ in range(means):
        weights = np.convolve(weights, np.ones(ratio) / ratio)
    return np.pad(weights, (means, 0)).reshape(-1, ratio).astype(np.float32)
