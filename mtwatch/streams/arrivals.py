"""How far each stream's samples may be taken as final.

A hole, or a partner that is silent, holds a stream up until something later has waited for
`max_wait_s`. What comes after that is late, and its span is worked again.
"""

import math
from bisect import insort
from collections import deque
from collections.abc import Iterable
from fractions import Fraction

from mtwatch.config import Config
from mtwatch.samples import CHANNELS, Extent, Stream
from mtwatch.streams.pipeline import partners_of


class _Channel:
    def __init__(self, frontier: int) -> None:
        self.frontier = frontier  # there is no hole to wait for before this sample
        self._ahead: list[tuple[int, int]] = []

    def add(self, first: int, stop: int) -> None:
        insort(self._ahead, (first, stop))
        self.give_up_before(self.frontier)

    def give_up_before(self, sample: int) -> int:
        self.frontier, joined = max(self.frontier, sample), 0
        while joined < len(self._ahead) and self._ahead[joined][0] <= self.frontier:
            self.frontier = max(self.frontier, self._ahead[joined][1])
            joined += 1
        del self._ahead[:joined]
        return self.frontier


class Arrivals:
    def __init__(self, config: Config, streams: Iterable[Stream]) -> None:
        self._max_wait_s = config.max_wait_s
        self._partners = {stream: partners_of(config, stream) for stream in streams}
        self._channels: dict[Stream, dict[int, _Channel]] = {}
        self._waiting: deque[tuple[float, Fraction]] = deque()  # since when, for all before what
        self._given_up_s: Fraction | None = None
        self.end_s: Fraction | None = None  # of the newest sample

    def add(self, extents: Iterable[Extent], now_s: float) -> None:
        """`now_s` is a steady clock's."""
        stops: dict[Stream, int] = {}
        for extent in extents:
            stops[extent.stream] = max(stops.get(extent.stream, extent.stop), extent.stop)
            if extent.stream not in self._partners:  # another daemon's, or not in the config
                continue
            channels = self._channels.setdefault(extent.stream, {})
            for row in range(len(CHANNELS)):
                if extent.channels >> row & 1:
                    if row not in channels:
                        channels[row] = _Channel(extent.first)
                    channels[row].add(extent.first, extent.stop)
        end_s = max((stop / stream.rate_hz for stream, stop in stops.items()), default=None)
        if end_s is not None and (self.end_s is None or end_s > self.end_s):
            self.end_s = end_s
            self._waiting.append((now_s, end_s))

    def limits(self, now_s: float, date_s: float) -> dict[Stream, int]:
        """Samples before these are final. `date_s` is the time of day, since the epoch."""
        while self._waiting and self._waiting[0][0] <= now_s - self._max_wait_s:
            self._given_up_s = self._waiting.popleft()[1]
        # A logger whose clock runs ahead must not make all the others late.
        due_s = min(self._given_up_s or 0, Fraction(math.floor(date_s - self._max_wait_s)))
        due = {rate: math.floor(due_s * rate) for rate in {s.rate_hz for s in self._partners}}
        whole = {
            stream: min(channel.give_up_before(due[stream.rate_hz]) for channel in held.values())
            for stream, held in self._channels.items()
        }
        return {
            stream: min(whole.get(read, due[read.rate_hz]) for read in (stream, *partners))
            for stream, partners in self._partners.items()
            if stream in whole
        }
