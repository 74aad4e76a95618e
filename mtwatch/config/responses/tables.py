"""Response tables in text, as people and spreadsheets save them."""

import csv
import re
from collections.abc import Sequence
from typing import Literal, NamedTuple, get_args

import numpy as np

from mtwatch.config.responses.curve import Curve
from mtwatch.config.responses.filter import MOST_ROWS
from mtwatch.config.units import parse_ratio
from mtwatch.model.arrays import Floats
from mtwatch.model.errors import InputError, quoted
from mtwatch.model.numbers import find_decimal_mark, parse_number

Column = Literal[
    "frequency", "period", "amplitude", "db", "phase_deg", "phase_rad", "real", "imaginary", "-"
]
Line = tuple[int, str]  # its number in the file, and its text

_DELIMITERS = ("\t", ";", "|", " ", ",")  # the comma last, as it may be a decimal mark
_MOST_TITLE_LINES = 500
# A spreadsheet's #VALUE! or #N/A starts no remark.
_REMARK = re.compile(r"#(?!N/A|[A-Z/0]{3,5}[!?])|(?<!\S)(?:[%!]|//)")
_NUMERIC = re.compile(r"'?[-+]?[.,]?\d[\d.,'\u2019 ]*(?:[ed][-+]?\d+)?", re.IGNORECASE)
_NAMES = re.compile(
    r"(?<![a-z])(?:(?P<frequency>freq|f(?![a-z]))|(?P<period>period)"
    r"|(?P<amplitude>amp|mag(?!net)|gain|sens|modul|abs)|(?P<phase>phas|phi|angle)"
    r"|(?P<real>re(?:al)?(?![a-z]))|(?P<imaginary>imag|im(?![a-z])))",
    re.IGNORECASE,
)
_RATIO = re.compile(
    r"(?:[mnu\u00b5\u03bc]?V|counts?|[npu]?T)\s*(?:/|_?per_?)\s*\(?\s*"
    r"(?:[npu]?T|[mu]?V\s*/\s*k?m|m?V|gamma)(?:\s*[*./\u00b7_]?\s*Hz)?(?![a-z])",
    re.IGNORECASE,
)
_NOT_HZ = re.compile(r"(?<![a-z])[kKmM]Hz|rad\s*/\s*s|\bms\b|\bmin\b", re.IGNORECASE)
_GIVE_COLUMNS = 'add columns, such as ["frequency", "amplitude", "phase_deg"]'


class _Body(NamedTuple):
    delimiter: str
    titles: list[str]
    rows: list[tuple[int, list[str]]]


def numbered_lines(text: str) -> list[Line]:
    lines = text.split("\n", 4 * MOST_ROWS)
    if len(lines) > 4 * MOST_ROWS:
        raise ValueError(f"it has more than {MOST_ROWS} rows; is it a response?")
    return list(enumerate(lines, 1))


def read_table(lines: Sequence[Line], columns: Sequence[Column] | None) -> Curve:
    body = _find_body(lines)
    header = _header(body)
    columns = columns or _name_columns(body, header)
    values = _numbers(body, columns)
    with np.errstate(all="ignore"):
        frequency_hz = values["frequency"] if "frequency" in values else 1 / values["period"]
        if "real" in values:
            value = values["real"] + 1j * values["imaginary"]
            amplitude, degrees = np.abs(value), np.angle(value, deg=True)
        else:
            amplitude = values["amplitude"] if "amplitude" in values else 10 ** (values["db"] / 20)
            is_deg = "phase_deg" in values
            degrees = values["phase_deg"] if is_deg else np.degrees(values["phase_rad"])
    places = [f"line {number}" for number, _ in body.rows]
    return Curve(np.column_stack([frequency_hz, amplitude, degrees]), places, _units(body, header))


def check_columns(columns: Sequence[Column]) -> None:
    named = sorted(column for column in columns if column != "-")
    values = [("real", "imaginary")]
    values += [
        (size, phase) for size in ("amplitude", "db") for phase in ("phase_deg", "phase_rad")
    ]
    if not any(named == sorted([x, *pair]) for x in ("frequency", "period") for pair in values):
        raise ValueError(
            "columns must be a frequency or a period, with an amplitude and a phase or with a "
            f"real and an imaginary part; name them from {', '.join(get_args(Column))}"
        )


def _cells(line: str, delimiter: str) -> list[str]:
    line = re.sub(r"\s+", " ", line.strip()) if delimiter == " " else line
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        cells = [line]
    return [cell.strip() for cell in cells]


def _count_numbers(cells: Sequence[str]) -> int:
    return sum(bool(_NUMERIC.fullmatch(cell)) for cell in cells if len(cell) < 80)


