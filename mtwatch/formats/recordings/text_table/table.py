"""CSV and other columns of text."""

import re
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction

import numpy as np

from mtwatch.formats.channel_map import Route
from mtwatch.formats.recordings.even_run import EvenRun
from mtwatch.formats.recordings.lines import Lines
from mtwatch.formats.recordings.recording import NoSamples, NotRead, Recording, UnknownSite
from mtwatch.formats.recordings.text_table import headings
from mtwatch.formats.recordings.text_table.layout import (
    STATED_SITE,
    Layout,
    find_layout,
    is_filler,
    split_cells,
    with_titles,
)
from mtwatch.formats.recordings.text_table.rows import RowParser, Rows
from mtwatch.formats.recordings.text_table.station_column import find_station_column
from mtwatch.formats.recordings.text_table.timestamps import (
    SHORT_DATE,
    AmbiguousDate,
    Clock,
    settle_order,
)
from mtwatch.formats.recordings.text_table.untimed import (
    find_untimed_layout,
    is_number,
    named_by_suffix,
    read_even_rows,
    stated_timing,
)
from mtwatch.formats.series import Column, Series, blank
from mtwatch.formats.time_grid import FEWEST_STEPS_FOR_A_RATE, Grids, rate_of
from mtwatch.model.errors import InputError, quoted
from mtwatch.model.numbers import MISSING_VALUES
from mtwatch.model.samples import LARGEST_VALUE
from mtwatch.model.text import decode_text

_SAMPLE_ROWS = 300
_GIVE_TIMES = "give `mtwatch init` its --start and --rate, or set start in the site's source"
_COMMENT = re.compile(r"\n[ \t\"]*[#%/!].{0,200}")
_OTHER_UNIT = re.compile(r"(?<![\w/])(m?V/m|V/km|[pu\u00b5]T|[Cc]ounts)\b")


def recognises(recording: Recording) -> bool:
    """A power cut leaves runs of zeros in text, but binary data has control codes throughout."""
    top = decode_text(recording.head[:4096]).rstrip("\0")
    return len(re.findall(r"[\0-\x08\x0e-\x19]+", top)) <= len(top) // 200


def _route(recording: Recording, station: str | None) -> Route:
    try:
        return recording.find_route(station)
    except UnknownSite:  # the file may yet name its site
        return Route("", None)


def read(recording: Recording) -> Iterator[Series]:
    lines = Lines(recording)
    top = lines.top()
    route = _route(recording, None)
    layout = _layout(recording, top, route)
    sample = top[layout.skip_lines :][:_SAMPLE_ROWS]
    if station := _first_station(layout, sample):
        route = _route(recording, station)
        layout = _layout(recording, top, route)
    if recording.is_among_others:
        _pass_over_housekeeping(layout, route, sample)
    if found := _unnamed_stations(recording, lines, layout, route):
        route, layout = _route(recording, found[1]), _taking_stations(layout, found[0])
    if not route.name and layout.station_place is None:
        recording.route(station)  # raises
    clock = _clock(recording, layout, route)
    layout = _without_idle_columns(layout, route, sample, recording.config is None)
    _report_titled_units(recording, top[: layout.skip_lines], layout, route)
    if layout.time_places:
        parser = RowParser(layout, clock, route.source.decimal_mark)
        parser.find_mark(sample)
        yield from Table(recording, lines, parser).read()
        return
    start_s, rate_hz = stated_timing(recording, route, top[: layout.skip_lines], clock)
    if start_s is None or rate_hz is None:
        raise NotRead(f"no column of it holds times; {_GIVE_TIMES}")
    run = EvenRun(layout.columns, rate_hz, start_s, layout.station, is_gps_time=False)
    yield from read_even_rows(recording, lines, layout, run, route.source.decimal_mark)


def _clock(recording: Recording, layout: Layout, route: Route) -> Clock:
    order = recording.options.date_order or route.source.date_order or layout.date_order
    return Clock(order, layout.offset_s, layout.has_day_of_year)


