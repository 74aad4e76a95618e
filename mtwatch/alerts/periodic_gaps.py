"""Gaps that come at a fixed rhythm, which is a fault of the logger's software and not of a link."""

from collections.abc import Sequence
from fractions import Fraction
from functools import partial
from itertools import pairwise

import numpy as np

from mtwatch.alerts.site_alerts import Key, SiteAlerts
from mtwatch.alerts.state_machine import Finding, Observation
from mtwatch.model.arrays import Bools, Ints
from mtwatch.streams.state import State

GAPS = 8  # in a row make a rhythm
TOLERANCE = 0.02
KEY: Key = ("periodic_gaps", "")


class GapWatch:
    def __init__(self, alerts: SiteAlerts, rate_hz: Fraction, frame: int) -> None:
        self._alerts, self._rate_hz, self._frame = alerts, float(rate_hz), frame
        # The last samples at which the stream stopped or resumed. It has resumed at the even ones.
        self._edges: Ints = np.empty(0, np.int64)

    def see(self, present: Bools, first: int, ends: Sequence[int]) -> None:
        """`present` is whether any channel has each sample; `ends` are those of frames."""
        changes = present != np.concatenate([[len(self._edges) % 2 == 1], present[:-1]])
        edges = np.concatenate([self._edges, first + np.flatnonzero(changes)])
        self._edges = edges[max(len(edges) - len(edges) % 2 - 2 * GAPS - 2, 0) :]
        if len(edges) <= 2 * GAPS:
            return
        for end, count in zip(ends, np.searchsorted(edges, ends).tolist(), strict=True):
            resumed = count - 1 - (count + 1) % 2
            is_heard = count % 2 == 1 or (count and edges[count - 1] > end - self._frame)
            if resumed >= 2 * GAPS and is_heard:
                self._judge(edges[resumed + 1 - 2 * GAPS : resumed + 1].tolist(), end)

    def _judge(self, edges: list[int], end: int) -> None:
        starts, stops = edges[::2], edges[1::2]
        periods = sorted(b - a for a, b in pairwise(starts))
        period = periods[len(periods) // 2]
        is_regular = periods[-1] - periods[0] <= max(TOLERANCE * period, 1)
        level = float(is_regular and end - starts[-1] <= 2 * period)
        if level or self._alerts.get(KEY):
            length = sorted(b - a for a, b in zip(starts, stops, strict=True))[GAPS // 2]
            start = starts[0] if level else end - self._frame
            seen = Observation(start / self._rate_hz, end / self._rate_hz, level)
            self._alerts.observe(KEY, seen, partial(self._describe, length, period))

    def _describe(self, length: int, period: int) -> Finding:
        length_s, period_s = length / self._rate_hz, period / self._rate_hz
        return Finding(
            "periodic",
            f"periodic gaps, of {length_s:.4g} s every {period_s:.5g} s",
            "Check how the logger buffers and sends; in MARTAS, set stack to 1",
        )

    def state(self) -> State:
        return {"edges": self._edges}

    def restore(self, state: State) -> None:
        self._edges = state["edges"]
