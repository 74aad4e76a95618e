"""Leap seconds, which have no place on a grid counted from 1970: their samples are left out.

"GPS time" is here the count of all seconds, which equals Unix time at the start of 1980.
"""

import math
from bisect import bisect_right
from collections.abc import Iterator
from datetime import UTC, datetime
from fractions import Fraction

# IERS Bulletin C: the years and months that began after a leap second, since GPS time began.
_MONTHS = (
    (1981, 7), (1982, 7), (1983, 7), (1985, 7), (1988, 1), (1990, 1), (1991, 1), (1992, 7),
    (1993, 7), (1994, 7), (1996, 1), (1997, 7), (1999, 1), (2006, 1), (2009, 1), (2012, 7),
    (2015, 7), (2017, 1),
)  # fmt: skip
MIDNIGHTS_S = tuple(int(datetime(*month, 1, tzinfo=UTC).timestamp()) for month in _MONTHS)
_GPS_STARTS_S = tuple(midnight_s + earlier for earlier, midnight_s in enumerate(MIDNIGHTS_S))


def gps_time_s(utc_s: Fraction) -> Fraction:
    return utc_s + bisect_right(MIDNIGHTS_S, utc_s)


def may_follow_leap(utc_s: int) -> bool:
    """Whether January or July begins then, so that a leap second not yet listed counts too."""
    if utc_s % 86400 or not 0 < utc_s < 8e9:
        return False
    day = datetime.fromtimestamp(utc_s, UTC)
    return (day.month, day.day) in ((1, 1), (7, 1))


def between_leaps(
    start_gps_s: Fraction, rate_hz: Fraction, first: int, stop: int
) -> Iterator[tuple[int, int, Fraction]]:
    """Parts of the samples `first` to `stop` of an even run, with the UTC of its sample 0 that
    puts each part at its right time.
    """
    while first < stop:
        passed = bisect_right(_GPS_STARTS_S, start_gps_s + first / rate_hz)
        if passed:
            first = max(first, math.ceil((_GPS_STARTS_S[passed - 1] + 1 - start_gps_s) * rate_hz))
        end = stop
        if passed < len(_GPS_STARTS_S):
            end = min(stop, math.ceil((_GPS_STARTS_S[passed] - start_gps_s) * rate_hz))
        if first < end:
            yield first, end, start_gps_s - passed
        first = max(first, end)