def _layout(recording: Recording, top: list[str], route: Route) -> Layout:
    header = recording.options.header or route.source.header
    layout = find_layout(top, header) or find_untimed_layout(top, header)
    if layout and not layout.time_places:
        layout = named_by_suffix(layout, recording.path.name.removesuffix(".gz").rpartition(".")[2])
        if any(headings.names_station(headings.word_of(c.name)) for c in layout.columns):
            raise NotRead("it has a column of stations and none of times; give each its own file")
    if layout and (layout.time_places or layout.heading):
        return with_titles(layout, top, route.source)
    first = next((line for line in top if not is_filler(line)), "")
    cause = f"no line names a time column and channels (it begins {quoted(first)})"
    cure = "add a heading such as time,hx,hy,hz,ex,ey, or give it as header in the site's source"
    cure += " (in a table with no times, every cell must be a number)"
    if layout and layout.width == 3:
        cause += "; a response table belongs in the config"
        raise NoSamples("calibrations", f"{cause}; else {cure}")
    rows = [line for line in top[:_SAMPLE_ROWS] if not is_filler(line)]
    if 2 * sum(not re.search("[A-Za-z]{4}", line) for line in rows) > len(rows) > 1:
        raise NotRead(
            f"{cause}; {cure}" + (f". If it has no times, {_GIVE_TIMES}" if layout else "")
        )
    raise NoSamples("notes", f"{cause}; {cure}")


def _is_used(column: Column, route: Route) -> bool:
    return bool(route.channel(column) or route.reading_name(column) or column.doubtful)


def _pass_over_housekeeping(layout: Layout, route: Route, sample: list[str]) -> None:
    """Before its rows are read, since they need be neither sound nor regular."""
    rows = [split_cells(line, layout.delimiter) for line in sample if not is_filler(line)]
    numeric = [
        column
        for column, place in zip(layout.columns, layout.places, strict=True)
        if not rows or any(_is_value("".join(row[place:][:1])) for row in rows)
    ]
    if not any(_is_used(column, route) for column in numeric) and headings.is_housekeeping(numeric):
        kind = "housekeeping" if numeric else "notes"
        raise NoSamples(kind, "it holds no channel of the field; leave it out")


def _is_value(cell: str) -> bool:
    return is_number(cell.replace(" ", "")) or cell.lower() in ("nan", "na", "null")


def _unnamed_stations(
    recording: Recording, lines: Lines, layout: Layout, route: Route
) -> tuple[int, str] | None:
    pairs = zip(layout.columns, layout.places, strict=True)
    idle = {place: column.name for column, place in pairs if not _is_used(column, route)}
    is_settled = layout.station_place is not None or not layout.time_places or recording.followed
    if is_settled or len(idle) == len(layout.columns):
        return None
    found = find_station_column(lines, layout, idle, _clock(recording, layout, route))
    if found:
        recording.warn_once(
            f"its column {quoted(idle[found[0]])} is taken to name stations; "
            'if it names the runs of one, call it "run"'
        )
    return found


def _taking_stations(layout: Layout, place: int) -> Layout:
    kept = [pair for pair in zip(layout.columns, layout.places, strict=True) if pair[1] != place]
    columns, places = zip(*kept, strict=True)
    return replace(layout, columns=columns, places=places, station_place=place)


def _report_titled_units(
    recording: Recording, titles: list[str], layout: Layout, route: Route
) -> None:
    """Prose cannot be trusted to say which columns it means, but neither can it be ignored."""
    is_settled = any(column.unit for column in layout.columns) or (
        route.site and route.site.channels
    )
    if not (is_settled or recording.offset) and (match := _OTHER_UNIT.search("\n".join(titles))):
        recording.warn(
            f"its title mentions {match[0]}, but values are taken as nT and mV/km; "
            "if they are not, give the channels their units in the config"
        )


def _first_station(layout: Layout, sample: list[str]) -> str | None:
    if layout.station_place is None or not sample:
        return layout.station
    cells = split_cells(sample[0], layout.delimiter)
    return "".join(cells[layout.station_place :][:1]) or layout.station


def _without_idle_columns(
    layout: Layout, route: Route, sample: list[str], keep_numbers: bool
) -> Layout:
    """What a column of remarks holds must not matter."""
    pairs = list(zip(layout.columns, layout.places, strict=True))
    used = [(column, place) for column, place in pairs if _is_used(column, route)]
    if keep_numbers and not used:
        rows = [split_cells(line, layout.delimiter) for line in sample if not is_filler(line)]
        used = [
            (column, place)
            for column, place in pairs
            if all(re.fullmatch(r"[-+\d.,eE]*", "".join(row[place:][:1])) for row in rows)
        ]
    if not used and route.name:
        raise route.unmapped([column.name for column in layout.columns])
    columns, places = zip(*used or pairs, strict=True)
    return replace(layout, columns=columns, places=places)


