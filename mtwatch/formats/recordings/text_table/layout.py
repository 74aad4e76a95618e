"""Working out from the top of a text table where its rows begin and where its columns are."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

from mtwatch.config.sources import DateOrder, Source
from mtwatch.config.units import known_unit
from mtwatch.formats.recordings.text_table import headings
from mtwatch.formats.recordings.text_table.timestamps import looks_like_time
from mtwatch.formats.series import Column, plain_channel

BLANKS = " "
COMMENT_MARKS = ("#", "%", "//", "!", "```")
MOST_COLUMNS = 256
MOST_TITLE_LINES = 500

_DELIMITERS = (",", ";", "\t", "|", BLANKS)
_LONGEST_HEADING = 8192
STATED_SITE = re.compile(
    r"\W*(?:site|station)(?:[ _]?(?:name|id|code))?\s*[:=]\s*\"?([\w-]+)\W*", re.I
)
_STATED_ZONE = re.compile(
    r"\W*(?:time[ _]?zone|tz|utc[ _]offset)\b[^\w+-]*(.*)"
    r"|.*\btime(?:s|stamps) (?:are )?(?:in )?((?:utc|gmt|local).*)|.*\b(local time)\b.*",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Layout:
    """Rows have `width` cells and begin after `skip_lines`. Cells at `time_places`, joined by
    blanks, are the time; those at `places` are the `columns`. `fraction` is the place and number
    of digits of a column of milliseconds or microseconds. `offset_s` is as a Clock takes it.
    """

    delimiter: str
    width: int
    skip_lines: int
    time_places: tuple[int, ...]
    columns: tuple[Column, ...]
    places: tuple[int, ...]
    heading: str = ""
    offset_s: int | None = 0
    date_order: DateOrder | None = None
    has_day_of_year: bool = False
    fraction: tuple[int, int] | None = None
    station: str | None = None
    station_place: int | None = None

    @property
    def channel_count(self) -> int:
        return sum(column.channel is not None for column in self.columns)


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


def split_heading(line: str, delimiter: str) -> list[str]:
    line = line.lstrip("#%!/ ")
    if delimiter == BLANKS and '"' not in line:  # a unit in brackets belongs to the name before it
        return re.findall(r"[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?", line)
    return split_cells(line, delimiter)


def _first_row(
    lines: list[str], number: int, delimiter: str, time_place: int
) -> tuple[int, list[str], list[str]]:
    """From line `number` on: where the rows begin, the first of them, and any units above it."""
    units: list[str] = []
    for line in lines[number : number + 50]:
        if not is_filler(line):
            cells = split_cells(line, delimiter)
            bare = [cell.strip("()[]") for cell in cells]
            time = "".join(cells[time_place : time_place + 1])
            if time[:1].isdigit() or looks_like_time(time):
                return number, cells, units
            if not units and any(map(known_unit, bare)):
                units = bare
            elif not units or re.search(r"\d", line):  # some loggers add a row of other notes
                return number, cells, units
        number += 1
    return number, [], units


def _whole_stamp(time_places: list[int], cells: list[str]) -> list[int]:
    """Beside a date, a column may hold the whole stamp; or the date may be whole by itself."""
    for place in time_places if len(time_places) == 2 and len(cells) > max(time_places) else ():
        cell = cells[place]
        if looks_like_time(cell) and (":" in cell or (place == time_places[1] and len(cell) > 9)):
            return [place]
    return time_places


def _fit(lines: list[str], number: int, heading: str, delimiter: str) -> Layout | None:
    """The layout, if `heading` names the columns of the rows from line `number` on."""
    names = split_heading(heading, delimiter)
    if not 2 <= len(names) <= MOST_COLUMNS or any(map(looks_like_time, names)):
        return None
    words = [headings.word_of(name) for name in names]
    named_places, has_day_of_year = headings.find_time(names)
    if not named_places and plain_channel(names[0]):
        return None
    time_places = named_places or [0]
    number, cells, units = _first_row(lines, number, delimiter, time_places[0])
    time = "".join(cells[time_places[0] :][:1])
    has_rows = looks_like_time(time) or bool(named_places and (time[:1].isdigit() or not cells))
    absent = [""] * (len(names) - len(units))
    units = (absent + units if delimiter == BLANKS else units + absent)[: len(names)]
    about_time = " ".join(f"{names[i]} ({units[i]})" for i in time_places)
    last, extra = max(time_places), len(cells) - len(names)
    if delimiter == BLANKS and extra > 0 and ":" in cells[last + 1]:
        for listed in (names, words, units):  # one heading stands over a date and a time
            listed[last + 1 : last + 1] = [""] * extra
        time_places += range(last + 1, last + 1 + extra)
    fraction, zone = headings.find_fraction(words), headings.find_zone(words)
    station_place = next((i for i, word in enumerate(words) if headings.names_station(word)), None)
    taken = {*time_places, zone, station_place, fraction[0] if fraction else None}
    places = tuple(place for place, word in enumerate(words) if word and place not in taken)
    layout = Layout(
        delimiter,
        len(names),
        number,
        (*_whole_stamp(time_places, cells), *([] if zone is None else [zone])),
        headings.columns_of([names[i] for i in places], [units[i] for i in places]),
        places,
        heading.strip(),
        headings.stated_offset_s(about_time),
        headings.stated_order(about_time),
        has_day_of_year,
        fraction,
        station_place=station_place,
    )
    # A first row that is wrong is then named as such.
    is_plain = named_places and layout.channel_count > 1 and not is_filler(heading)
    return layout if has_rows or is_plain else None


def _fits(lines: list[str], number: int, header: str | None) -> Iterator[Layout | None]:
    """With each delimiter, the line as the heading; or as the first row, if there is a `header`."""
    line = lines[number]
    for delimiter in _DELIMITERS if len(line) < _LONGEST_HEADING else ():
        if header is None:
            yield _fit(lines, number + 1, line, delimiter)
        elif re.match(r'[\s"]*\d', line):
            names = [f'"{name.strip()}"' for name in header.split(",")]
            if len(split_cells(line, delimiter)) >= len(names):
                yield _fit(lines, number, delimiter.join(names), delimiter)


def _best_fit(lines: list[str], header: str | None) -> Layout | None:
    """The heading is the line nearest above the rows that names a time and the most channels."""
    best: Layout | None = None
    for number in range(min(len(lines), MOST_TITLE_LINES)):
        if best and (header or (number >= best.skip_lines and _has_rows(lines, best))):
            break
        fits = filter(None, _fits(lines, number, header))
        layout = max(fits, key=lambda fit: fit.channel_count, default=None)
        if layout and (best is None or layout.channel_count >= best.channel_count):
            best = layout
    return best


def _has_rows(lines: list[str], layout: Layout) -> bool:
    """Whether channels and a time follow, so that no later line need be tried as the heading."""
    cells = split_cells("".join(lines[layout.skip_lines :][:1]), layout.delimiter)
    time = " ".join(cells[place] for place in layout.time_places if place < len(cells))
    return layout.channel_count > 0 and looks_like_time(time)


def find_layout(lines: list[str], header: str | None) -> Layout | None:
    """None if no line names a time and other columns."""
    layout = _best_fit(lines, header)
    return layout if layout and layout.columns else None


def with_titles(layout: Layout, lines: list[str], source: Source) -> Layout:
    """With the station and the zone that the lines above the rows state."""
    for title in (
        line[:200] for line in lines[: layout.skip_lines] if line.strip() != layout.heading
    ):
        if (match := STATED_SITE.fullmatch(title)) and layout.station is None:
            layout = replace(layout, station=match[1])
        is_open = layout.offset_s == 0 and not headings.says_utc(layout.heading)
        if is_open and (match := _STATED_ZONE.fullmatch(title)):
            zone = "".join(match.groups(""))
            layout = replace(layout, offset_s=headings.titled_offset_s(zone))
    if source.utc_offset_h is not None:
        return replace(layout, offset_s=round(source.utc_offset_h * 3600))
    return layout
