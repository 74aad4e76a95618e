"""The daily text files of the LEMI-424, which have no heading and name no station."""

import re
from collections.abc import Iterator
from dataclasses import replace

from mtwatch.formats.recordings.folders import folder_name
from mtwatch.formats.recordings.lines import Lines
from mtwatch.formats.recordings.recording import Recording
from mtwatch.formats.recordings.text_table.layout import BLANKS, Layout
from mtwatch.formats.recordings.text_table.rows import RowParser
from mtwatch.formats.recordings.text_table.table import Table
from mtwatch.formats.recordings.text_table.timestamps import Clock
from mtwatch.formats.series import Column, Position, Series
from mtwatch.model.text import decode_text

_COLUMNS = (
    *(Column(f"B{axis}", f"h{axis}", unit="nT") for axis in "xyz"),
    Column("temperature_e"),
    Column("temperature_h"),
    Column("E1", "ex", unit="mV/km"),
    Column("E2", "ey", unit="mV/km"),
    Column("E3", unit="mV/km"),
    Column("E4", unit="mV/km"),
    Column("battery"),
)
_NUMBER = r"[ \t]+-?\d+\.\d+"
_ANGLE = r"[ \t]+(\d{1,3})(\d\d\.\d+)[ \t]+([NSEW])"  # degrees, then minutes
_ROW = re.compile(
    rf"(?m)^ *\d{{4}}(?: \d\d){{5}}(?:{_NUMBER}){{10}}"
    rf"(?:({_NUMBER}){_ANGLE}{_ANGLE}(?:[ \t]+\S+){{3}})?[ \t]*$"
)


def _first_row(recording: Recording) -> re.Match[str] | None:
    """Among the first few, as the very first may be damaged. A heading makes it a plain table."""
    top = decode_text(recording.head[:2048])
    row = _ROW.search(top)
    return None if row is None or re.search("[a-z]{2}", top[: row.start()], re.I) else row


def recognises(recording: Recording) -> bool:
    return _first_row(recording) is not None


def _degrees(whole: str, minutes: str, side: str) -> float:
    return (int(whole) + float(minutes) / 60) * (-1 if side in "SW" else 1)


def read(recording: Recording) -> Iterator[Series]:
    row = _first_row(recording)
    assert row is not None
    position = None
    if row[1]:
        position = Position(
            _degrees(*row.group(2, 3, 4)), _degrees(*row.group(5, 6, 7)), float(row[1])
        )
    # The logger names its files by their time, so only the folder can tell the site.
    is_named_by_time = recording.path.name.split(".")[0].isdecimal()
    layout = Layout(
        BLANKS,
        width=len(row[0].split()),
        skip_lines=0,
        time_places=tuple(range(6)),
        columns=_COLUMNS,
        places=tuple(range(6, 6 + len(_COLUMNS))),
        station=folder_name(recording.path) if is_named_by_time else None,
    )
    for series in Table(recording, Lines(recording), RowParser(layout, Clock())).read():
        yield replace(series, position=position)
