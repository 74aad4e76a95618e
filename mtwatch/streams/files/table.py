"""CSV and other columns of text."""

import re
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction

import numpy as np

from mtwatch.errors import InputError
from mtwatch.samples import LARGEST_VALUE
from mtwatch.streams.codecs.grid import Grid, rate_of
from mtwatch.streams.codecs.route import NO_SOURCE, Route
from mtwatch.streams.codecs.series import Series, blank
from mtwatch.streams.files.cells import MISSING_VALUES, find_decimal_mark
from mtwatch.streams.files.layout import Layout, find_layout, is_filler, split_cells
from mtwatch.streams.files.recording import HEAD_BYTES, Recording, UnknownSite
from mtwatch.streams.files.rows import Lines, RowParser, Rows
from mtwatch.streams.files.stamps import YEAR_LAST, AmbiguousDate, Clock, settle_order
from mtwatch.text import decode_text

_SAMPLE_ROWS = 300


def recognises(recording: Recording) -> bool:
    return not re.search(r"[\0-\x08]", decode_text(recording.head[:1024]).rstrip("\0"))


def read(recording: Recording) -> Iterator[Series]:
    lines = Lines(recording)
    top = lines.top()
    if len(top) > 1 and (recording.growing or len(recording.head) == HEAD_BYTES):
        top.pop()  # it may be cut short
    try:
        route = recording.route(None)
    except UnknownSite:  # the file may yet name its site
        route = Route("", None, NO_SOURCE)
    layout = find_layout(top, route.source)
    if layout.station is not None:
        route = recording.route(layout.station)
        layout = find_layout(top, route.source)
    sample = [
        cells
        for line in top[layout.skip_lines : layout.skip_lines + _SAMPLE_ROWS]
        if not is_filler(line)
        and len(cells := split_cells(line, layout.delimiter)) > max(layout.places)
    ]
    layout = _without_idle_columns(layout, route, sample, keep_numbers=recording.config is None)
    mark = route.source.decimal_mark or find_decimal_mark(
        (cells[place] for cells in sample for place in layout.places), layout.delimiter
    )
    clock = Clock(recording.options.date_order or route.source.date_order, layout.offset_s)
    yield from read_rows(recording, lines, replace(layout, decimal_mark=mark), clock)


def _without_idle_columns(
    layout: Layout, route: Route, sample: list[list[str]], keep_numbers: bool
) -> Layout:
    """What a column of remarks holds must not matter."""
    used = [
        (column, place)
        for column, place in zip(layout.columns, layout.places, strict=True)
        if route.channel(column) or route.reading_name(column) or column.doubtful
    ]
    if not used and keep_numbers:
        used = [
            (column, place)
            for column, place in zip(layout.columns, layout.places, strict=True)
            if all(re.fullmatch(r"[-+\d.,eE]*", cells[place]) for cells in sample)
        ]
    if not used and route.name:
        raise route.unmapped([column.name for column in layout.columns])
    if not used:
        return layout
    columns, places = zip(*used, strict=True)
    return replace(layout, columns=columns, places=places)


def read_rows(recording: Recording, lines: Lines, layout: Layout, clock: Clock) -> Iterator[Series]:
    parser = RowParser(layout, clock)
    grids: dict[str | None, Grid] = {}
    body = lines.offset_of(layout.skip_lines)
    start = max(recording.offset, body)
    for text, end in lines.blocks(start):
        try:
            rows = parser.parse(text)
        except AmbiguousDate:
            clock.order = settle_order(
                (match[1], match[3], match[4])
                for block, _ in lines.blocks(body)
                for match in YEAR_LAST.finditer(block)
            )
            rows = parser.parse(text)
        is_whole = text.endswith("\n")
        if rows.faults:
            line, cause = rows.faults[0]
            fault = f"line {lines.number_at(start) + line}: {cause}"
            if is_whole and not recording.followed:  # else it is what a power cut leaves
                raise InputError(fault)
            recording.warn(f"{fault} ({len(rows.faults)} left out)")
        for station, part in _by_station(rows, layout.station):
            yield from _place(part, layout, station, recording.route(station), grids)
        if is_whole:
            recording.reach(start := end)


def _by_station(rows: Rows, station: str | None) -> Iterator[tuple[str | None, Rows]]:
    if rows.stations is None:
        if rows.stamps_ns.size:
            yield station, rows
        return
    labels = np.array(rows.stations)
    for label in dict.fromkeys(rows.stations):
        chosen = labels == label
        yield label or station, Rows(rows.stamps_ns[chosen], rows.values[:, chosen])


def _place(
    rows: Rows, layout: Layout, station: str | None, route: Route, grids: dict[str | None, Grid]
) -> Iterator[Series]:
    so_far: list[Fraction] = [grids[station].rate_hz] if station in grids else []
    rate_hz = rate_of(rows.stamps_ns, [*so_far, *route.rates_hz])
    if rate_hz is None:
        raise InputError("a single time shows no sample rate; give a config with the site's rate")
    route.check_rate(rate_hz)
    if [rate_hz] != so_far:
        grids[station] = Grid(rate_hz)
    values = blank(rows.values, MISSING_VALUES)
    values[np.abs(values) > LARGEST_VALUE] = np.nan  # 1e32 and the like mean "missing" too
    for first, run, lag in grids[station].place(rows.stamps_ns, values):
        yield Series(layout.columns, rate_hz, first, run, lag, station)
