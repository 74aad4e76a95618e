"""Time as an integer sample index from the Unix epoch, at a rational rate."""

import math
import re
import zlib
from datetime import UTC, datetime, timedelta
from fractions import Fraction

from mtwatch.model.errors import InputError, quoted

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
SLOWEST_RATE_HZ = Fraction(1, 3600)
FASTEST_RATE_HZ = Fraction(1_000_000)

_ISO_TIME = re.compile(
    r"(\d{4}-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d)?)(?:(?<=:\d\d:\d\d)[.,](\d{1,18}))?"
    r"(Z|[+-]\d\d(?::?\d\d)?)?",
    re.ASCII,
)
_RATE = re.compile(r"\d{1,9}(/[1-9]\d{0,8}|\.\d{1,18})?", re.ASCII)


def parse_rate(value: object) -> Fraction:
    """A sample rate in Hz from a number or from text such as "1/60".

    A rate under 1 Hz that is a whole number of seconds to five digits is taken as exactly that.
    """
    rate = Fraction(0)
    if isinstance(value, str):
        if _RATE.fullmatch(value.strip()):
            rate = Fraction(value)
    elif isinstance(value, bool):
        pass
    elif isinstance(value, int | Fraction) or (isinstance(value, float) and math.isfinite(value)):
        rate = Fraction(value)
    if 0 < rate < 1 and abs(rate * round(1 / rate) - 1) < 1e-5:
        rate = Fraction(1, round(1 / rate))
    if not SLOWEST_RATE_HZ <= rate <= FASTEST_RATE_HZ:
        raise InputError(
            f"{quoted(value)} is not a sample rate; give Hz from 1/3600 to 1000000, "
            'as a number or as a fraction such as "1/60"'
        )
    return rate.limit_denominator(1_000_000)


def parse_time(text: str) -> Fraction:
    """Exact seconds since the epoch, from ISO 8601. A time without a zone is UTC."""
    match = _ISO_TIME.fullmatch(text.strip().upper()) if len(text) < 80 else None
    try:
        if match is None:
            raise ValueError
        whole, digits, zone = match.groups()
        seconds = (datetime.fromisoformat(whole + (zone or "Z")) - EPOCH) // timedelta(seconds=1)
    except ValueError:
        raise InputError(
            f"{quoted(text)} is not a time; write it like 2024-03-01T00:00:00Z"
        ) from None
    return seconds + (Fraction(int(digits), 10 ** len(digits)) if digits else Fraction(0))


def to_datetime(time_s: Fraction | float) -> datetime:
    """UTC, to the nearest microsecond."""
    return EPOCH + timedelta(microseconds=round(time_s * 1_000_000))


def to_seconds(moment: datetime) -> Fraction:
    return Fraction((moment - EPOCH) // timedelta(microseconds=1), 1_000_000)


def iso(moment: datetime) -> str:
    return moment.astimezone(UTC).isoformat().replace("+00:00", "Z")


def iso_exact(time_s: Fraction) -> str:
    """ISO 8601 to the nanosecond, which names a sample at any supported rate."""
    seconds, nanoseconds = divmod(round(time_s * 10**9), 10**9)
    decimals = f".{nanoseconds:09d}".rstrip("0") if nanoseconds else ""
    return iso(to_datetime(seconds)).replace("Z", decimals + "Z")


def describe_duration(seconds: float) -> str:
    """A rough length of time for people, such as "3 h"."""
    for unit, size in (("d", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 1.5 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{seconds:.2g} s" if seconds < 10 else f"{seconds:.0f} s"


def describe_rate(rate_hz: Fraction) -> str:
    """Such as "128 Hz" or "1/60 Hz"."""
    return f"{rate_hz} Hz" if rate_hz.numerator == 1 else f"{float(rate_hz):.10g} Hz"


def phase_of(name: str) -> float:
    """A fixed share from 0 to 1, with which the chores of many sites are spread over a period."""
    return zlib.crc32(name.encode()) / 2**32
