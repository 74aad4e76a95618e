"""The rows of a text table, block by block.

Arrow parses a clean block. Any other is parsed cell by cell, which mends or names what is wrong.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow
import pyarrow.csv

from mtwatch.arrays import Floats, Ints
from mtwatch.errors import InputError, quoted
from mtwatch.streams.files.cells import parse_number
from mtwatch.streams.files.layout import BLANKS, Layout, is_filler, split_cells
from mtwatch.streams.files.recording import Recording
from mtwatch.streams.files.stamps import AmbiguousDate, Clock
from mtwatch.text import decode_as, detect_encoding

BLOCK_BYTES = 1 << 22
LONGEST_LINE_BYTES = 1 << 16


@dataclass(frozen=True)
class Rows:
    stamps_ns: Ints
    values: Floats
    stations: list[str] | None = None
    faults: tuple[tuple[int, str], ...] = ()  # lines left out, from 0 in the block, and why


class Lines:
    """A text file as whole lines, with the offsets in bytes that let a reader resume."""

    def __init__(self, recording: Recording) -> None:
        self._recording = recording
        self._encoding, self._mark_bytes = detect_encoding(recording.head)
        head = recording.head[self._mark_bytes :]
        lf, cr = "\n".encode(self._encoding), "\r".encode(self._encoding)
        self._newline = cr if cr in head and lf not in head else lf
        self._head = head

    def top(self) -> list[str]:
        return [
            decode_as(line, self._encoding).replace("\n", "") for line in self._split(self._head)
        ]

    def _split(self, data: bytes) -> list[bytes]:
        if len(self._newline) == 1:
            return data.split(self._newline)
        # In UTF-16 the bytes of a newline may also straddle two other characters.
        lines, start, search = [], 0, 0
        while (found := data.find(self._newline, search)) >= 0:
            search = found + 1
            if found % len(self._newline) == 0:
                lines.append(data[start:found])
                start = found + len(self._newline)
        return [*lines, data[start:]]

    def offset_of(self, line: int) -> int:
        above = self._split(self._head)[:line]
        return self._mark_bytes + sum(len(one) + len(self._newline) for one in above)

    def number_at(self, offset: int) -> int:
        """The number, from 1, of the line that begins at `offset`."""
        count = 1
        with self._recording.open() as file:
            while offset > 0 and (data := file.read(min(offset, BLOCK_BYTES))):
                count += data.count(self._newline)
                offset -= len(data)
        return count

    def blocks(self, offset: int) -> Iterator[tuple[str, int]]:
        """Text from `offset` on, and where it ends. Only the last may lack its newline."""
        with self._recording.open() as file:
            file.seek(offset)
            rest = b""
            while more := file.read(BLOCK_BYTES):
                data = rest + more
                found = data.rfind(self._newline)
                while found > 0 and found % len(self._newline):
                    found = data.rfind(self._newline, 0, found + len(self._newline) - 1)
                end = 0 if found < 0 else found + len(self._newline)
                rest = data[end:]
                if len(rest.strip(b"\0")) > LONGEST_LINE_BYTES or len(rest) > 4 * BLOCK_BYTES:
                    raise InputError(f"a line has over {LONGEST_LINE_BYTES} bytes; is it a table?")
                if end:
                    offset += end
                    yield decode_as(data[:end], self._encoding), offset
            if rest and not self._recording.growing:
                yield decode_as(rest, self._encoding), offset + len(rest)


def _array(
    column: "pyarrow.ChunkedArray", dtype: type[np.generic]
) -> np.typing.NDArray[np.float64]:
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
    def __init__(self, layout: Layout, clock: Clock) -> None:
        self.layout, self.clock = layout, clock
        # The types to try for the time. One that fails on a block that is sound is dropped.
        self._time_types = [pyarrow.string()]
        if len(layout.time_places) == 1:
            plain = [pyarrow.timestamp("ns")] if clock.offset_s == 0 else []
            self._time_types[:0] = [pyarrow.timestamp("ns", "UTC"), *plain]

    def parse(self, text: str) -> Rows:
        if text.endswith("\n"):
            data = self._for_arrow(text)
            for place, time_type in enumerate(self._time_types):
                try:
                    rows = self._parse_clean(data, time_type)
                except AmbiguousDate:
                    raise
                except (pyarrow.ArrowException, InputError, ValueError):
                    continue
                del self._time_types[:place]
                return rows
        return self._parse_by_cell(text)

    def _for_arrow(self, text: str) -> bytes:
        if self.layout.delimiter == BLANKS:
            text = "\n".join([" ".join(line.split()) for line in text.split("\n")])
        return text.encode(errors="replace")

    def _parse_clean(self, data: bytes, time_type: "pyarrow.DataType") -> Rows:
        layout = self.layout
        types = {str(place): pyarrow.float64() for place in layout.places}
        types |= {str(place): time_type for place in layout.time_places}
        if layout.fraction or layout.station_place is not None:
            raise ValueError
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
                decimal_point=layout.decimal_mark,
                null_values=["", "NA", "N/A", "null", "NULL"],
            ),
        )
        times = [table[str(place)] for place in layout.time_places]
        # An open quote would swallow the rows after it.
        if not table.num_rows or times[0].null_count or data.count(b'"') % 2:
            raise ValueError
        if time_type == pyarrow.string():
            texts = map(" ".join, zip(*(time.to_pylist() for time in times), strict=True))
            stamps_ns = np.fromiter(map(self.clock.nanoseconds, texts), np.int64, table.num_rows)
        else:
            stamps_ns = _array(times[0], np.int64).astype(np.int64)
        values = np.array([_array(table[str(place)], np.float64) for place in layout.places])
        return Rows(stamps_ns, values)

    def _parse_by_cell(self, text: str) -> Rows:
        layout = self.layout
        stamps, table, stations, faults = [], [], [], []
        for number, line in enumerate(text.split("\n")):
            if is_filler(line) or line.strip() == layout.heading:
                continue
            cells = split_cells(line.strip("\0\x1a"), layout.delimiter)
            try:
                if len(cells) < layout.width and "\n" not in text:
                    raise InputError("the last row is cut short")
                stamp_ns = self._stamp_ns(cells)
                table.append([parse_number(cells[i], layout.decimal_mark) for i in layout.places])
            except AmbiguousDate:
                raise
            except InputError as error:
                faults.append((number, str(error)))
                continue
            stamps.append(stamp_ns)
            if layout.station_place is not None:
                stations.append(cells[layout.station_place])
        values = np.array(table, np.float64).reshape(len(table), len(layout.places)).T
        return Rows(np.array(stamps, np.int64), values, stations or None, tuple(faults))

    def _stamp_ns(self, cells: list[str]) -> int:
        layout = self.layout
        needed = layout.width if layout.delimiter == BLANKS else max(layout.places) + 1
        if len(cells) < max(needed, max(layout.time_places) + 1) or any(cells[layout.width :]):
            raise InputError(
                f"{len(cells)} cells where the table has {layout.width} columns; "
                "mend or remove the row"
            )
        cells.extend([""] * (layout.width - len(cells)))
        stamp_ns = self.clock.nanoseconds(" ".join(cells[i] for i in layout.time_places))
        if layout.fraction:
            place, digits = layout.fraction
            if not (cells[place].isdecimal() and len(cells[place]) <= digits):
                raise InputError(f"{quoted(cells[place])} is not a part of a second; mend the row")
            stamp_ns += int(cells[place]) * 10 ** (9 - digits)
        return stamp_ns
