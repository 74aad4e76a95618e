"""What the headings of a text table say: which columns are the time, and what the others hold."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from typing import get_args

from mtwatch.config.sources import DateOrder
from mtwatch.config.units import known_unit
from mtwatch.formats.geomagnetic import element_channel
from mtwatch.formats.recordings.text_table.timestamps import zone_offset_s
from mtwatch.formats.series import Column, plain_channel, seed_channel
from mtwatch.formats.units import stated_unit

_WHOLE_TIME = re.compile(
    r"(utc|gmt|gps|iso|local|sample)?(datetime|timestamp|time|t|ts|zeit|uhrzeit|heure|hora)"
    r"((utc|gmt)\d*|iso|iso8601|local|[mun]?s)?|(date)?time[a-z]{1,3}t|utc|(unix|epoch|posix)[a-z]*"
)
_DATE = re.compile(r"(utc|local)?(date|datum|fecha)(utc|local)?")
_YEAR, _MONTH, _DAY = ("year", "yyyy", "yr"), ("month", "mon", "mo", "mm"), ("day", "dd", "dy")
_DAY_OF_YEAR = ("doy", "dayofyear", "jday", "julianday", *_DAY)
_CLOCK = (
    ("hour", "hh", "hr", "h"),
    ("minute", "min", "mi", "mn", "mm"),
    ("second", "sec", "ss", "s"),
)
_ZONE = ("timezone", "tz", "utcoffset")
_FRACTIONS = {"ms": 3, "msec": 3, "millisecond": 3, "us": 6, "usec": 6, "microsecond": 6}
_STATION = re.compile(
    r"(mt)?(site|station|stn|sta|estacion|estación|standort|sitio)(id|name|code|no|nr|num|number)?"
)
_HOUSEKEEPING = re.compile(
    r"bat|volt|temp|gps|sat|lat|lon|alt|elev|humid|press|curr|power|solar|disk|free|mem|cpu|rssi"
    r"|drift|lock|fix|status|uptime|tilt|level|message|event"
)
_OFFSET = re.compile(r"(?:(?:utc?|gmt) ?|[(\[] ?|^)[+-]\d\d?(?::?\d\d)?(?![\d.,])")
_NOT_UTC = re.compile(
    r"local|\b(lt|[a-z]{1,3}[sd]t|[cew]et|mes?z|msk|hkt|sgt|brt|[ew]at|cat|(utc|gmt) ?[+-]\d+"
    r"|(africa|america|asia|atlantic|australia|europe|pacific|us|canada)/\w+)\b"
)
_NAME_AND_NOTE = re.compile(r"(.*?)\s*(?:[(\[{]\s*(.*?)\s*[)\]}])?", re.DOTALL)
_NAME_AND_UNIT = re.compile(r"(.+?)(?:\s+in\s+|\s*[_/,\s]\s*)(.+)")
_LIKENESSES = {
    r"e[ _]?([\dne]|ns|ew|north|east)|[a-z]q\d": ("ex", "ey"),
    r"[hb][ _]?[\dne]|([hb][ _]?)?(north|east)|[hdxy]|[a-z]f\d": ("hx", "hy"),
    r"[hb][ _]?(down|vertical|v)": ("hz",),
}


def _name_and_note(heading: str) -> tuple[str, str]:
    match = _NAME_AND_NOTE.fullmatch(unicodedata.normalize("NFKC", heading[:200]).strip("'"))
    assert match is not None
    return match[1], match[2] or ""


def word_of(heading: str) -> str:
    """In small letters, without its note in brackets and without punctuation."""
    return re.sub(r"[\W_]", "", _name_and_note(heading)[0].lower())


def _find_in_turn(words: list[str], kinds: Sequence[Sequence[str]]) -> list[int]:
    """A place for each kind of name, as far as they are found."""
    places: list[int] = []
    for names in kinds:
        free = [i for i, word in enumerate(words) if word in names and i not in places]
        if not free:
            break
        places.append(free[0])
    return places


def _doubt_as_time(word: str, heading: str) -> tuple[bool, ...]:
    """Of several times, UTC is the best. T may be degrees, and plain seconds may be elapsed."""
    is_seconds = heading.endswith(("(s)", "[s]", "_s"))
    return word in ("t", "ts"), is_seconds, stated_offset_s(heading) != 0, not says_utc(heading)


def says_utc(text: str) -> bool:
    return re.search(r"(?<![a-z])(utc|gmt)", text.lower()) is not None


def stated_order(remark: str) -> DateOrder | None:
    """From a pattern such as dd/mm/yyyy."""
    match = re.search(r"\b(d|m|y)\1[-/.](d|m)\2[-/.](d|y)\3", remark.lower())
    return next((o for o in get_args(DateOrder) if match and o == "".join(match.groups())), None)


def find_time(headings: list[str]) -> tuple[list[int], bool]:
    """The places that spell the time, from the year down, and whether days are of the year."""
    words = [word_of(heading) for heading in headings]
    times = [i for i, word in enumerate(words) if _WHOLE_TIME.fullmatch(word)]
    times.sort(key=lambda i: _doubt_as_time(words[i], headings[i].lower()))
    dates = [i for i, word in enumerate(words) if _DATE.fullmatch(word)]
    for day in ((_YEAR, _MONTH, _DAY), (_YEAR, _DAY_OF_YEAR)):
        places = _find_in_turn(words, (*day, *_CLOCK))
        if len(places) >= len(day) + 2:
            return places, len(day) == 2
        if len(places) >= len(day) and not dates:
            return places[: len(day)] + times[:1], len(day) == 2
    clock = _find_in_turn(words, _CLOCK)
    return dates[:1] + (clock if dates and len(clock) == len(_CLOCK) else times[:1]), False


def find_place(words: list[str], names: Sequence[str]) -> int | None:
    return next((place for place, word in enumerate(words) if word in names), None)


def find_zone(words: list[str]) -> int | None:
    return find_place(words, _ZONE)


def find_fraction(words: list[str]) -> tuple[int, int] | None:
    """The place of a column of milliseconds or microseconds, and its number of digits."""
    place = find_place(words, list(_FRACTIONS))
    return None if place is None else (place, _FRACTIONS[words[place]])


def stated_offset_s(remark: str) -> int | None:
    """Seconds east of UTC; None if the remark speaks of another zone, but gives no offset."""
    text = remark.lower().replace("_", " ")
    if match := _OFFSET.search(text):
        return zone_offset_s(match[0].lstrip("(["))
    return None if _NOT_UTC.search(text) else 0


def titled_offset_s(zone: str) -> int | None:
    """As `stated_offset_s`, of text that is known to name a zone."""
    is_utc = re.match(r"(utc?|gmt|z|gps|universal|coordinated|0+)\b|\W*$", zone.lower())
    return stated_offset_s(zone) if is_utc or _OFFSET.search(zone.lower()) else None


def _with_slash(unit: str) -> str:
    """mV/km from mV km-1, mV_km or mVkm."""
    match = re.fullmatch(r"(\w?V)[ _.]?(k?m)(?:\^?[-\u2212]1)?", unit, re.IGNORECASE)
    return f"{match[1]}/{match[2]}" if match else unit


def is_row_of_units(cells: list[str]) -> bool:
    return any(known_unit(_with_slash(cell.strip("()[]"))) for cell in cells)


def names_station(word: str) -> bool:
    return _STATION.fullmatch(word) is not None


def is_housekeeping(columns: Sequence[Column]) -> bool:
    """For a table that has no column known as a channel."""
    others = [column for column in columns if not _HOUSEKEEPING.search(column.name.lower())]
    return len(others) < 2 or 2 * len(others) <= len(columns)


def _column(heading: str, unit_below: str) -> Column:
    name, note = _name_and_note(heading)
    if not note and (match := _NAME_AND_UNIT.fullmatch(name)) and known_unit(_with_slash(match[2])):
        name, note = match.groups()
    channel = plain_channel(name) or seed_channel(name)
    return Column(name, channel, heading, unit=stated_unit(_with_slash(note or unit_below)))


def columns_of(headings: list[str], units: list[str]) -> tuple[Column, ...]:
    """A name that is only like a field's is doubtful, unless another column is that field."""
    columns = [_column(heading, unit) for heading, unit in zip(headings, units, strict=True)]
    if not any((column.channel or "").startswith("h") for column in columns):
        elements = dict.fromkeys(column.name.upper() for column in columns)
        for index, column in enumerate(columns):
            letter = column.name.upper()
            if letter in ("X", "Y", "Z") or (
                letter in ("H", "E") and elements.keys() >= {"H", "E"}
            ):
                columns[index] = replace(column, channel=element_channel(letter, elements))
    channels = {column.channel for column in columns}
    return tuple(
        column if column.channel else replace(column, doubtful=not _likeness(column) <= channels)
        for column in columns
    )


def _likeness(column: Column) -> set[str | None]:
    """The channels that a column of no known name may be meant as."""
    name = column.name.lower()
    if match := re.search(r"(?<![a-z])([hb][xyz]|e[xy])(?![a-z])", name):
        return {plain_channel(match[1])}
    return next(
        (set(like) for sign, like in _LIKENESSES.items() if re.fullmatch(sign, name)), set()
    )
