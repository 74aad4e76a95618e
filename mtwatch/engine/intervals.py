"""Which consecutive spans of a site have been estimated, and what they taught."""

import math
from collections.abc import Iterable, Mapping
from fractions import Fraction

import numpy as np

from mtwatch.config import Estimate
from mtwatch.estimation.grading import Memory
from mtwatch.model.samples import CHANNELS
from mtwatch.model.sounding import Sounding
from mtwatch.streams.state import State

LEAST_WINDOWS_IN_SPAN = 24
# The rest of a buffer is slack, so that a site and its remotes need not move in step.
SPAN_SHARE_OF_BUFFER = Fraction(3, 4)


def levels_in_span(settings: Estimate, hops_s: Mapping[int, Fraction], span_s: int) -> list[int]:
    """The levels with enough windows in such a span, and few enough for their buffers."""
    most = SPAN_SHARE_OF_BUFFER * settings.buffer_windows
    return [level for level, hop in hops_s.items() if LEAST_WINDOWS_IN_SPAN <= span_s / hop <= most]


class Intervals:
    """Spans start at whole multiples of their length from the epoch."""

    def __init__(self, lengths_s: Iterable[int]) -> None:
        self._lengths_s = sorted(set(lengths_s))
        self.next_start_s: dict[int, int] = {}  # by length
        self.closed_to_s = 0  # no span that has been dealt with ends later
        self.history: dict[tuple[float, str], Memory] = {}

    def begin(self, time_s: Fraction, whole_spans_only: bool = False) -> None:
        """Lengths that have not begun yet do so with the span that holds `time_s`, or the next."""
        to_whole = math.ceil if whole_spans_only else math.floor
        for length_s in self._lengths_s:
            self.next_start_s.setdefault(length_s, to_whole(time_s / length_s) * length_s)

    def stop(self) -> None:
        """No more spans fall due."""
        self._lengths_s, self.next_start_s = [], {}

    def due(self, settled_s: Fraction) -> tuple[int, int] | None:
        """Start and length of the span that ends first, if it ends by `settled_s`."""
        ends = ((start + length, length) for length, start in self.next_start_s.items())
        end_s, length_s = min(ends, default=(math.inf, 0))
        return (self.next_start_s[length_s], length_s) if end_s <= settled_s else None

    def pass_on(self, length_s: int, no_data_before_s: Fraction) -> None:
        start_s = math.floor(no_data_before_s / length_s) * length_s
        self.next_start_s[length_s] = max(self.next_start_s[length_s] + length_s, start_s)
        self.closed_to_s = max(self.closed_to_s, self.next_start_s[length_s])

    def learn(self, sounding: Sounding) -> None:
        # A new dictionary, because a best estimate may be reading the old one in another thread.
        self.history = self.history | {
            (row.period_s, row.output): Memory(row.value, row.residual_power)
            for row in sounding.responses
            if row.grade in ("good", "fair") and row.residual_power is not None
        }

    def state(self) -> State:
        remembered = [
            (period_s, CHANNELS.index(output), memory.residual_power, *memory.value)
            for (period_s, output), memory in self.history.items()
        ]
        return {
            "next_start_s": np.array(list(self.next_start_s.items()), np.int64),
            "closed_to_s": np.array(self.closed_to_s),
            "history": np.array(remembered, complex),
        }

    def restore(self, state: State) -> None:
        self.closed_to_s = int(state["closed_to_s"])
        saved = state["next_start_s"].tolist()
        self.next_start_s = {length: start for length, start in saved if length in self._lengths_s}
        self.history = {
            (float(row[0].real), CHANNELS[int(row[1].real)]): Memory(row[3:], float(row[2].real))
            for row in state["history"]
        }
