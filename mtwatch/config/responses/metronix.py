"""Metronix coil calibrations: the text file, the JSON beside an ATSS, and a measurement's XML."""

import json
import re
from collections.abc import Mapping, Sequence
from typing import Literal, TypeVar
from xml.etree.ElementTree import Element

import numpy as np

from mtwatch.config.responses.curve import COIL_UNITS, Curve
from mtwatch.config.responses.tables import Column, Line, read_table
from mtwatch.model.errors import quoted

Chopper = Literal["on", "off"]
_Part = TypeVar("_Part")
_SECTION = re.compile(r"\W*chopper\W*(on|off)\b", re.IGNORECASE)
_COLUMNS: tuple[Column, ...] = ("frequency", "amplitude", "phase_deg")


def _choose(parts: Mapping[str, _Part], chopper: Chopper | None) -> _Part:
    if not parts:
        raise ValueError("it holds no calibration of this channel's sensor; remove the response")
    if chopper is None and len(parts) > 1:
        raise ValueError(
            'it has a curve for each state of the chopper; add chopper = "on" or "off", '
            "as the logger had it"
        )
    if chopper is not None and chopper not in parts:
        raise ValueError(
            f"it has no curve with the chopper {chopper}; correct chopper, or the file"
        )
    return parts[chopper] if chopper else next(iter(parts.values()))


def has_sections(lines: Sequence[Line]) -> bool:
    return any(_SECTION.match(text) for _, text in lines)


def read_text_file(lines: Sequence[Line], chopper: Chopper | None) -> Curve:
    sections: dict[str, list[Line]] = {}
    section: list[Line] = []
    for line in lines:
        if match := _SECTION.match(line[1]):
            section = sections.setdefault(match[1].lower(), [])
        else:
            section.append(line)
    curve = read_table(_choose(sections, chopper), _COLUMNS)
    return Curve(curve.rows, curve.places, curve.units or _stated_units(lines))


def _stated_units(lines: Sequence[Line]) -> str:
    """Older files state none; theirs are the maker's usual ones."""
    in_millivolts = any(re.search(r"mV\s*/\s*nT", text, re.IGNORECASE) for _, text in lines)
    return "mV/nT" if in_millivolts else COIL_UNITS


def read_json(text: str, chopper: Chopper | None) -> Curve:
    try:
        sensor = json.loads(text)["sensor_calibration"]
        rows = np.array([sensor["f"], sensor["a"], sensor["p"]], float).reshape(3, -1).T
        state, units = "on" if sensor["chopper"] else "off", str(sensor["units_amplitude"])
        others = str(sensor["units_frequency"]), str(sensor["units_phase"])
    except json.JSONDecodeError as error:
        raise ValueError(f"line {error.lineno} is not valid JSON; correct it") from None
    except (ValueError, KeyError, TypeError, RecursionError):
        raise ValueError(
            "it is not the JSON of a Metronix ATSS or of a Phoenix calibration; give a table"
        ) from None
    _choose({state: rows} if len(rows) else {}, chopper)
    _check_hz_and_degrees(*others)
    return Curve(rows, [f"value {n + 1}" for n in range(len(rows))], units)


def read_measurement(root: Element, channel: str, chopper: Chopper | None) -> Curve:
    ids = {
        each.get("id")
        for each in root.iter("channel")
        if each.findtext("channel_type", "").strip().lower() == channel
    }
    curves: dict[str, list[Element]] = {}
    for sensor in root.iterfind(".//calibration_sensors/channel"):
        for row in sensor.iter("caldata") if sensor.get("id") in ids else ():
            curves.setdefault(row.get("chopper", ""), []).append(row)
    try:
        cells = [
            [{c.tag: c for c in row}[f"c{n}"] for n in "123"] for row in _choose(curves, chopper)
        ]
    except KeyError as error:
        raise ValueError(f"a caldata element lacks {error}; use the coil's text file") from None
    frequency, amplitude, phase = (cell.get("unit", "") for cell in cells[0])
    _check_hz_and_degrees(frequency, phase)
    rows = np.array([[float(cell.text or "nan") for cell in row] for row in cells])
    return Curve(rows, [f"caldata {n + 1}" for n in range(len(rows))], amplitude or None)


def _check_hz_and_degrees(frequency: str, phase: str) -> None:
    if frequency.lower() != "hz" or not phase.lower().startswith("deg"):
        raise ValueError(
            f"it has {quoted(frequency)} and {quoted(phase)}, not Hz and degrees; give a table"
        )
