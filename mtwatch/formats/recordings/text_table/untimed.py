"""Tables whose rows have no times, and follow each other evenly from a start that is given."""

import re
from collections.abc import Generator, Iterator
from dataclasses import replace
from fractions import Fraction

import numpy as np

from mtwatch.formats.channel_map import Route
from mtwatch.formats.recordings.even_run import EvenRun
from mtwatch.formats.recordings.lines import Lines
from mtwatch.formats.recordings.recording import Recording
from mtwatch.formats.recordings.text_table import headings
from mtwatch.formats.recordings.text_table.layout import (
    BLANKS,
    COMMENT_MARKS,
    MOST_COLUMNS,
    MOST_TITLE_LINES,
    Layout,
    is_filler,
    split_cells,
    split_heading,
)
from mtwatch.formats.recordings.text_table.rows import RowParser, Rows
from mtwatch.formats.recordings.text_table.timestamps import Clock
from mtwatch.formats.series import Column, Series, blank, plain_channel
from mtwatch.formats.time_grid import NANOSECONDS
from mtwatch.model.errors import InputError
from mtwatch.model.numbers import MISSING_VALUES, MISSING_WORDS
from mtwatch.model.samples import LARGEST_VALUE
from mtwatch.model.timebase import parse_rate, to_seconds

_NUMBER = re.compile(r"'?[-+]?(?:\d[\d.,']*|[.,]\d+)(?:[ed][-+]?\d+)?", re.IGNORECASE)
_STATED_START = re.compile(
    r"(?i)\W*(?:start|begin)(?:[ _]?(?:date|time))*\s*[:=]\s*\"?(.*?)[\"\s,;]*"
)
_STATED_RATE = re.compile(
    r"(?i)\W*(?:sampl(?:e|ing)[ _]?(?:rate|freq(?:uency)?)|rate|fs)[ _]?\(?(?:hz)?\)?\s*[:=]\s*"
    r"([\d./]+)\s*(?:hz|sps)?[\"\s,;]*"
)
_START_IN_NAME = re.compile(r"(?<!\d)((?:19|20)\d{6}|\d{6})[T_-]?(\d{6})(?!\d)")


def is_number(cell: str) -> bool:
    return len(cell) < 80 and _NUMBER.fullmatch(cell) is not None


def _is_row(cells: list[str]) -> bool:
    numbers = [is_number(cell) for cell in cells if cell.lower() not in MISSING_WORDS]
    return len(cells) <= MOST_COLUMNS and all(numbers) and any(cell.strip("-.?") for cell in cells)


def _delimiter(line: str) -> str | None:
    """The comma comes after the others, as it may be a decimal mark."""
    for delimiter in (";", "\t", "|", ",", BLANKS):
        if (delimiter in line or delimiter == BLANKS) and _is_row(split_cells(line, delimiter)):
            return delimiter
    return None


def find_untimed_layout(lines: list[str], header: str | None) -> Layout | None:
    """None unless rows of numbers follow each other. It has no `heading` if nothing names them."""
    rows = [
        (n, line) for n, line in enumerate(lines[: MOST_TITLE_LINES + 9]) if not is_filler(line)
    ]
    for place, (number, line) in enumerate(rows):
        if (delimiter := _delimiter(line)) is None:
            continue
        width = len(split_cells(line, delimiter))
        following = (split_cells(text, delimiter) for _, text in rows[place + 1 :][:2])
        if width > 1 or all(len(cells) == 1 and _is_row(cells) for cells in following):
            return _named(lines[:number], delimiter, split_cells(line, delimiter), header)
    return None


def _named(above: list[str], delimiter: str, cells: list[str], header: str | None) -> Layout:
    width, names, units, heading = len(cells), list[str](), [], ""
    for line in reversed([line for line in above if line.strip(' \t,;|"-=')][-2:]):
        found = split_heading(line, delimiter)
        if len(found) == width and not names and headings.is_row_of_units(found):
            units = [cell.strip("()[]") for cell in found]
        elif len(found) == width and not names and (width > 1 or plain_channel(found[0])):
            names, heading = found, line.strip()
        elif not names and any(map(plain_channel, found)) and not header:
            raise InputError(
                f"line {len(above) + 1}: its heading has {len(found)} columns, but this row "
                f"{width}; correct it"
            )
    if header:
        names, heading = [name.strip() for name in header.split(",")], heading or header
        if len(names) != width and any(cells[len(names) :] or [True]):
            raise InputError(f"header names {len(names)} columns, but its rows have {width}")
    names = names or [f"column {place + 1}" for place in range(width)]
    places = tuple(place for place, name in enumerate(names) if name)
    units += [""] * width
    columns = headings.columns_of([names[i] for i in places], [units[i] for i in places])
    return Layout(delimiter, width, len(above), (), columns, places, heading)


