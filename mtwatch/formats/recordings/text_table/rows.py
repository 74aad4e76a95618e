"""The rows of a text table.

Arrow parses clean text. Any other is parsed cell by cell, which mends or names what is wrong.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any, Self

import numpy as np
import pyarrow
import pyarrow.csv

from mtwatch.formats.recordings.text_table.layout import BLANKS, Layout, is_filler, split_cells
from mtwatch.formats.recordings.text_table.timestamps import IN_LEAP_SECOND, AmbiguousDate, Clock
from mtwatch.formats.time_grid import NANOSECONDS
from mtwatch.model.arrays import Floats, Ints
from mtwatch.model.errors import InputError, quoted
from mtwatch.model.numbers import find_decimal_mark, parse_number

_PIECE_LINES = 1000
# Seconds and milliseconds since 1970. Arrow holds either as an integer, which is in nanoseconds.
_EPOCH_TYPES = (pyarrow.decimal128(19, 9), pyarrow.decimal128(19, 6))


@dataclass(frozen=True)
class Rows:
    stamps_ns: Ints
    values: Floats
    stations: Sequence[str] = ()  # of each row, if a column names them
    faults: Sequence[tuple[int, str]] = ()  # lines left out, from 0 in the text, and why

    def outside_leap_seconds(self) -> "Rows":
        kept = self.stamps_ns > IN_LEAP_SECOND + NANOSECONDS
        if kept.all():
            return self
        stations = list(compress(self.stations, kept))
        return Rows(self.stamps_ns[kept], self.values[:, kept], stations, self.faults)

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        return cls(
            np.concatenate([part.stamps_ns for part in parts]),
            np.concatenate([part.values for part in parts], axis=1),
            [station for part in parts for station in part.stations],
            [fault for part in parts for fault in part.faults],
        )


def _array(column: "pyarrow.ChunkedArray", dtype: "np.typing.DTypeLike") -> Any:
    """Arrow's own conversion would import pandas, which takes longer than a day's rows."""
    parts = []
    for chunk in column.chunks:
        validity, data = chunk.buffers()
        part = np.frombuffer(data, dtype, len(chunk))
        if chunk.null_count:
            valid = np.unpackbits(np.frombuffer(validity, np.uint8), bitorder="little")
            part = np.where(valid[: len(chunk)], part, np.nan)
        parts.append(part)
    return np.concatenate(parts)


class RowParser:
    """Without a `decimal_mark`, the first rows that hold a mark decide it."""

    def __init__(self, layout: Layout, clock: Clock, decimal_mark: str | None = ".") -> None:
        self.layout, self.clock, self._mark = layout, clock, decimal_mark
        # The types to try for the time. One that fails on text that is sound is dropped.
        self._time_types = [pyarrow.string()]
        if len(layout.time_places) == 1:
            plain = [pyarrow.timestamp("ns")] if clock.offset_s == 0 else []
            self._time_types[:0] = [pyarrow.timestamp("ns", "UTC"), *plain, *_EPOCH_TYPES]

    def find_mark(self, lines: list[str]) -> None:
        if self._mark is None:
            delimiter, places = self.layout.delimiter, self.layout.places
            rows = (split_cells(line, delimiter) for line in lines if not is_filler(line))
            cells = [row[place] for row in rows for place in places if place < len(row)]
            if any("." in cell or "," in cell for cell in cells):
                self._mark = find_decimal_mark(cells, delimiter)

    def parse(self, text: str) -> Rows:
        if rows := self._parse_clean(text):
            return rows
        lines, parts = text.split("\n"), []
        self._join_quoted(lines)
        for first in range(0, len(lines), _PIECE_LINES):  # one odd line must not slow all others
            piece = lines[first : first + _PIECE_LINES]
            self.find_mark(piece)
            rows = self._parse_clean("\n".join(piece) + "\n") if len(lines) > 1 else None
            parts.append(rows or self._parse_by_cell(piece, first, is_last=len(lines) == 1))
        return Rows.join(parts)

    def _join_quoted(self, lines: list[str]) -> None:
        """A remark in quotes may run over lines. One that would take in a whole row is a fault."""
        opened: int | None = None
        for number, line in enumerate(lines):
            if opened is not None and line.count(self.layout.delimiter) + 1 >= self.layout.width:
                opened = None
            if line.count('"') % 2 and opened is None:
                opened = number
            elif line.count('"') % 2 and opened is not None:
                joined = " ".join(lines[opened : number + 1])
                lines[opened : number + 1] = [joined, *[""] * (number - opened)]
                opened = None

    def _parse_clean(self, text: str) -> Rows | None:
        if not text.endswith("\n"):
            return None
        if self.layout.delimiter == BLANKS:
            text = "\n".join([" ".join(line.split()) for line in text.split("\n")])
        data = text.encode(errors="replace")
        for place, time_type in enumerate(self._time_types):
            try:
                rows = self._rows_of(self._read_table(data, time_type))
            except AmbiguousDate:
                raise
            except (pyarrow.ArrowException, InputError, ValueError):
                continue
            del self._time_types[:place]
            return rows
        return None

    def _read_table(self, data: bytes, time_type: "pyarrow.DataType") -> "pyarrow.Table":
        layout = self.layout
        types = {str(place): pyarrow.float64() for place in layout.places}
        types |= {str(place): time_type for place in layout.time_places}
        for place in (layout.station_place, layout.fraction[0] if layout.fraction else None):
            types |= {} if place is None else {str(place): pyarrow.string()}
        table = pyarrow.csv.read_csv(
            pyarrow.BufferReader(data),
            pyarrow.csv.ReadOptions(
                column_names=[str(place) for place in range(layout.width)],
                use_threads=False,
                block_size=len(data) + 1,
            ),
            pyarrow.csv.ParseOptions(delimiter=layout.delimiter),
            pyarrow.csv.ConvertOptions(
                column_types=types,
                include_columns=list(types),
                decimal_point=self._mark or ".",
                null_values=["", "NA", "N/A", "null", "NULL"],
            ),
        )
        # A stray quote would swallow the rows up to the next one.
        if not table.num_rows or (b'"' in data and table.num_rows != data.count(b"\n")):
            raise ValueError
        return table

    def _rows_of(self, table: "pyarrow.Table") -> Rows:
        layout = self.layout
        times = [table[str(place)] for place in layout.time_places]
        if not times:
            stamps_ns = np.zeros(table.num_rows, np.int64)
        elif times[0].null_count:
            raise ValueError
        elif times[0].type == pyarrow.string():
            texts = map(" ".join, zip(*(time.to_pylist() for time in times), strict=True))
            stamps_ns = np.fromiter(map(self.clock.nanoseconds, texts), np.int64, table.num_rows)
        elif times[0].type in _EPOCH_TYPES:
            stamps_ns, high_word = _array(times[0], np.dtype("2i8")).T
            if high_word.any() or not 10**18 <= stamps_ns.min() <= stamps_ns.max() <= 8 * 10**18:
                raise ValueError
        else:
            stamps_ns = _array(times[0], np.int64)
        if layout.fraction:
            stamps_ns += list(map(self._fraction_ns, table[str(layout.fraction[0])].to_pylist()))
        labels = (
            [] if layout.station_place is None else table[str(layout.station_place)].to_pylist()
        )
        values = np.array([_array(table[str(place)], np.float64) for place in layout.places])
        return Rows(stamps_ns, values, [label.strip() for label in labels])

    def _parse_by_cell(self, lines: list[str], first: int, is_last: bool) -> Rows:
        """The row that `is_last` has no line end, and so may be cut short."""
        layout, mark = self.layout, self._mark or "."
        stamps, table, stations, faults = [], [], [], []
        for number, line in enumerate(lines, first):
            if is_filler(line) or line.strip() == layout.heading:
                continue
            cells = split_cells(line.strip("\0\x1a"), layout.delimiter)
            try:
                stamp_ns = self._stamp_ns(self._filled(cells, is_last))
                table.append([parse_number(cells[place], mark) for place in layout.places])
            except AmbiguousDate:
                raise
            except InputError as error:
                faults.append((number, str(error)))
                continue
            stamps.append(stamp_ns)
            if layout.station_place is not None:
                stations.append(cells[layout.station_place])
        values = np.array(table, np.float64).reshape(len(table), len(layout.places)).T
        return Rows(np.array(stamps, np.int64), values, stations, faults)

    def _filled(self, cells: list[str], must_be_whole: bool) -> list[str]:
        """Idle cells at the end of a row may be absent, if a delimiter keeps the others apart."""
        layout = self.layout
        needed = max((*layout.places, *layout.time_places)) + 1
        if must_be_whole or layout.delimiter == BLANKS:
            needed = layout.width
        if len(cells) < needed or any(cells[layout.width :]):
            raise InputError(
                f"the table has {layout.width} columns, but this row {len(cells)}; "
                "correct or remove it"
            )
        cells.extend([""] * (layout.width - len(cells)))
        return cells

    def _stamp_ns(self, cells: list[str]) -> int:
        layout = self.layout
        if not layout.time_places:
            return 0
        stamp_ns = self.clock.nanoseconds(" ".join(cells[place] for place in layout.time_places))
        return stamp_ns + (self._fraction_ns(cells[layout.fraction[0]]) if layout.fraction else 0)

    def _fraction_ns(self, cell: str) -> int:
        digits = self.layout.fraction[1] if self.layout.fraction else 0
        if not (cell.isdecimal() and len(cell) <= digits):
            raise InputError(f"{quoted(cell)} is not a part of a second; correct the row")
        return int(cell.zfill(digits).ljust(9, "0"))
