"""Metronix ATS (a header and counts) and ATSS (bare doubles, with JSON beside them)."""

import math
import re
import struct
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
import orjson

from mtwatch.config.responses.files import content_of
from mtwatch.formats.leap_seconds import gps_time_s
from mtwatch.formats.recordings.even_run import EvenRun
from mtwatch.formats.recordings.recording import Recording
from mtwatch.formats.series import LONGEST_SERIES, Column, Keys, Position, Series, plain_channel
from mtwatch.formats.time_grid import simplest_rate
from mtwatch.formats.units import quantity_of, stated_unit
from mtwatch.model.errors import InputError
from mtwatch.model.text import decode_text, read_text
from mtwatch.model.timebase import parse_rate, parse_time

_ATS_HEADER_BYTES = 1024
_NEWEST_ATS_VERSION = 80
_STEEPEST_TILT_DEG = 5
_UNCOUNTED = 0xFFFFFFFF
_MILLISECONDS_PER_DEGREE = 3_600_000
_ATSS_NAME = re.compile(r".*_T([a-z]+)_(\d{1,7}(?:\.\d{1,9})?)(hz|s)\.atss(?:\.gz)?", re.I | re.A)


def _station(recording: Recording, stated: str) -> str:
    """The header's name; else the folder's, or that above the run's; else the logger's number."""
    folder = recording.path.absolute().parent
    if folder.name.lower().startswith(("meas_", "run_")):
        return stated or folder.parent.name
    is_site = recording.config is not None and recording.site_called(folder.name)
    return stated or (folder.name if is_site else recording.path.name.split(".")[0].split("_")[0])