def named_by_suffix(layout: Layout, suffix: str) -> Layout:
    """The EarthDataLogger writes one column of counts to a file such as ST01_090616120000.BX."""
    channel = plain_channel(suffix)
    if layout.heading or layout.width > 1 or channel is None:
        return layout
    return replace(layout, columns=(Column(suffix, channel, unit="counts"),), heading=suffix)


def stated_timing(
    recording: Recording, route: Route, titles: list[str], clock: Clock
) -> tuple[Fraction | None, Fraction | None]:
    """The start and the rate: of the command line, the titles, the config or the file's name."""
    start_s, rate_hz = recording.options.start_s, recording.options.rate_hz
    for title in (line[:200] for line in titles):
        if start_s is None and (match := _STATED_START.fullmatch(title)):
            start_s = Fraction(clock.nanoseconds(match[1]), NANOSECONDS)
        if rate_hz is None and (match := _STATED_RATE.fullmatch(title)):
            rate_hz = parse_rate(match[1])
    if start_s is None and route.source.start is not None:
        start_s = to_seconds(route.source.start)
    if start_s is None and (match := _START_IN_NAME.search(recording.path.name)):
        day = match[1] if len(match[1]) == 8 else ("20" if match[1] < "70" else "19") + match[1]
        start_s = Fraction(clock.nanoseconds(f"{day}T{match[2]}"), NANOSECONDS)
    return start_s, rate_hz or next(iter(route.rates_hz), None)


def read_even_rows(
    recording: Recording,
    lines: Lines,
    layout: Layout,
    run: EvenRun,
    decimal_mark: str | None,
    missing: float | None = None,
) -> Generator[Series, None, int]:
    """Gives the number of rows. None can be left out, since that would move all after it."""
    parser, body = RowParser(layout, Clock(), decimal_mark), lines.offset_of(layout.skip_lines)
    parser.find_mark(lines.top()[layout.skip_lines :][:300])
    start = max(recording.offset, body)
    count = sum(parser.parse(text).stamps_ns.size for text, _ in lines.blocks(body, start))
    for text, end in lines.blocks(start):
        rows, is_whole = parser.parse(text), text.endswith("\n")
        for line, cause in sorted([*rows.faults, *_empty_rows(text, layout)])[:1]:
            fault = f"line {lines.number_at(start) + line}: {cause}"
            if is_whole:
                raise InputError(fault)
            recording.warn(f"{fault} (1 left out)")
        yield from _series(rows, run, count, missing)
        count += rows.stamps_ns.size
        if is_whole:
            recording.reach(start := end)
    return count


def _empty_rows(text: str, layout: Layout) -> Iterator[tuple[int, str]]:
    """Between others, a row without a number may be a missing sample, or no sample at all."""
    empty = r"[ \t]*" if layout.width == 1 else r'[ \t]*[-,;|"][- \t,;|"]*'
    marks = "|".join(map(re.escape, COMMENT_MARKS))
    match = re.search(
        rf"(?m)^{empty}\n(?=(?:(?:[^\n\d]*|[ \t]*(?:{marks}).*)\n){{0,9}}[-+. \t\"]*\d)", text
    )
    if match:
        yield (
            text.count("\n", 0, match.start()),
            (
                "a row is empty, and rows without times are counted; "
                "write NaN for a missing sample, or remove the row"
            ),
        )


def _series(rows: Rows, run: EvenRun, skipped: int, missing: float | None) -> Iterator[Series]:
    values = blank(rows.values, MISSING_VALUES)
    values[(np.abs(values) > LARGEST_VALUE) | (values == missing)] = np.nan
    return run.series(values, skipped)