def _find_body(lines: Sequence[Line]) -> _Body:
    """It starts at the first row of numbers. After that, only a remark may have none."""
    plain = [(number, _REMARK.split(text, maxsplit=1)[0]) for number, text in lines]
    for start, (_, text) in enumerate(plain[:_MOST_TITLE_LINES]):
        for delimiter in _DELIMITERS:
            cells = [cell for cell in _cells(text, delimiter) if cell]
            is_row = _count_numbers(cells) >= max(3, len(cells) / 2)
            # In "1, 2, 3" the blanks are not what parts the cells.
            if is_row and not (delimiter == " " and re.search(r", | ,", text.strip())):
                start = _first_of_rows(plain, start, delimiter)
                split = ((number, _cells(text, delimiter)) for number, text in plain[start:])
                rows = [(number, cells) for number, cells in split if _count_numbers(cells)]
                return _Body(delimiter, [text for _, text in lines[:start]], rows)
    raise ValueError(
        "it has no rows of three plain numbers; give a table of frequency, amplitude and phase"
    )


def _first_of_rows(lines: Sequence[Line], start: int, delimiter: str) -> int:
    """Rows just above the first whole one may be damaged, and must not pass for titles."""
    width = len(_cells(lines[start][1], delimiter))
    while start:
        cells = _cells(lines[start - 1][1], delimiter)
        if len(cells) != width or 2 * _count_numbers(cells) <= width:
            break
        start -= 1
    return start


def _header(body: _Body) -> list[str]:
    """The last title line that names the columns, and those below it."""
    for start in reversed(range(len(body.titles))):
        if len({name.lastgroup for name in _NAMES.finditer(body.titles[start])}) >= 3:
            return [title.lstrip("#%!/ ") for title in body.titles[start:]]
    return []


def _name_columns(body: _Body, header: list[str]) -> list[Column]:
    if not header:
        raise ValueError(f"no header says what its columns are; {_GIVE_COLUMNS}")
    whole, width = " ".join(header), len(body.rows[0][1])
    if other := _NOT_HZ.search(whole):
        raise ValueError(f"its header has {quoted(other[0])}; give frequencies in Hz, periods in s")
    cells = _cells(header[0], body.delimiter)
    if body.delimiter == " " and len(cells) != width:  # names may have blanks in them
        cells = [name[0] for name in _NAMES.finditer(header[0])]
        cells = cells if len(cells) == width else []
    columns = [_column(cell, whole) for cell in cells]
    try:
        check_columns(columns)
    except ValueError:
        raise ValueError(f"the header {quoted(header[0])} is not clear; {_GIVE_COLUMNS}") from None
    return columns


def _column(cell: str, header: str) -> Column:
    def says(pattern: str) -> bool:
        return bool(re.search(rf"(?<![a-z])(?:{pattern})", header, re.IGNORECASE))

    name = (match := _NAMES.search(cell)) and match.lastgroup
    if name == "phase":
        degrees, radians = says("deg|\u00b0|grad"), says("rad")
        if degrees == radians or says("mrad"):
            raise ValueError(f"its phase may be in degrees or in radians; {_GIVE_COLUMNS}")
        return "phase_deg" if degrees else "phase_rad"
    if name == "amplitude" and says("db"):
        return "db"
    known: tuple[Column, ...] = get_args(Column)
    return next((column for column in known if column == name), "-")


def _units(body: _Body, header: list[str]) -> str | None:
    """The header's, or else those of the titles, if all that are named there agree."""
    for lines in (header, body.titles):
        stated = {
            str(parse_ratio(text.replace("_", ""))) for text in _RATIO.findall(" ".join(lines))
        }
        if stated:
            return stated.pop() if len(stated) == 1 else None
    return None


def _numbers(body: _Body, columns: Sequence[Column]) -> dict[Column, Floats]:
    wanted = [place for place, column in enumerate(columns) if column != "-"]
    width = max(len(columns), len(body.rows[0][1]))
    for number, cells in body.rows:
        if len(cells) <= wanted[-1] or any(cells[width:]):
            raise ValueError(f"line {number} has {len(cells)} cells, not {width}; correct it")
    if _count_numbers(body.rows[0][1][len(columns) :]):
        raise ValueError(
            f'it has {width} columns, and {len(columns)} are named; name the rest "-" in columns'
        )
    try:
        mark = find_decimal_mark((row[i] for _, row in body.rows for i in wanted), body.delimiter)
    except InputError:
        raise ValueError(
            "a mark before three digits may set off decimals or thousands; "
            "save it with decimal points and no thousands separators"
        ) from None
    values = [[_number(row[i], mark, number) for i in wanted] for number, row in body.rows]
    return {columns[i]: column for i, column in zip(wanted, np.array(values).T, strict=True)}


def _number(cell: str, mark: str, line: int) -> float:
    try:
        return parse_number(cell, mark)
    except InputError:
        raise ValueError(f"line {line}: {quoted(cell)} is not a number; correct it") from None
