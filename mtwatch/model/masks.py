"""What people say of a record: masks, which leave a part of it out of estimates, and notes."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any, Self

from mtwatch.model.errors import ConfigError
from mtwatch.model.spans import Daily, Span
from mtwatch.model.timebase import iso

LONGEST_TEXT = 500


def one_line(name: str, text: str | None) -> str:
    """A reason or a note, fit for a terminal and for the header of a file."""
    line = " ".join((text or "").split())
    if not (0 < len(line) <= LONGEST_TEXT and line.isprintable()):
        raise ConfigError(f"{name} is needed, as plain text of up to {LONGEST_TEXT} characters")
    return line


@dataclass(frozen=True)
class Mask:
    """It holds where its span, its channels and its periods meet."""

    site: str
    span: Span
    reason: str
    channels: tuple[str, ...] = ()  # as they were recorded; none means all
    periods_s: tuple[float, float] | None = None
    number: int | None = None  # None unless it is stored

    def covers(self, period_s: float) -> bool:
        return self.periods_s is None or self.periods_s[0] <= period_s <= self.periods_s[1]

    def document(self) -> dict[str, Any]:
        """Plain JSON."""
        span = self.span
        return {
            "id": self.number,
            "site": self.site,
            "since": span.since and iso(span.since),
            "until": span.until and iso(span.until),
            "daily": span.daily and str(span.daily),
            "channels": list(self.channels),
            "periods": self.periods_s and list(self.periods_s),
            "reason": self.reason,
        }

    @classmethod
    def from_document(cls, document: dict[str, Any]) -> Self:
        since, until = (
            document[key] and datetime.fromisoformat(document[key]) for key in ("since", "until")
        )
        span = Span(since, until, document["daily"] and Daily.parse(document["daily"]))
        channels, periods_s = (
            tuple(document["channels"]),
            document["periods"] and tuple(document["periods"]),
        )
        return cls(document["site"], span, document["reason"], channels, periods_s, document["id"])

    def __str__(self) -> str:
        band = self.periods_s and "at periods of {:g} to {:g} s".format(*self.periods_s)
        parts = [self.site, ", ".join(self.channels), str(self.span), band]
        return f"{' '.join(filter(None, parts))}: {self.reason}"


@dataclass(frozen=True)
class Note:
    number: int
    site: str
    time: datetime
    text: str

    def document(self) -> dict[str, Any]:
        return {"id": self.number, "site": self.site, "time": self.time, "text": self.text}

    def __str__(self) -> str:
        return f"{iso(self.time)}: {self.text}"
