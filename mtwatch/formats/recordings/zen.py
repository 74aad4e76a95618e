"""Zonge's Z3D: a header of text, then each second's counts after a GPS stamp."""

import io
import math
import re
import struct
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from mtwatch.config.responses.curve import Curve
from mtwatch.config.responses.files import LARGEST_RESPONSE_BYTES
from mtwatch.config.responses.zonge import is_antenna_file
from mtwatch.formats.recordings.even_run import EvenRun
from mtwatch.formats.recordings.mt_io import mt_io
from mtwatch.formats.recordings.recording import Recording
from mtwatch.formats.series import Column, Keys, Position, Series, plain_channel
from mtwatch.formats.time_grid import simplest_rate
from mtwatch.model.errors import InputError
from mtwatch.model.text import read_text

_BLOCK_BYTES = 1 << 20
_FLAG = struct.pack("<2i", 2**31 - 1, -(2**31))
_STAMP_BYTES = 64
_TICKS_PER_S = 1024
_WEEK_S = 604_800
_GPS_EPOCH_S = 315_964_800
_VOLTS_PER_COUNT = 2.048 / 2**31  # at a gain of 1
_METRES_PER = {"m": 1.0, "ft": 0.3048, "km": 1000.0}


def recognises(recording: Recording) -> bool:
    return b"GPS Brd339" in recording.head[:512]


def _between_stamps(file: io.BufferedIOBase) -> Iterator[tuple[int, bytes]]:
    """Each GPS stamp's second of the week, with the samples up to the next stamp."""
    rest, is_header = b"", True
    while more := file.read(_BLOCK_BYTES):
        *blocks, rest = (rest + more).split(_FLAG)
        if len(rest) > 16 * _BLOCK_BYTES:
            raise InputError("its GPS stamps stop; the file is damaged")
        for block in blocks:
            if not is_header:
                ticks = int.from_bytes(block[:4], "little", signed=True)
                yield round(ticks / _TICKS_PER_S), block[_STAMP_BYTES - len(_FLAG) :]
            is_header = False


def read(recording: Recording) -> Iterator[Series]:
    """Values are in counts. Only a second that lies whole between two stamps has a sure time."""
    if recording.is_compressed:
        raise InputError("a Z3D file cannot be read through gzip; unpack it first")
    with mt_io("zen", "a Z3D file") as zen:
        z3d = zen.Z3D(recording.path)
        z3d.read_all_info()
        if z3d.header.old_version:
            raise InputError("this Z3D has the oldest layout; convert it to MTH5 with mth5")
        rate_hz, column = simplest_rate(z3d.sample_rate, 1e-6), _column(recording, z3d)
        position = Position(z3d.latitude or 0, z3d.longitude or 0, z3d.elevation)
        week_start_s = _GPS_EPOCH_S + int(z3d.header.gpsweek) * _WEEK_S
    origin_s, damaged = None, 0
    with recording.open() as file:
        seconds = _between_stamps(file)
        next(seconds, None)  # the first holds what the buffer had before the start
        for week_s, data in seconds:
            if len(data) != 4 * rate_hz:
                damaged += 1
                continue
            origin_s = week_s if origin_s is None else origin_s
            start_s = Fraction(week_start_s + origin_s + (week_s - origin_s) % _WEEK_S)
            run = EvenRun((column,), rate_hz, start_s, z3d.station or None, position)
            yield from run.series(np.frombuffer(data, "<i4").astype(np.float64)[None])
    if damaged:
        recording.warn(f"{damaged} seconds have too few or too many samples, and are left out")


def _stated(metadata: Any, key: str) -> str:
    return str(getattr(metadata, key, None) or "").strip()