class Table:
    """The rows below a heading, as series."""

    def __init__(self, recording: Recording, lines: Lines, parser: RowParser) -> None:
        self._recording, self._lines, self._parser = recording, lines, parser
        self._layout = parser.layout
        self._body = lines.offset_of(self._layout.skip_lines)
        self._grids = Grids()
        self._rates_hz: dict[str | None, Fraction] = {}

    def read(self) -> Iterator[Series]:
        start = max(self._recording.offset, self._body)
        if start > self._body:  # a few new rows cannot show their rate, but the first ones do
            sample = self._lines.top()[self._layout.skip_lines :][:_SAMPLE_ROWS]
            for station, rows in self._by_station(self._parse("\n".join(sample) + "\n")):
                self._find_rate(station, rows)
        for text, end in self._lines.blocks(start):
            self._refuse_another_site(text)
            rows, is_whole = self._parse(text), text.endswith("\n")
            if rows.faults:
                line, cause = rows.faults[0]
                fault = f"line {self._lines.number_at(start) + line}: {cause}"
                if is_whole and not self._recording.followed:  # else a power cut left it
                    raise InputError(fault)
                self._recording.warn(f"{fault} ({len(rows.faults)} left out)")
            for station, part in self._by_station(rows):
                yield from self._place(station, part)
            if is_whole:
                self._recording.reach(start := end)

    def _refuse_another_site(self, text: str) -> None:
        """Files that were joined end to end keep their titles as comments."""
        if self._layout.station_place is None and any(mark in text for mark in "#%!"):
            for match in filter(None, map(STATED_SITE.fullmatch, _COMMENT.findall("\n" + text))):
                if match[1] != self._layout.station:
                    raise InputError(
                        f"a title among its rows begins another station, {quoted(match[1])}; "
                        "give each its own file"
                    )

    def _parse(self, text: str) -> Rows:
        try:
            return self._parser.parse(text).outside_leap_seconds()
        except AmbiguousDate:
            self._parser.clock.order = settle_order(
                (match[1], match[3], match[4])
                for block, _ in self._lines.blocks(self._body)
                for match in SHORT_DATE.finditer(block)
            )
            return self._parser.parse(text).outside_leap_seconds()

    def _by_station(self, rows: Rows) -> Iterator[tuple[str | None, Rows]]:
        if not any(rows.stations) and not self._rates_hz.keys() - {self._layout.station}:
            if rows.stamps_ns.size:
                yield self._layout.station, rows
            return
        if not all(rows.stations):
            raise InputError("some rows name their site and others do not; fill in that column")
        numbers = {station: number for number, station in enumerate(dict.fromkeys(rows.stations))}
        chosen = self._recording.choose(numbers)
        labels = np.array([numbers[station] for station in rows.stations])
        for station, number in numbers.items():
            if station in chosen:
                own = labels == number
                yield station, Rows(rows.stamps_ns[own], rows.values[:, own])

    def _find_rate(self, station: str | None, rows: Rows) -> Fraction:
        so_far = [self._rates_hz[station]] if station in self._rates_hz else []
        expected = [*so_far, *self._recording.route(station).rates_hz]
        is_early = self._recording.growing and rows.stamps_ns.size <= FEWEST_STEPS_FOR_A_RATE
        rate_hz = None if is_early and not expected else rate_of(rows.stamps_ns, expected)
        if rate_hz is None:
            raise InputError(
                "too few distinct times to show the sample rate; give a config that states it"
            )
        self._rates_hz[station] = rate_hz
        return rate_hz

    def _place(self, station: str | None, rows: Rows) -> Iterator[Series]:
        rate_hz = self._find_rate(station, rows)
        values = blank(rows.values, MISSING_VALUES)
        values[np.abs(values) > LARGEST_VALUE] = np.nan  # 1e32 and the like mean "missing" too
        for first, run, lag in self._grids.of(station, rate_hz).place(rows.stamps_ns, values):
            yield Series(self._layout.columns, rate_hz, first, run, lag, station)
