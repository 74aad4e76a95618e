"""Rolling Wiener filters among the channels of a site and one partner."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from mtwatch.arrays import Bools, Floats, Ints
from mtwatch.kernels import wiener
from mtwatch.samples import HX, HY
from mtwatch.streams.despike.context import HOP, LENGTH, ROWS, Context
from mtwatch.streams.state import State

MEMORY_SAMPLES = 8192
LEAST_SAMPLES = 300  # and three for each coefficient
PATIENCE_HOPS = 16  # for a channel that has stopped, before training goes on without it
FOLLOWING_SKILL = 0.2
GUARD_SAMPLES = 4  # kept out of training beside a loud sample
_TRAINED = slice(HOP - wiener.TAPS + 1, 2 * HOP)  # the hop whose flags are final


@dataclass(frozen=True)
class Filter:
    rows: Ints  # of the context
    taps: Floats
    skill: float  # the share of the target's power that it predicts

    def predict(self, context: Context, first: int, stop: int) -> Floats:
        if first < wiener.REACH or stop > LENGTH - wiener.REACH:
            raise IndexError("the filter reaches outside the context")
        return wiener.predict(context.differences, self.rows, self.taps, first, stop)


class FilterBank:
    """Normal equations over clean samples, with forgetting. Partner 0 means the site alone."""

    def __init__(self, partner: int) -> None:
        self.partner = partner
        self._rows = np.unique([*range(ROWS), *range(ROWS * partner, ROWS * (partner + 1))])
        self._trained: Bools = np.zeros(len(self._rows), bool)
        self._normal: Floats = np.zeros((len(self._rows) * wiener.TAPS,) * 2)
        self._samples, self._waited = 0.0, 0
        self._follows: bool | None = None

    def train(self, context: Context, spoilt: Bools) -> None:
        """Learn from the hop that has just become final; `spoilt` marks the site's own flags."""
        self._follows = None
        live = np.isfinite(context.quiet[self._rows, 1])
        if not live[:ROWS].any():
            return
        if (self._trained & ~live).any() and self._waited < PATIENCE_HOPS:
            self._waited += 1
            return
        if (live & ~self._trained).any():  # a new channel has no past to share
            self._normal[:], self._samples = 0.0, 0.0
        self._trained, self._waited = live, 0

        rows = self._rows[live]
        bad = (context.loud[rows, : 3 * HOP] | context.absent[rows, : 3 * HOP]).any(axis=0)
        bad |= spoilt[: 3 * HOP]
        if bad.any():
            bad = np.convolve(bad, np.ones(2 * GUARD_SAMPLES + 1), "same") > 0
        # Each hop counts alike, so that a loud spell does not rule the filters for long after.
        weight = np.exp(-2 * np.log(context.quiet[rows[rows < ROWS], 1]).mean())
        series = context.differences[self._rows, _TRAINED] * live[:, None]
        added = wiener.accumulate(series, ~bad[_TRAINED], weight, self._normal)
        keep = np.exp(-added / MEMORY_SAMPLES)
        self._normal *= keep
        self._samples = (self._samples + added) * keep

    def filter(self, channel: int, rows: Iterable[int]) -> Filter | None:
        """To predict the context's row `channel` from those of `rows` that are trained."""
        place = {int(self._rows[i]): int(i) for i in np.flatnonzero(self._trained)}
        used = sorted(row for row in rows if row in place and row != channel)
        coefficients = len(used) * wiener.TAPS
        if not used or channel not in place or self._samples < LEAST_SAMPLES + 3 * coefficients:
            return None
        predictors = np.array([place[row] for row in used])
        taps, left_over = wiener.solve_filters(self._normal, place[channel], predictors)
        overfit = (self._samples + coefficients) / (self._samples - coefficients)
        return Filter(np.array(used), taps, 1 - left_over * overfit)

    @property
    def follows(self) -> bool:
        """Whether the partner is known to see the same natural field as the site."""
        if self._follows is None:
            magnetic = [ROWS * self.partner + HX, ROWS * self.partner + HY]
            filters = (self.filter(channel, magnetic) for channel in range(ROWS))
            self._follows = self.partner > 0 and any(
                found is not None and found.skill > FOLLOWING_SKILL for found in filters
            )
        return self._follows

    def state(self) -> State:
        return {
            "trained": self._trained.copy(),
            "normal": self._normal[np.triu_indices(len(self._normal))],
            "counters": np.array([self._samples, self._waited]),
        }

    def restore(self, state: State) -> None:
        self._trained = state["trained"].copy()
        self._normal[np.triu_indices(len(self._normal))] = state["normal"]
        self._samples, self._waited = float(state["counters"][0]), int(state["counters"][1])
