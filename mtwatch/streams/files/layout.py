"""Working out from the top of a text table where its columns are and what they hold."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from mtwatch.config.sources import Source
from mtwatch.errors import InputError, quoted
from mtwatch.streams.codecs.series import Column, plain_channel, seed_channel
from mtwatch.streams.codecs.units import known_unit, stated_unit
from mtwatch.streams.files.stamps import looks_like_time, zone_offset_s

BLANKS = " "
COMMENT_MARKS = ("#", "%", "//", "!")
MOST_COLUMNS = 256
MOST_TITLE_LINES = 500

_DELIMITERS = (",", ";", "\t", "|", BLANKS)
_WHOLE_TIME = re.compile(
    r"(utc|gmt|gps|iso|local|sample)?(datetime|timestamp|time|t|ts|zeit|uhrzeit|heure|hora)"
    r"(?P<note>utc|gmt|iso|iso8601|local|[mun]?s)?|utc|(unix|epoch|posix)[a-z]*"
)
_DATE = re.compile(r"(utc|local)?(date|datum|fecha)(utc|local)?")
_CALENDAR = (
    ("year", "yyyy", "yr"),
    ("month", "mon", "mo", "mm"),
    ("day", "dd", "dy", "doy"),
    ("hour", "hh", "hr", "h"),
    ("minute", "min", "mi", "mn", "mm"),
    ("second", "sec", "ss", "s"),
)
_FRACTIONS = {"ms": 3, "msec": 3, "millisecond": 3, "us": 6, "usec": 6, "microsecond": 6}
_NOT_UTC = re.compile(r"local|lt|[a-z]{1,3}[sd]t|[cew]et|mes?z|jst|msk|(utc|gmt) ?[+-].*")
_NAME_AND_NOTE = re.compile(r"(.*?)\s*(?:[(\[{]\s*(.*?)\s*[)\]}])?", re.DOTALL)
_NAME_AND_UNIT = re.compile(r"(.+?)(?:\s+in\s+|\s*[_/,\s]\s*)(.+)")
_STATED_SITE = re.compile(
    r"\W*(?:site|station)(?: ?(?:name|id|code))?\s*[:=]\s*\"?([\w-]+)\W*", re.I
)
_AXES = {"x": "hx", "y": "hy", "z": "hz"}


@dataclass(frozen=True)
class Layout:
    """Rows have `width` cells and begin after `skip_lines`. Cells at `time_places`, joined by
    blanks, are the time; those at `places` are the `columns`. `fraction` is the place and number
    of digits of a column of milliseconds or microseconds.
    """

    delimiter: str
    width: int
    skip_lines: int
    time_places: tuple[int, ...]
    columns: tuple[Column, ...]
    places: tuple[int, ...]
    heading: str = ""
    decimal_mark: str = "."
    offset_s: int | None = 0
    fraction: tuple[int, int] | None = None
    station: str | None = None
    station_place: int | None = None


def split_cells(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        return line.split() if delimiter == BLANKS else [c.strip() for c in line.split(delimiter)]
    try:
        cells = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


def is_filler(line: str) -> bool:
    """A blank row, a rule or a comment."""
    return not line.strip(' \t,;|"-=\0\x1a') or line.lstrip(' "').startswith(COMMENT_MARKS)


def _headings(line: str, delimiter: str) -> list[str]:
    line = line.lstrip("#%!/ ")
    if delimiter == BLANKS and '"' not in line:  # a unit in brackets belongs to the name before it
        return re.findall(r"[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?", line)
    return split_cells(line, delimiter)


def _name_and_note(heading: str) -> tuple[str, str]:
    match = _NAME_AND_NOTE.fullmatch(heading[:200].strip("'"))
    return (match[1], match[2] or "") if match else (heading, "")


def _word(heading: str) -> str:
    return re.sub(r"[\W_]", "", _name_and_note(heading)[0].lower())


def _column(heading: str, unit_below: str) -> Column:
    name, note = _name_and_note(heading)
    if not note and (match := _NAME_AND_UNIT.fullmatch(name)) and known_unit(match[2]):
        name, note = match.groups()
    channel = plain_channel(name) or seed_channel(name)
    return Column(name, channel, heading, unit=stated_unit(note or unit_below))


def _time_places(words: list[str]) -> list[int]:
    calendar: list[int] = []
    for names in _CALENDAR:
        free = [i for i, word in enumerate(words) if word in names and i not in calendar]
        if free and not (words[free[0]] == "doy" and len(calendar) == 2):
            calendar.append(free[0])
        elif names[0] == "day" and (days := [i for i in free if words[i] != "doy"]):
            calendar.append(days[0])
        elif names[0] == "year":
            break
    dates = [i for i, word in enumerate(words) if _DATE.fullmatch(word)]
    times = [i for i, word in enumerate(words) if _WHOLE_TIME.fullmatch(word)]
    times.sort(key=lambda i: (words[i] in ("t", "ts"), "local" in words[i]))  # T may be degrees
    if len(calendar) >= 4:
        return calendar
    return (dates[:1] or calendar) + times[:1]


def _offset_s(headings: Sequence[str]) -> int | None:
    for heading in headings:
        note = _name_and_note(heading)[1].lower()
        if (offset_s := zone_offset_s(note)) is not None:
            return offset_s
        if _NOT_UTC.fullmatch(note) or "local" in heading.lower():
            return None
    return 0


def _fit(lines: list[str], number: int, heading: str, delimiter: str) -> Layout | None:
    """The layout, if `heading` names the columns of the rows from line `number` on."""
    headings = _headings(heading, delimiter)
    if not 2 <= len(headings) <= MOST_COLUMNS or any(map(looks_like_time, headings)):
        return None
    words = [_word(cell) for cell in headings]
    time_places = _time_places(words)
    named_time = bool(time_places)
    time_places = time_places or [0]
    units = [""] * len(headings)
    cells: list[str] = []
    for below, line in enumerate(lines[number : number + 50], number):
        if is_filler(line):
            continue
        cells = split_cells(line, delimiter)
        if len(cells) > time_places[0] and re.search(r"\d", cells[time_places[0]]):
            number = below
            break
        if not any(known_unit(cell.strip("()[]")) for cell in cells) and not any(units):
            return None
        if not any(units):
            units = ([""] * len(headings) + [cell.strip("()[]") for cell in cells])[
                -len(headings) :
            ]
        number, cells = below + 1, []
    if not named_time and not (cells and looks_like_time(cells[0])):
        return None
    offset_s = _offset_s(
        [f"{headings[i]} ({units[i]})" if units[i] else headings[i] for i in time_places]
    )
    last = max(time_places)
    if delimiter == BLANKS and len(cells) > len(headings) and ":" in cells[last + 1]:
        extra = len(cells) - len(headings)  # one heading stands over a date and a time
        for listed in (headings, words, units):
            listed[last + 1 : last + 1] = [""] * extra
        time_places += range(last + 1, last + 1 + extra)
    if len(time_places) == 2 and len(cells) > last:
        # Beside a date, a column may hold the whole stamp; or the date may be whole by itself.
        whole = [i for i in time_places if looks_like_time(cells[i]) and len(cells[i]) > 10]
        time_places = [i for i in whole if ":" in cells[i] or i == time_places[1]][
            :1
        ] or time_places
    return _assemble(
        headings, words, units, time_places, cells, delimiter, number, heading, offset_s
    )


def _assemble(
    headings: list[str],
    words: list[str],
    units: list[str],
    time_places: list[int],
    cells: list[str],
    delimiter: str,
    skip_lines: int,
    heading: str,
    offset_s: int | None,
) -> Layout:
    fraction = next(((i, _FRACTIONS[w]) for i, w in enumerate(words) if w in _FRACTIONS), None)
    station_place = next((i for i, w in enumerate(words) if w in ("site", "station")), None)
    taken = {*time_places, station_place, fraction[0] if fraction else None}
    places = tuple(i for i, word in enumerate(words) if word and i not in taken)
    columns = [_column(headings[i], units[i]) for i in places]
    channels = {column.channel for column in columns}
    for index, column in enumerate(columns):
        name = column.name.lower()
        if name in _AXES and not channels & {"hx", "hy", "hz"}:
            columns[index] = replace(column, channel=_AXES[name])
        elif re.fullmatch(r"e_?[\dne]|e_?(ns|ew|north|east)", name):
            columns[index] = replace(column, doubtful=not channels >= {"ex", "ey"})
        elif re.fullmatch(r"[hb]_?([\dne]|north|east)", name):
            columns[index] = replace(column, doubtful=not channels >= {"hx", "hy"})
        elif column.channel is None and (match := re.match(r"([hbe][xyz])[\W_\d]", name)):
            columns[index] = replace(column, doubtful=plain_channel(match[1]) not in channels)
    return Layout(
        delimiter,
        len(headings),
        skip_lines,
        tuple(time_places),
        tuple(columns),
        places,
        heading.strip(),
        offset_s=offset_s,
        fraction=fraction,
        station_place=station_place,
    )


def _candidates(lines: list[str], source: Source) -> Iterator[Layout]:
    for number, line in enumerate(lines[:MOST_TITLE_LINES]):
        is_data = not is_filler(line) and re.match(r'[\s"]*\d', line) is not None
        if source.header is not None:
            if not is_data:
                continue
            names = ",".join(re.split(r"\s*,\s*", source.header))
            fits = [_fit(lines, number, _respell(names, d), d) for d in _DELIMITERS]
            fits = [f for f in fits if f and len(split_cells(line, f.delimiter)) >= f.width]
        else:
            fits = [_fit(lines, number + 1, line, d) for d in _DELIMITERS if len(line) < 8192]
        yield from sorted(filter(None, fits), key=_channel_count, reverse=True)[:1]


def _respell(names: str, delimiter: str) -> str:
    return delimiter.join(f'"{name}"' for name in names.split(","))


def _channel_count(layout: Layout) -> int:
    return sum(column.channel is not None for column in layout.columns)


def find_layout(lines: list[str], source: Source) -> Layout:
    """The heading is the line nearest above the rows that names a time and the most channels."""
    best: Layout | None = None
    for layout in _candidates(lines, source):
        if best is not None and layout.skip_lines > best.skip_lines and _channel_count(best):
            break
        if best is None or _channel_count(layout) >= _channel_count(best):
            best = layout
        if source.header is not None:
            break
    if best is None or not best.columns:
        first = next((line for line in lines if not is_filler(line)), "")
        raise InputError(
            f"no line names a time column and channels (it begins {quoted(first)}); add a heading "
            "such as time,hx,hy,hz,ex,ey, or give it as header in the site's source"
        )
    stated = (_STATED_SITE.fullmatch(line[:200]) for line in lines[: best.skip_lines])
    station = next((match[1] for match in stated if match), None)
    if source.utc_offset_h is not None:
        best = replace(best, offset_s=round(source.utc_offset_h * 3600))
    return replace(best, station=station)
