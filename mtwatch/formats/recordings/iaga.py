"""IAGA-2002, the exchange format of geomagnetic observatories."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from fractions import Fraction

import numpy as np

from mtwatch.formats.geomagnetic import MISSING, RADIANS, cartesian, element_channel
from mtwatch.formats.recordings.lines import Lines
from mtwatch.formats.recordings.recording import Recording
from mtwatch.formats.recordings.text_table.layout import BLANKS, Layout
from mtwatch.formats.recordings.text_table.rows import RowParser
from mtwatch.formats.recordings.text_table.table import Table
from mtwatch.formats.recordings.text_table.timestamps import Clock
from mtwatch.formats.series import Column, Position, Series, blank
from mtwatch.formats.units import stated_unit
from mtwatch.model.errors import InputError
from mtwatch.model.text import decode_text

_HEADING = re.compile(r"\s*DATE\s+TIME\s+DOY((?:\s+[\w-]+){1,16})\s*\|?\s*", re.IGNORECASE)
_ELECTRIC = {"E-N": "ex", "EN": "ex", "EX": "ex", "E-E": "ey", "EE": "ey", "EY": "ey"}
_ELECTRIC_UNIT = re.compile(r"(?<![A-Za-z])[mu]?V/k?m\b")
# The mean of 60 values, stamped at the first, is that of a time 29.5 of their steps later.
_UNCENTRED = re.compile(r"(?im)^ *Data Interval Type.*\((?:00:)?00 ?- ?(?:00:)?59\)")
_UNCENTRED_SHARE = 29.5 / 60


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


def _element(name: str, station: str, header: str) -> str:
    element = name.removeprefix(station) if name.startswith(station) else name[3:] or name
    # Some observatories give D as the east component, and say so only in a remark.
    is_in_nt = re.search(r"(?m)^ *#.*\bD\b[^,.;]{0,30}\b(in|is|units?:?) nT\b", header)
    return "E" if element == "D" and is_in_nt else "" if name.endswith("NUL") else element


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
    letters = [_element(name, station, header) for name in names]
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
    baseline_deg = (_number(header, "DECBAS") or 0) / 600
    is_turned = "E" in letters or ("D" in letters and is_variation)
    azimuths = {"hx": baseline_deg, "hy": baseline_deg + 90} if is_turned and baseline_deg else {}
    # Electric fields are also published under the letters of the magnetic ones.
    stated = _ELECTRIC_UNIT.search(header)
    is_unsure = stated is not None and not _ELECTRIC.keys() & letters
    position, is_uncentred = _position(header), _UNCENTRED.search(header) is not None

    def column_of(letter: str, elements: Mapping[str, object], rate_hz: Fraction) -> Column:
        delay_s = -float(_UNCENTRED_SHARE / rate_hz) if is_uncentred else 0.0
        if letter in _ELECTRIC or (is_unsure and letter in ("X", "Y")):
            unit = stated_unit(stated[0]) if stated and not is_unsure else None
            channel = _ELECTRIC.get(letter)
            return Column(letter, channel, station + letter, True, unit, delay_s=delay_s)
        channel = element_channel(letter, elements)
        return Column(
            letter,
            channel,
            station + letter,
            unit="nT",
            is_unit_implied=True,
            azimuth_deg=azimuths.get(channel or ""),
            delay_s=delay_s,
            is_from_magnetic_north="E" in letters and not baseline_deg,
        )

    for series in Table(recording, lines, RowParser(layout, Clock())).read():
        rows = dict(zip(letters, blank(series.values, MISSING), strict=True))
        elements = cartesian(rows, RADIANS["minutes"])
        columns = tuple(column_of(letter, elements, series.rate_hz) for letter in elements)
        values = np.array(list(elements.values()))
        yield replace(series, columns=columns, values=values, position=position)