def _samples(
    recording: Recording, run: EvenRun, header_bytes: int, dtype: str, scale: float
) -> Iterator[Series]:
    size = np.dtype(dtype).itemsize
    with recording.open() as file:
        offset = file.seek(max(recording.offset, header_bytes))
        while count := len(data := file.read(LONGEST_SERIES * size)) // size:
            with np.errstate(all="ignore"):  # absurd values are refused further on
                values = np.frombuffer(data, dtype, count) * scale
            yield from run.series(values[None], (offset - header_bytes) // size)
            offset += count * size
            recording.reach(offset)
            file.seek(offset)  # the logger may be half way through a sample


def _text(field: bytes) -> str:
    return decode_text(field.split(b"\0")[0]).strip()


def _coil_file(recording: Recording, model: str, serial: object, chopper: str) -> list[Keys]:
    """The maker names a coil's calibration by its model and number, as in MFS06e026.txt."""
    kind = re.sub(r"[\W_]", "", model.lower())
    for path in recording.surroundings.near(recording.path, "*.txt") if kind and serial else ():
        if re.search(
            rf"{kind}0*{re.escape(str(serial))}$", re.sub(r"[\W_]", "", path.stem.lower())
        ):
            return [{"file": str(path), "chopper": chopper}]
    return []


def _calibrated_coils(path: Path) -> dict[str, str]:
    """By channel, the numbers of the coils whose curves a measurement's XML holds."""
    try:
        root = content_of(path)
    except (InputError, ValueError):
        return {}
    if isinstance(root, str):
        return {}
    names = {
        c.get("id"): c.findtext("channel_type") for c in root.iterfind(".//channel[channel_type]")
    }
    return {
        str(names.get(coil.get("id"))).strip().lower(): coil.findtext(
            ".//ci_serial_number", ""
        ).strip()
        for coil in root.iterfind(".//calibration_sensors/channel")
        if coil.find(".//caldata") is not None
    }


def _ats_coil(recording: Recording, name: str, model: str, serial: int, chopper: str) -> list[Keys]:
    for path in recording.surroundings.beside(recording.path, "*.xml"):
        if recording.surroundings.load(path, _calibrated_coils).get(name.lower()) == str(serial):
            return [{"file": str(path), "chopper": chopper}]
    return _coil_file(recording, model, serial, chopper)


def is_ats(recording: Recording) -> bool:
    head = recording.head
    return len(head) >= _ATS_HEADER_BYTES and bool(
        re.match(rb"..[^\0][\0-\x08].{34}[EHBeh][xyzXYZ]", head, re.DOTALL) and b"\0" in head[:48]
    )


def read_ats(recording: Recording) -> Iterator[Series]:
    """Values are in mV, since the size of a count changes with each run's gain."""
    head = recording.head
    header_bytes, version, count, rate, start_s, count_mv = struct.unpack_from("<HHIfId", head)
    if version > _NEWEST_ATS_VERSION or header_bytes != _ATS_HEADER_BYTES:
        raise InputError(
            f"ATS version {version} with a header of {header_bytes} bytes is sliced or 64-bit; "
            "convert it to ATSS with Metronix's tools"
        )
    if not 1e-30 < abs(count_mv) < 1e6:
        raise InputError(f"the ATS header gives {count_mv:g} mV a count; the file is damaged")
    name, sensor = _text(head[38:40]), _text(head[40:46])
    (serial,) = struct.unpack_from("<H", head, 46)
    x1, y1, z1, x2, y2, z2, length_m, angle_deg = struct.unpack_from("<8f", head, 48)
    # The ends of a sensor hold over its length and angle, which newer loggers leave at 0.
    azimuth_deg = angle_deg if 0 < abs(angle_deg) <= 360 else None
    if 0.01 <= math.dist((x1, y1), (x2, y2)) < 1e6:
        length_m = math.dist((x1, y1, z1), (x2, y2, z2))
        azimuth_deg = math.degrees(math.atan2(y2 - y1, x2 - x1))
    is_electric, chopper = name.lower().startswith("e"), "on" if head[37] else "off"
    column = Column(
        name,
        plain_channel(name),
        unit="mV",
        azimuth_deg=azimuth_deg,
        dipole_m=length_m if is_electric and 0.01 <= length_m < 1e6 else None,
        sensor=None if is_electric else f"{sensor} {serial}, chopper {chopper}",
        response=() if is_electric else tuple(_ats_coil(recording, name, sensor, serial, chopper)),
    )
    latitude, longitude, elevation_cm = struct.unpack_from("<3i", head, 96)
    position = Position(
        latitude / _MILLISECONDS_PER_DEGREE,
        longitude / _MILLISECONDS_PER_DEGREE,
        elevation_cm / 100,
    )
    station = _station(recording, _text(head[336:448]))
    run = EvenRun(
        (column,), simplest_rate(rate, 1e-6), gps_time_s(Fraction(start_s)), station, position
    )
    yield from _samples(recording, run, header_bytes, "<i4", count_mv)
    found = max(0, recording.offset - header_bytes) // 4
    if found < count != _UNCOUNTED and not recording.growing:
        recording.warn(f"it is cut short, with {found} of the {count} samples in its header")


def is_atss(recording: Recording) -> bool:
    """It has no header, so only the name can tell."""
    return recording.path.name.lower().removesuffix(".gz").endswith(".atss")


def _number(header: dict[str, Any], *keys: str) -> float | None:
    values = (header[key] for key in keys if key in header)
    return next((float(value) for value in values if type(value) in (int, float)), None)


def _atss_start_s(header: dict[str, Any]) -> Fraction:
    if "datetime" in header:
        return parse_time(str(header["datetime"]))
    fraction = _number(header, "fracs") or 0
    if not 0 <= fraction < 1:
        raise InputError(f"fracs in its JSON is {fraction:g}; it must be a part of a second")
    return parse_time(f"{header.get('date')}T{header.get('time')}") + Fraction(str(fraction))


def read_atss(recording: Recording) -> Iterator[Series]:
    match = _ATSS_NAME.fullmatch(recording.path.name)
    if match is None or not Fraction(match[2]):
        raise InputError(
            "an ATSS file's name gives its channel and rate; restore one like "
            "084_ADU-07e_C00_TEx_128Hz.atss"
        )
    name, number = match[1], Fraction(match[2])
    beside = recording.path.with_name(re.sub(r"(?i)\.atss(\.gz)?$", ".json", recording.path.name))
    if not beside.exists():
        raise InputError(f"its start time is in {beside.name}, which is missing; put it beside it")
    try:
        header = orjson.loads(read_text(beside, 4_000_000))
    except orjson.JSONDecodeError:
        header = None
    if not isinstance(header, dict):
        raise InputError(f"{beside.name} is not a JSON object; copy it again from the logger")
    sensor, response = None, []
    if isinstance(coil := header.get("sensor_calibration"), dict) and name[0] not in "Ee":
        chopper = "on" if coil.get("chopper") else "off"
        sensor = f"{coil.get('sensor')} {coil.get('serial')}, chopper {chopper}"
        response = [{"file": str(beside.absolute())}] if coil.get("f") else []
        response = response or _coil_file(
            recording, str(coil.get("sensor")), coil.get("serial"), chopper
        )
    unit, tilt_deg = stated_unit(str(header.get("units"))), _number(header, "tilt", "dip") or 0
    # A tilt of 90 degrees is down. The older "dip" is not heeded: real files give dipoles 90.
    is_vertical, remarks = name.lower().endswith("z"), []
    if "tilt" in header and not is_vertical and abs(tilt_deg) > _STEEPEST_TILT_DEG:
        remarks.append(f"{name} is tilted by {tilt_deg:g} degrees, which is not undone")
    azimuth_deg = _number(header, "azimuth", "angle")
    column = Column(
        name,
        plain_channel(name),
        doubtful=name[0] in "EeHhBb",
        unit=unit,
        azimuth_deg=azimuth_deg or (None if name.lower().endswith("y") else azimuth_deg),
        sensor=sensor,
        gain=-1.0 if is_vertical and tilt_deg < -45 else 1.0,
        response=tuple(response) if quantity_of(unit) == "voltage" else (),
        remarks=tuple(remarks),
    )
    latitude, longitude = _number(header, "latitude"), _number(header, "longitude")
    position = None
    if latitude is not None and longitude is not None:
        position = Position(latitude, longitude, _number(header, "elevation"))
    rate_hz = parse_rate(number if match[3].lower() == "hz" else 1 / number)
    station = _station(recording, str(header.get("site") or ""))
    run = EvenRun((column,), rate_hz, gps_time_s(_atss_start_s(header)), station, position)
    yield from _samples(recording, run, 0, "<f8", 1.0)
