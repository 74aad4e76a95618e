"""IAGA-2002, the exchange format of geomagnetic observatories."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mtwatch.formats.geomagnetic import MISSING, RADIANS, cartesian, element_channel
from mtwatch.formats.recordings.lines import Lines
from mtwatch.formats.recordings.recording import Recording
from mtwatch.formats.recordings.text_table.layout import BLANKS, Layout
from mtwatch.formats.recordings.text_table.rows import RowParser
from mtwatch.formats.recordings.text_table.table import Table
from mtwatch.formats.recordings.text_table.timestamps import Clock
from mtwatch.formats.series import Column, Position, Series, blank
from mtwatch.model.errors import InputError
from mtwatch.model.text import decode_text

_HEADING = re.compile(r"\s*DATE\s+TIME\s+DOY((?:\s+\w+){1,16})\s*\|?\s*", re.IGNORECASE)


def recognises(recording: Recording) -> bool:
    return bool(re.search(r"(?im)^ *Format +IAGA-?2002", decode_text(recording.head[:2048])))


def _number(header: str, label: str) -> float | None:
    match = re.search(rf"(?im)^[ #]*{label} +(-?\d{{1,6}}(?:\.\d+)?)\s", header)
    return float(match[1]) if match else None


def _position(header: str) -> Position | None:
    latitude = _number(header, "Geodetic Latitude")
    longitude = _number(header, "Geodetic Longitude")
    if latitude is None or longitude is None:
        return None
    return Position(latitude, (longitude + 180) % 360 - 180, _number(header, "Elevation"))


def read(recording: Recording) -> Iterator[Series]:
    lines = Lines(recording)
    top = lines.top()
    headings = ((number, _HEADING.fullmatch(line[:200])) for number, line in enumerate(top))
    number, heading = next(((n, match) for n, match in headings if match), (0, None))
    if heading is None:
        raise InputError("the IAGA-2002 header has no line DATE TIME DOY ...; fetch the file again")
    header, names = "\n".join(top[:number]) + "\n", heading[1].upper().split()
    code = re.search(r"(?im)^ *IAGA CODE +(\w+)", header)
    station = code[1].upper() if code else names[0][:3]
    letters = ["" if name.endswith("NUL") else name[-1] for name in names]
    layout = Layout(
        BLANKS,
        width=3 + len(names),
        skip_lines=number + 1,
        time_places=(0, 1),
        columns=tuple(Column(name) for name in names),
        places=tuple(range(3, 3 + len(names))),
        station=station,
    )
    # A variometer's D and E are measured from a baseline, stated in tenths of a minute of arc.
    is_variation = re.search(r"(?im)^ *Data Type +(variation|reported|V)\b", header) is not None
    is_turned = "E" in letters or ("D" in letters and is_variation)
    baseline_deg = (_number(header, "DECBAS") or 0) / 600 if is_turned else 0
    azimuths = {"hx": baseline_deg, "hy": baseline_deg + 90} if baseline_deg else {}
    position = _position(header)
    for series in Table(recording, lines, RowParser(layout, Clock())).read():
        rows = dict(zip(letters, blank(series.values, MISSING), strict=True))
        elements = cartesian(rows, RADIANS["minutes"])
        channels = {letter: element_channel(letter, elements) for letter in elements}
        columns = tuple(
            Column(letter, channel, station + letter, False, "nT", azimuths.get(channel or ""))
            for letter, channel in channels.items()
        )
        values = np.array(list(elements.values()))
        yield replace(series, columns=columns, values=values, position=position)
