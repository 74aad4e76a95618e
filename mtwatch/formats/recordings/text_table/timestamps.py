"""Dates and times as people and programs write them in tables."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import date, timedelta
from decimal import Decimal
from itertools import pairwise
from typing import get_args

from mtwatch.config.sources import DateOrder
from mtwatch.formats.leap_seconds import may_follow_leap
from mtwatch.formats.time_grid import NANOSECONDS
from mtwatch.model.errors import InputError, quoted

_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_ZONE = r"(?:Z|UTC?|GMT)?(?:([+-])(\d\d?)(?::?(\d\d))?)?"
_STAMP = re.compile(
    r"(?:[A-Z]{3,9},? +(?=\d\d? [A-Z]|[A-Z]))?"  # a weekday
    r"(?P<day>\d{4}[-/. ]\d\d?[-/. ]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)|\d{4}[- ]\d{3}|\d{8}"
    r"|\d\d?[-/. ]+[A-Z]{3,9}[-/., ]+(?:\d{4}|\d\d)|[A-Z]{3,9}\.? \d\d?,? \d{4})"
    r"(?:(?:[T_, -]+|(?<=\d{8}))"
    r"(?:(?P<hour>\d\d?)[:. -](?P<minute>\d\d?)(?:[:. -](?P<second>\d\d?))?"
    r"|(?P<packed>\d{6}|\d{4}))(?:[.,](?P<decimals>\d{1,18}))?"
    r" ?(?P<half>[AP]M)? ?(?P<zone>[-+ZUG].*)?)?",
    re.ASCII,
)
_EPOCH_TIME = re.compile(r"\d{1,19}(?:[.,]\d{0,18})?(?:E\+?\d\d?)?", re.ASCII)
_PACKED_TIME = re.compile(r"(?:19|20)\d\d[01]\d[0-3]\d[0-2]\d[0-5]\d(?:[0-6]\d(?:\.\d+)?)?", re.A)
SHORT_DATE = re.compile(r"(?<![\d/.:-])(\d\d?)([-/])(\d\d?)\2(\d{4}|\d\d)(?![\d/-])", re.ASCII)
_MOST_REMEMBERED = 100_000
_FIRST_DAY = date(1970, 1, 1)
# The stamp of a row that has no place in Unix time. It lies before all that are allowed.
IN_LEAP_SECOND = -9 * 10**18


class AmbiguousDate(InputError):
    """Day, month and year could come in more than one order."""


def zone_offset_s(text: str) -> int | None:
    """Seconds east of UTC that text such as "Z", "+09:30" or "UTC-5" stands for."""
    match = re.fullmatch(_ZONE, text.upper().replace(" ", ""), re.ASCII)
    if not text or match is None:
        return None
    sign, hours, minutes = match.groups()
    if int(hours or 0) > 14 or int(minutes or 0) > 59:
        return None
    return (-1 if sign == "-" else 1) * (int(hours or 0) * 3600 + int(minutes or 0) * 60)


def looks_like_time(text: str) -> bool:
    text = text.strip().upper()
    return bool(_STAMP.fullmatch(text) or re.fullmatch(r"\d{9,19}([.,]\d*)?", text))


def _year(digits: str) -> int:
    return int(digits) + (0 if len(digits) == 4 else 2000 if int(digits) < 70 else 1900)


def _ordered_date(one: str, other: str, last: str, order: DateOrder) -> date:
    parts = dict(zip(order, (one, other, last), strict=True))
    if len(parts["y"]) not in (2, 4):
        raise ValueError
    return date(_year(parts["y"]), int(parts["m"]), int(parts["d"]))


def settle_order(dates: Iterable[tuple[str, str, str]]) -> DateOrder | None:
    """The only order in which all are dates, or else in which they are consecutive days."""
    distinct = list(dict.fromkeys(dates))
    readings: dict[DateOrder, tuple[date, ...]] = {}
    for order in get_args(DateOrder):
        with suppress(ValueError):
            readings[order] = tuple(sorted(_ordered_date(*parts, order) for parts in distinct))
    if len(set(readings.values())) > 1:
        readings = {
            order: days
            for order, days in readings.items()
            if len(days) > 1 and all((b - a).days == 1 for a, b in pairwise(days))
        }
    return next(iter(readings)) if distinct and len(set(readings.values())) == 1 else None


class Clock:
    """Reads stamps. `offset_s` is for those without a zone; None if it is known not to be UTC."""

    def __init__(
        self, order: DateOrder | None = None, offset_s: int | None = 0, day_of_year: bool = False
    ) -> None:
        self.order, self.offset_s, self._day_of_year = order, offset_s, day_of_year
        self._days: dict[str, int] = {}
        self._zones: dict[str, int | None] = {}
        # Most stamps differ from the last only in their seconds, whose spellings recur.
        self._minute: tuple[str, str, int] | None = None  # the text before and after, and its time
        self._seconds_ns: dict[str, int] = {}

    def nanoseconds(self, text: str) -> int:
        text = text.strip().upper()
        if self._minute:
            before, after, minute_ns = self._minute
            if text.startswith(before) and text.endswith(after):
                seconds_ns = self._seconds_ns.get(text[len(before) : len(text) - len(after)])
                if seconds_ns is not None:
                    return minute_ns + seconds_ns
        try:
            if len(text) > 64:
                raise ValueError
            if _EPOCH_TIME.fullmatch(text) and not _PACKED_TIME.fullmatch(text):
                stamp_ns = _from_epoch(text)
            else:
                stamp_ns = self._from_calendar(text)
        except (ValueError, OverflowError):
            raise InputError(
                f"{quoted(text)} is not a date and time; write it like 2024-03-01T00:00:00Z"
            ) from None
        if abs(stamp_ns) > 8e18 and stamp_ns != IN_LEAP_SECOND:
            self._minute = None
            raise InputError(f"{quoted(text)} lies centuries away; correct or remove that row")
        return stamp_ns

    def _from_calendar(self, text: str) -> int:
        padded = re.sub(r"(?<=^\d{4} )\d\d?\b", _three_digits, text) if self._day_of_year else text
        match = _STAMP.fullmatch(padded)
        if match is None:
            raise ValueError
        day, hour, minute, second, packed, decimals, half, zone = match.groups()
        if packed:
            hour, minute, second = packed[:2], packed[2:4], packed[4:]
        hours, minutes, seconds = int(hour or 0), int(minute or 0), int(second or 0)
        if half:
            if not 1 <= hours <= 12:
                raise ValueError
            hours = hours % 12 + 12 * (half == "PM")
        # 24:00 is midnight, and a second of 60 that is no leap second comes of rounding.
        clock_s = hours * 3600 + minutes * 60 + seconds
        if minutes > 59 or seconds > 60 or clock_s > 86400 or (decimals and not second):
            raise ValueError
        if day not in self._days:
            self._days[day] = (self._date(day) - _FIRST_DAY).days * 86400
        minute_ns = (self._days[day] + clock_s - seconds - self._offset_s(zone)) * NANOSECONDS
        seconds_ns = seconds * NANOSECONDS + (int(decimals[:9].ljust(9, "0")) if decimals else 0)
        if seconds == 60:
            is_leap = may_follow_leap(minute_ns // NANOSECONDS + 60)
            return IN_LEAP_SECOND if is_leap else minute_ns + seconds_ns
        if match["second"] and padded == text and len(self._seconds_ns) < _MOST_REMEMBERED:
            start, stop = match.start("second"), match.end("decimals" if decimals else "second")
            self._minute = text[:start], text[stop:], minute_ns
            self._seconds_ns[text[start:stop]] = seconds_ns
        return minute_ns + seconds_ns

    def _offset_s(self, zone: str | None) -> int:
        if zone is None:
            if self.offset_s is None:
                raise InputError(
                    "the file says that times are not UTC, but gives no offset; write it like "
                    "'time (UTC+2)', or set utc_offset_h in the site's source"
                )
            return self.offset_s
        if zone not in self._zones:
            self._zones[zone] = zone_offset_s(zone)
        if (offset_s := self._zones[zone]) is None:
            raise ValueError
        return offset_s

    def _date(self, text: str) -> date:
        parts = re.findall(r"\d+|[A-Z]+", text)
        if len(parts) == 1:
            return date(int(text[:4]), int(text[4:6]), int(text[6:]))
        if len(parts) == 2:
            day = date(int(parts[0]), 1, 1) + timedelta(int(parts[1]) - 1)
            if day.year != int(parts[0]):
                raise ValueError
            return day
        one, other, last = parts
        if one.isalpha() or other.isalpha():
            month, number = (one, other) if one.isalpha() else (other, one)
            return date(_year(last), _MONTHS.index(month[:3]) + 1, int(number))
        if len(one) == 4:
            return date(int(one), int(other), int(last))
        # Where dates are written with dots, the day comes first.
        order = self.order or ("dmy" if "." in text else None)
        if order is None:
            raise AmbiguousDate(
                f"the order of day, month and year in {quoted(text)} is ambiguous; give "
                "--date-order dmy, mdy or ymd, or set date_order in the site's source"
            )
        return _ordered_date(one, other, last, order)


def _three_digits(day: re.Match[str]) -> str:
    return day[0].zfill(3)


def _from_epoch(text: str) -> int:
    """Seconds to nanoseconds since 1970: from 1973 on, the size of the number tells which."""
    whole, _, decimals = text.replace(",", ".").partition(".")
    if len(whole) == 10 and whole[0] != "0" and "E" not in text:  # the usual case, and quicker
        return int(whole + decimals[:9].ljust(9, "0"))
    number = Decimal(text.replace(",", "."))
    if number < 10**8:
        raise InputError(
            f"the time {quoted(text)} is a count from an unknown origin, such as a spreadsheet's "
            "day number; write dates and times, or seconds since 1970"
        )
    scale = next((10**power for power in (9, 6, 3) if number * 10**power < 10**20), 1)
    return int(number * scale)
