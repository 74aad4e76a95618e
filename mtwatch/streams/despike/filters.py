"""Rolling Wiener filters among the channels of a site, alone or with one remote."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from mtwatch.kernels import activity, stretches, wiener
from mtwatch.model.arrays import Bools, Floats, Ints
from mtwatch.streams.despike.context import (
    BLOCK,
    HORIZONTAL,
    LENGTH,
    ROWS,
    Context,
    any_in_columns,
    near,
    rows_of,
)
from mtwatch.streams.state import State

LESSON = 2 * BLOCK  # the columns of a context that no later repair can touch
MEMORY_SAMPLES = 2048  # of those trained on; the paper trains on 1800
LEAST_SAMPLES = 200  # and three for each coefficient
TRAINED_SHARE = 1 / 12  # of the record, once the memory is full
GUARD_SAMPLES = 6  # kept out of training beside a disturbance
LARGEST_IMBALANCE = 8.0  # a channel whose size has moved further against the rest has changed
PATIENCE_LESSONS = 6  # for a change to pass, before training starts afresh
_NEVER = -(2**62)


@dataclass(frozen=True)
class Filter:
    rows: Ints  # of the context
    taps: Floats
    skill: float  # the share of the target's power that it predicts

    def predict(self, context: Context, span: slice) -> Floats:
        return wiener.predict(context.differences, self.rows, self.taps, *_edges(span))

    def unexplained_share(self, context: Context, target: int, span: slice) -> float:
        series = context.differences, context.absent
        return stretches.unexplained_share(*series, target, self.rows, self.taps, *_edges(span))


def _edges(span: slice) -> tuple[int, int]:
    if span.start < wiener.REACH or span.stop > LENGTH - wiener.REACH:
        raise IndexError("the filter reaches outside the context")
    return span.start, span.stop


class FilterBank:
    """Normal equations over clean samples, with forgetting. Remote 0 means the site alone."""

    def __init__(self, remote: int) -> None:
        self.remote = remote
        self.due = _NEVER  # the position from which it wants its next lesson
        theirs = (ROWS * remote + HORIZONTAL).tolist() if remote else []
        self.rows = [*range(ROWS), *theirs]
        self._normal = wiener.empty_normal(len(self.rows))
        # The logarithm of each row's size against the site's; NaN for one that is not trained.
        self._balance: Floats = np.full(len(self.rows), np.nan)
        self._samples, self._waited = 0.0, 0
        self._solved: dict[tuple[int, ...], Filter | None] = {}

    def train(self, context: Context) -> None:
        """Learn from the clean samples of the context's first two blocks."""
        self.due = context.position + LESSON
        if self.remote and np.isnan(context.quiet[rows_of(self.remote), :2]).all():
            return  # what was learnt is kept for the remote's return
        spoilt = context.spoilt[self.rows, : LESSON + GUARD_SAMPLES]
        spoilt[:ROWS] |= context.replaced[:, : LESSON + GUARD_SAMPLES]
        size = np.log(np.fmin(context.quiet[self.rows, 0], context.quiet[self.rows, 1]))
        size[spoilt.sum(axis=1) > 0.75 * LESSON] = np.nan
        live = ~np.isnan(size)
        if not live[:ROWS].any() or not self._accepts(size, live):
            return
        trained = ~np.isnan(self._balance)
        clean = ~near(any_in_columns(spoilt[trained]), GUARD_SAMPLES)[None, :LESSON]
        # Each update counts alike, so that a loud interval does not rule the filters for long.
        level = (size - self._balance)[trained].mean()
        series, added = np.ascontiguousarray(context.differences[self.rows, :LESSON]), 0
        for _, first, stop in activity.find_runs(clean, 0).tolist():
            if stop - first > wiener.TAPS:
                wiener.accumulate(series, first, stop, np.exp(-2 * level), self._normal)
                added += stop - first - wiener.TAPS + 1
        keep = np.exp(-added / MEMORY_SAMPLES)
        self._normal *= keep
        self._samples = (self._samples + added) * keep
        self._solved.clear()
        if self._samples > MEMORY_SAMPLES / 2:
            self.due = max(self.due, context.position + int(added / TRAINED_SHARE) // BLOCK * BLOCK)

    def _accepts(self, size: Floats, live: Bools) -> bool:
        """Whether the channels are as they were in training, which restarts if a change lasts."""
        trained = ~np.isnan(self._balance)
        moved = (size - self._balance)[trained]
        as_before = len(moved) > 0 and moved.max() - moved.min() < np.log(LARGEST_IMBALANCE)
        has_more = bool((live & ~trained).any())
        self._waited = 0 if as_before and not has_more else self._waited + 1
        young = self._samples < MEMORY_SAMPLES / 4
        if self._waited > PATIENCE_LESSONS or (has_more and young):
            self._normal[:], self._balance, self._samples, self._waited = 0.0, size, 0.0, 0
            self._solved.clear()
            return True
        return bool(as_before)

    def filter(self, target: int, rows: Iterable[int]) -> Filter | None:
        """To predict the context's row `target` from those of `rows` that are trained."""
        if (key := (target, *rows)) not in self._solved:
            self._solved[key] = self._solve(target, key[1:])
        return self._solved[key]

    def _solve(self, target: int, rows: Iterable[int]) -> Filter | None:
        balance = zip(self.rows, self._balance.tolist(), strict=True)
        place = {row: i for i, (row, size) in enumerate(balance) if not math.isnan(size)}
        used = sorted(row for row in rows if row in place and row != target)
        coefficients = len(used) * wiener.TAPS
        if not used or target not in place or self._samples < LEAST_SAMPLES + 3 * coefficients:
            return None
        predictors = np.array([place[row] for row in used])
        taps, left_over = wiener.solve_filters(self._normal, place[target], predictors)
        overfit = (self._samples + coefficients) / (self._samples - coefficients)
        return Filter(np.array(used), taps, float(1 - left_over * overfit))

    def state(self) -> State:
        return {
            "normal": self._normal.copy(),
            "balance": self._balance.copy(),
            "samples": np.array(self._samples),
            "counters": np.array([self.due, self._waited]),
        }

    def restore(self, state: State) -> None:
        self._normal, self._balance = state["normal"].copy(), state["balance"].copy()
        self._samples = float(state["samples"])
        self.due, self._waited = state["counters"].tolist()
        self._solved.clear()
