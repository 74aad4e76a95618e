"""The B423 files of the LEMI-423: 1024 bytes of text, then a stamped record for each sample."""

import re
from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from mtwatch.formats.recordings.folders import folder_name
from mtwatch.formats.recordings.recording import Recording
from mtwatch.formats.series import LONGEST_SERIES, Column, Position, Series, nmea_degrees
from mtwatch.formats.time_grid import NANOSECONDS, Grid
from mtwatch.model.errors import InputError
from mtwatch.model.text import decode_text
from mtwatch.model.timebase import parse_rate

_HEADER_BYTES = 1024
_RECORD = np.dtype([("second", "<u4"), ("tick", "<u2"), ("counts", "<i4", 5), ("status", "V4")])
# mt-io calls the magnetic values nT, with a coil's table on top. The header's factors span
# 6250 of them, against 625000 uV of an electric input, so they are the coil's millivolts.
_COLUMNS = (
    *(Column(f"B{axis}", f"h{axis}", unit="mV", sensor="a coil") for axis in "xyz"),
    *(Column(f"E{axis}", f"e{axis}", unit="uV") for axis in "xy"),
)
_FACTORS, _OFFSETS = ("Kmx", "Kmy", "Kmz", "Ke1", "Ke2"), ("Ax", "Ay", "Az", "Ae1", "Ae2")


def recognises(recording: Recording) -> bool:
    return re.match(rb"\s*%LEMI-?423", recording.head) is not None


def _coefficient(header: str, name: str) -> float:
    match = re.search(rf"%\s*{name}\s*=\s*([-+]?\d+\.?\d*(?:[eE][-+]?\d\d?)?)\s", header)
    if match is None:
        raise InputError(f"its header lacks {name}; the file is damaged")
    return float(match[1])


def _position(header: str) -> Position | None:
    north, east = (re.search(rf"%{key} +(\d+\.\d+),([NSEW])", header) for key in ("Lat", "Lon"))
    if north is None or east is None:
        return None
    height = re.search(r"%Alt +(-?\d+\.?\d*)", header)
    elevation_m = float(height[1]) if height else None
    return Position(nmea_degrees(*north.groups()), nmea_degrees(*east.groups()), elevation_m)


def _timing(data: bytes) -> tuple[Fraction, int]:
    """The rate, and the ticks in a second. The header has neither."""
    records = np.frombuffer(data, _RECORD, len(data) // _RECORD.itemsize)
    ticks = records["tick"].astype(np.int64)
    steps, ends = np.diff(ticks), np.diff(records["second"].astype(np.int64)) == 1
    if not ends.any() or not (steps > 0).any():
        raise InputError("it ends within its first second, so it does not show its sample rate")
    step = int(np.median(steps[steps > 0]))
    in_a_second = int(ticks[:-1][ends].max()) + step
    return parse_rate(Fraction(in_a_second, step)), in_a_second


def read(recording: Recording) -> Iterator[Series]:
    """Values are voltages, by the header's factors and offsets."""
    header = decode_text(recording.head[:_HEADER_BYTES])
    factors, offsets = (
        np.array([[_coefficient(header, name)] for name in names]) for names in (_FACTORS, _OFFSETS)
    )
    # The logger names its files by their time, so only the folder can tell the site.
    is_named_by_time = recording.path.name.split(".")[0].isdecimal()
    station, position = folder_name(recording.path) if is_named_by_time else None, _position(header)
    with recording.open() as file:
        file.seek(_HEADER_BYTES)
        if len(start := file.read(LONGEST_SERIES * _RECORD.itemsize)) < _RECORD.itemsize:
            return
        rate_hz, ticks_per_s = _timing(start)
        grid, offset = Grid(rate_hz), file.seek(max(recording.offset, _HEADER_BYTES))
        while (
            count := len(data := file.read(LONGEST_SERIES * _RECORD.itemsize)) // _RECORD.itemsize
        ):
            records = np.frombuffer(data, _RECORD, count)
            records = records[records["second"] > 0]  # a power cut leaves zeros
            if (records["tick"] >= ticks_per_s).any():
                raise InputError(
                    f"a record after byte {offset} has no possible time; it is damaged"
                )
            stamps_ns = records["second"].astype(np.int64) * NANOSECONDS
            stamps_ns += records["tick"].astype(np.int64) * NANOSECONDS // ticks_per_s
            for first, run, lag in grid.place(stamps_ns, records["counts"].T * factors + offsets):
                yield Series(_COLUMNS, rate_hz, first, run, lag, station, position)
            offset += count * _RECORD.itemsize
            recording.reach(offset)
            file.seek(offset)  # the logger may be half way through a record