def _column(recording: Recording, z3d: Any) -> Column:
    name, about, remarks = z3d.component, z3d.metadata, []
    channel, is_electric = plain_channel(name), name.startswith("e")
    if int(re.sub(r"\.0$", "", _stated(z3d.header, "attenchannelsmask")) or "0", 0):
        remarks.append("its header says that an attenuator was on; divide the gain by its factor")
    if channel != "hz" and float(_stated(about, "ch_incl") or 0):
        remarks.append(f"{name} is inclined by {about.ch_incl} degrees, and is taken as level")
    ends = [_stated(about, f"ch_offset_xyz{end}").split(":") for end in "12"]
    if is_electric and not _stated(about, "ch_azimuth") and min(map(len, ends)) > 1:
        along, across = (float(ends[1][axis]) - float(ends[0][axis]) for axis in (0, 1))
        # Zonge's y is to the left of x, so a dipole that points east runs against it.
        forward, aside = (-across, along) if channel == "ey" else (along, across)
        if abs(aside) > 0.01 * forward:
            remarks.append(f"the electrodes of {name} lie off its axis; give it its azimuth_deg")
    is_up = channel == "hz" and _stated(about, "rx_zpositive") == "up"
    coil = next(filter(None, (_stated(about, f) for f in ("cal_ant", "ch_antsn", "ch_number"))), "")
    metres = _METRES_PER.get(_stated(about, "unit_length") or "m")
    stages, fault = [], None
    try:
        stages = [] if is_electric else _coil(recording, about.coil_cal, coil)
    except ValueError as error:
        fault = f"the table of coil {coil} in its header: {error}"
    return Column(
        name,
        channel,
        doubtful=True,
        unit="counts",
        azimuth_deg=_azimuth_deg(about, channel),
        dipole_m=float(z3d.dipole_length) * metres or None if is_electric and metres else None,
        sensor=None if is_electric else f"coil {coil}",
        gain=1000 * _volts_per_count(z3d.header) * (-1 if is_up else 1),
        gain_unit="mV",
        response=(*stages, *_board(about, z3d.sample_rate)) if stages or is_electric else (),
        fault=fault,
        remarks=tuple(remarks),
    )


def _volts_per_count(header: Any) -> float:
    """A factor other than the converter's own is taken to include the gain."""
    if math.isclose(header.ch_factor, _VOLTS_PER_COUNT, rel_tol=1e-4):
        return _VOLTS_PER_COUNT / float(header.ad_gain or 1)
    return float(header.ch_factor)


def _azimuth_deg(about: Any, channel: str | None) -> float:
    """A y channel with the azimuth of x has been given that of the whole layout."""
    x_deg = float(_stated(about, "rx_xazimuth") or 0)
    own_deg = float(_stated(about, "ch_azimuth") or x_deg)
    if (channel or "").endswith("y") and own_deg == x_deg:
        return float(_stated(about, "rx_yazimuth") or x_deg + 90)
    return own_deg


def _coil(recording: Recording, table: Any, coil: str) -> list[Keys]:
    """The header's table is in Hz, mV/nT and milliradians. mt-io takes its frequencies for rad/s,
    but they are those of amtant.cal, and put an ANT/4's upper corner at its rated 1 kHz.
    """
    if table is not None and len(table):
        rows = np.column_stack([table.frequency, table.amplitude, np.degrees(table.phase / 1000)])
        curve = Curve(rows, [f"row {n + 1}" for n in range(len(rows))], "mV/nT")
        return [{"name": f"coil {coil}"} | curve.as_filter(None, None)]
    for path in recording.surroundings.near(recording.path, "*.cal"):
        if coil in recording.surroundings.load(path, _coils_in):
            return [{"file": str(path), "code": coil}]
    return []


def _coils_in(path: Path) -> set[str]:
    try:
        text = read_text(path, LARGEST_RESPONSE_BYTES)
    except InputError:
        return set()
    return set(re.findall(r"(?m)^[ \t]*(\d+)[ \t]", text)) if is_antenna_file(text) else set()


def _board(about: Any, rate_hz: float) -> list[Keys]:
    """The board's own gain. Its phase is a delay that all channels share, and is left alone."""
    gains = []
    if getattr(about.board_cal, "dtype", None) is not None:  # rates are 256 Hz times 2 ** code
        rows = about.board_cal
        gains = [float(row.amplitude) for row in rows if 256 * 2 ** float(row.rate) == rate_hz]
    if table := (getattr(about, "cal_board", None) or {}).get(int(rate_hz)):
        gains = [table["amplitude"]]
    return [{"name": "board", "factor": round(float(np.median(gains)), 6)}] if gains else []
