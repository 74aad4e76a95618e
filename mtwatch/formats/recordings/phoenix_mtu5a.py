"""Phoenix's MTU-5A: TS2 to TS5 hold records with a tag each, and the TBL file their settings."""

import struct
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from fractions import Fraction
from pathlib import Path

import numpy as np

from mtwatch.formats.leap_seconds import gps_time_s
from mtwatch.formats.recordings.even_run import EvenRun
from mtwatch.formats.recordings.mt_io import mt_io
from mtwatch.formats.recordings.recording import NotRead, Recording
from mtwatch.formats.series import Column, Keys, Position, Series, nmea_degrees
from mtwatch.model.errors import InputError
from mtwatch.model.samples import CHANNELS
from mtwatch.model.timebase import parse_rate

_TAG_BYTES = 32
# Second, minute, hour, day, month, year, century; scans, channels, the tag's length, and the rate.
_TAG = struct.Struct("<6BxB2xHBB4xH")
_FULL_SCALE = 2**23


def _tag(data: bytes) -> tuple[Fraction, int, int, int] | None:
    """The time of a record in GPS time, its scans, its channels and its rate."""
    second, minute, hour, day, month, year, century, scans, channels, length, rate_hz = (
        _TAG.unpack_from(data)
    )
    is_sound = century in (19, 20) and second <= 60 and 0 < channels <= 8
    if is_sound and length == _TAG_BYTES and scans and rate_hz:
        with suppress(ValueError):
            start = datetime(100 * century + year, month, day, hour, minute, tzinfo=UTC)
            return gps_time_s(Fraction(int(start.timestamp()))) + second, scans, channels, rate_hz
    return None


def recognises(recording: Recording) -> bool:
    return len(recording.head) >= _TAG_BYTES and _tag(recording.head) is not None


def _table(path: Path) -> Keys:
    with mt_io("phoenix.readers.mtu", "a Phoenix MTU-5A file") as mtu:
        return dict(mtu.MTUTable(path).tbl_dict)


def _column(table: Keys, number: int) -> Column:
    channel = next((name for name in CHANNELS if table.get(f"CH{name.upper()}") == number), None)
    if channel is None:
        return Column(f"channel {number}", unit="counts")
    field, name = channel[0].upper(), channel.upper()
    try:
        gain = table[f"{field}GN"] * (table["HATT"] if field == "H" else 1)
        millivolts = 1000 * table["FSCV"] / _FULL_SCALE / gain
    except (KeyError, ZeroDivisionError):
        raise InputError("its TBL file lacks the gains; copy that again from the card") from None
    remarks = ["the receiver's own calibration (CLB) is not read, so its filters stay in"]
    if declination_deg := table.get("DECL"):
        remarks.append(
            f"its table states a declination of {declination_deg:g} degrees; if its azimuths count "
            "from magnetic north, give the site that declination_deg"
        )
    return Column(
        channel.capitalize(),
        channel,
        unit="counts",
        azimuth_deg=table.get(f"{field}AZM", 0.0) + 90 * channel.endswith("y"),
        dipole_m=table.get(f"{name}LN") or None,
        sensor=f"coil {table.get(f'{name}SN', '')}".strip() if field == "H" else None,
        gain=millivolts,
        gain_unit="mV",
        remarks=tuple(remarks),
    )


def _position(table: Keys) -> Position | None:
    try:
        latitude, longitude = (nmea_degrees(*table[key].split(",")) for key in ("LATG", "LNGG"))
    except (KeyError, ValueError, TypeError):
        return None
    return Position(latitude, longitude, table.get("ELEV"))


def read(recording: Recording) -> Iterator[Series]:
    """Values are in counts. Each record has its own time, since the fast bands come in bursts."""
    stem = recording.path.name.split(".")[0]
    tables = recording.surroundings.beside(recording.path, "*.tbl")
    path = next((path for path in tables if path.stem.lower() == stem.lower()), None)
    if path is None:
        raise NotRead(f"its channels and gains are in {stem}.TBL; put that beside it")
    table = recording.surroundings.load(path, _table)
    run = EvenRun((), Fraction(1), Fraction(0), table.get("SITE") or stem, _position(table))
    with recording.open() as file:
        while (data := file.read(_TAG_BYTES)).strip(b"\0") and len(data) == _TAG_BYTES:
            if (tag := _tag(data)) is None:
                raise InputError(f"the tag at byte {file.tell() - _TAG_BYTES} is damaged")
            start_s, scans, channels, rate_hz = tag
            if len(data := file.read(3 * channels * scans)) < 3 * channels * scans:
                recording.warn("the last record is cut short and was left out")
                return
            if len(run.columns) != channels:
                columns = tuple(_column(table, number + 1) for number in range(channels))
                run = replace(run, columns=columns)
            low, middle, high = np.frombuffer(data, np.uint8).reshape(scans, channels, 3).T
            counts = high.view(np.int8).astype(float) * 65536 + middle * 256.0 + low
            yield from replace(run, rate_hz=parse_rate(rate_hz), start_s=start_s).series(counts)
