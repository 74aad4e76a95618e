"""The parameters that several routes take."""

from datetime import datetime
from typing import Annotated

from fastapi import Depends, Query

from mtwatch.model.errors import InputError, quoted
from mtwatch.model.spans import Daily, Span
from mtwatch.model.timebase import parse_time, to_datetime

Interval = Annotated[int, Query(ge=0, le=10**9, description="Seconds; 0 is the best estimate.")]
Time = Annotated[str | None, Query(description="ISO 8601; by default the newest.")]
Positive = Annotated[float, Query(gt=0, le=1e12)]
PositiveIfAny = Annotated[float | None, Query(gt=0, le=1e12)]


def moment(name: str, text: str | None) -> datetime | None:
    try:
        return (
            None if text is None else to_datetime(parse_time(text + "T00:00" * (len(text) == 10)))
        )
    except (InputError, OverflowError):
        raise InputError(
            f"{name}: {quoted(text)} is not a time; write it like 2024-03-01T06:00:00Z"
        ) from None


def read_span(
    since: Annotated[str | None, Query(description="ISO 8601; estimate afresh from then.")] = None,
    until: Annotated[str | None, Query(description="ISO 8601; estimate afresh up to then.")] = None,
    daily: Annotated[str | None, Query(description="UTC hours, as in 22:00-04:00.")] = None,
) -> Span:
    span = Span(
        moment("since", since),
        moment("until", until),
        None if daily is None else Daily.parse(daily),
    )
    if span.start >= span.end:
        raise InputError("since must be before until")
    return span


SpanQuery = Annotated[Span, Depends(read_span)]
