"""How far each stream's samples may be taken as final.

A hole, or a remote that is silent, holds a stream up until something later has waited for
`max_wait_s`. What comes after that is late, and its span is worked again.
"""

import math
from bisect import insort
from collections import deque
from collections.abc import Collection, Iterable
from fractions import Fraction

from mtwatch.config import Config
from mtwatch.engine.site_samples import streams_read_for
from mtwatch.model.samples import CHANNELS, Extent, Stream


class _Channel:
    def __init__(self, frontier: int) -> None:
        self.frontier = frontier  # there is no hole to wait for before this sample
        self._ahead: list[tuple[int, int]] = []

    def add(self, first: int, stop: int) -> None:
        if first > self.frontier:
            insort(self._ahead, (first, stop))
        elif self._ahead:
            self.give_up_before(stop)
        else:
            self.frontier = max(self.frontier, stop)

    def give_up_before(self, sample: int) -> int:
        self.frontier, joined = max(self.frontier, sample), 0
        while joined < len(self._ahead) and self._ahead[joined][0] <= self.frontier:
            self.frontier = max(self.frontier, self._ahead[joined][1])
            joined += 1
        del self._ahead[:joined]
        return self.frontier


class _Feed:
    """The channels of one stream."""

    def __init__(self, rate: int, idle: list[tuple[int, int]]) -> None:
        self.rate = rate  # its place among the array's rates
        self._idle = idle  # the samples outside its site's dates, for which nobody waits
        self.remotes: list[_Feed] = []
        self.frontier: int | None = None  # of the channel that is furthest behind
        self._channels: dict[int, _Channel] = {}

    def add(self, extent: Extent) -> None:
        for row in range(len(CHANNELS)):
            if extent.channels >> row & 1:
                if row not in self._channels:
                    self._channels[row] = _Channel(extent.first)
                self._channels[row].add(extent.first, extent.stop)
        self.frontier = min([each.frontier for each in self._channels.values()], default=None)

    def final_to(self, due: int, newest: int) -> int:
        """Holes before `due` are given up. `newest` is the end of the whole array's samples."""
        final = self._give_up_before(due)
        for first, stop in self._idle:
            if first <= final < stop:
                final = max(final, self._give_up_before(min(stop, newest)))
        return final

    def _give_up_before(self, sample: int) -> int:
        if self.frontier is None:
            return sample
        if self.frontier < sample:
            self.frontier = min(each.give_up_before(sample) for each in self._channels.values())
        return self.frontier


class Arrivals:
    def __init__(self, config: Config, streams: Collection[Stream]) -> None:
        self._max_wait_s = config.max_wait_s
        self._rates_hz = sorted({stream.rate_hz for stream in streams})

        def new_feed(stream: Stream) -> _Feed:
            idle = [span.samples(stream.rate_hz) for span in config.sites[stream.site].idle_spans]
            return _Feed(self._rates_hz.index(stream.rate_hz), idle)

        self._feeds = {stream: new_feed(stream) for stream in streams}
        for stream, feed in self._feeds.items():
            remotes = streams_read_for(config, stream)
            feed.remotes = [self._feeds.get(each) or new_feed(each) for each in remotes]
        self._waiting: deque[tuple[float, Fraction]] = deque()  # since when, for all before what
        self._given_up_s: Fraction | None = None
        self._end_s: Fraction | None = None  # of the newest sample

    def add(self, extents: Iterable[Extent], now_s: float) -> None:
        """`now_s` is a steady clock's."""
        stops: dict[tuple[int, int], int] = {}  # by rate
        for extent in extents:
            rate = extent.stream.rate_hz.as_integer_ratio()
            stops[rate] = max(stops.get(rate, extent.stop), extent.stop)
            if feed := self._feeds.get(extent.stream):  # or else another daemon's, or unknown
                feed.add(extent)
        end_s = max((stop / Fraction(*rate) for rate, stop in stops.items()), default=None)
        if end_s is not None and (self._end_s is None or end_s > self._end_s):
            self._end_s = end_s
            self._waiting.append((now_s, end_s))

    def limits(self, now_s: float, date_s: float) -> dict[Stream, int]:
        """Samples before these are final. `date_s` is the time of day, since the epoch."""
        while self._waiting and self._waiting[0][0] <= now_s - self._max_wait_s:
            self._given_up_s = self._waiting.popleft()[1]
        # A logger whose clock runs ahead must not make all the others late.
        due_s = min(self._given_up_s or 0, Fraction(math.floor(date_s - self._max_wait_s)))
        due = [math.floor(due_s * rate_hz) for rate_hz in self._rates_hz]
        newest_s = min(self._end_s or 0, Fraction(math.ceil(date_s)))
        newest = [math.floor(newest_s * rate_hz) for rate_hz in self._rates_hz]
        return {
            stream: min(
                [each.final_to(due[feed.rate], newest[feed.rate]) for each in (feed, *feed.remotes)]
            )
            for stream, feed in self._feeds.items()
            if feed.frontier is not None
        }
