"""Spans of time, which may be narrowed to some hours of each day."""

import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from fractions import Fraction
from typing import NamedTuple, Self

from mtwatch.model.errors import InputError, quoted
from mtwatch.model.timebase import iso, to_datetime, to_seconds

DAY_S = 86400
# The ends of a span that is open; a datetime can hold both.
EARLIEST, LATEST = datetime(1000, 1, 1, tzinfo=UTC), datetime(9000, 1, 1, tzinfo=UTC)

_DAILY = re.compile(r"(\d\d?)(?::([0-5]\d))?\s*[-\u2013]\s*(\d\d?)(?::([0-5]\d))?Z?", re.ASCII)


class Daily(NamedTuple):
    """Hours of each UTC day. They may run through midnight."""

    start_s: int
    length_s: int

    @classmethod
    def parse(cls, text: str) -> Self:
        if match := _DAILY.fullmatch(text.strip()):
            hour, minute, last_hour, last_minute = (int(part or 0) for part in match.groups())
            start_s, end_s = 3600 * hour + 60 * minute, 3600 * last_hour + 60 * last_minute
            if max(start_s, end_s) <= DAY_S and (length_s := (end_s - start_s) % DAY_S):
                return cls(start_s % DAY_S, length_s)
        raise InputError(f"{quoted(text)} is not a part of the day; write UTC, as in 22:00-04:00")

    def __str__(self) -> str:
        ends_s = self.start_s, (self.start_s + self.length_s) % DAY_S
        return "-".join(f"{time_s // 3600:02d}:{time_s // 60 % 60:02d}" for time_s in ends_s)


@dataclass(frozen=True)
class Span:
    """From `since` up to, but not including, `until`. None is an open end."""

    since: datetime | None = None
    until: datetime | None = None
    daily: Daily | None = None

    @classmethod
    def between(cls, start_s: Fraction, end_s: Fraction) -> Self:
        start, end = to_datetime(start_s), to_datetime(end_s)
        return cls(None if start <= EARLIEST else start, None if end >= LATEST else end)

    @property
    def start(self) -> datetime:
        return self.since or EARLIEST

    @property
    def end(self) -> datetime:
        return self.until or LATEST

    @property
    def start_s(self) -> Fraction:
        return to_seconds(self.start)

    @property
    def end_s(self) -> Fraction:
        return to_seconds(self.end)

    def samples(self, rate_hz: Fraction) -> tuple[int, int]:
        """The first and the past-last sample between its ends."""
        return math.ceil(self.start_s * rate_hz), math.ceil(self.end_s * rate_hz)

    def pieces_s(self, start_s: Fraction, end_s: Fraction) -> Iterator[tuple[Fraction, Fraction]]:
        """Its unbroken parts between these times, in order."""
        start_s, end_s = max(start_s, self.start_s), min(end_s, self.end_s)
        if self.daily is None:
            yield from [(start_s, end_s)] * (start_s < end_s)
            return
        for day in range(start_s // DAY_S - 1, end_s // DAY_S + 1):
            opens_s = Fraction(day * DAY_S + self.daily.start_s)
            first_s, last_s = max(start_s, opens_s), min(end_s, opens_s + self.daily.length_s)
            if first_s < last_s:
                yield first_s, last_s

    def common(self, other: "Span") -> "Span | None":
        """Of two spans with no daily hours."""
        start_s, end_s = max(self.start_s, other.start_s), min(self.end_s, other.end_s)
        return Span.between(start_s, end_s) if start_s < end_s else None

    def outside(self) -> list["Span"]:
        """Spans that together hold all other time."""
        others = without([ALWAYS], [Span(self.since, self.until)])
        if self.daily is not None:
            start_s, length_s = self.daily
            others.append(Span(daily=Daily((start_s + length_s) % DAY_S, DAY_S - length_s)))
        return others

    def __str__(self) -> str:
        parts = [
            f"from {iso(self.since)}" if self.since else "",
            f"until {iso(self.until)}" if self.until else "",
            f"daily {self.daily} UTC" if self.daily else "",
        ]
        return " ".join(filter(None, parts)) or "at all times"


ALWAYS = Span()


def without(spans: Iterable[Span], removed: Iterable[Span]) -> list[Span]:
    """What is left of `spans`. None may have daily hours."""
    left = list(spans)
    for cut in removed:
        sides = [Span(until=cut.since)] * bool(cut.since) + [Span(cut.until)] * bool(cut.until)
        left = [part for span in left for side in sides if (part := span.common(side))]
    return left
