"""Dates that only a wrong clock gives."""

from fractions import Fraction

from mtwatch.model.errors import InputError
from mtwatch.model.timebase import describe_duration, iso, to_datetime

EARLIEST_S = 365 * 86400  # a clock that was never set counts from 1970
AHEAD_S = 900
_DAY_S = 86400
_PRINTABLE_S = (-6e10, 2.5e11)


def check_possible(start_s: Fraction | float, end_s: Fraction | float, now_s: float) -> None:
    if start_s < EARLIEST_S:
        raise InputError(f"{_dated(start_s)}, before 1971; the logger's clock is not set")
    if end_s > now_s + AHEAD_S:
        raise InputError(
            f"{_dated(end_s)}, {describe_duration(float(end_s) - now_s)} in the future; "
            "check the logger's clock and time zone, and this machine's"
        )


def check_follows(start_s: float, newest_s: float, now_s: float, backlog_days: float) -> None:
    """Samples lie near the newest of the array, or near the present."""
    apart_s = start_s - newest_s
    if min(abs(apart_s), now_s - start_s) > backlog_days * _DAY_S:
        side, way = ("after", "ahead") if apart_s > 0 else ("before", "back")
        raise InputError(
            f"{_dated(start_s)}, {describe_duration(abs(apart_s))} {side} the array's newest "
            f"sample; its clock has jumped {way}, or else raise longest_backlog_days"
        )


def _dated(time_s: Fraction | float) -> str:
    in_calendar = _PRINTABLE_S[0] < time_s < _PRINTABLE_S[1]
    return f"dated {iso(to_datetime(time_s))}" if in_calendar else "dated outside the calendar"
