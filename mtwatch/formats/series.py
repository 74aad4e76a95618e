"""Samples as a message or a file gives them, before the config says whose they are."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import numpy as np

from mtwatch.model.arrays import Floats
from mtwatch.model.samples import Packet

LONGEST_SERIES = 65536
# Far beyond the scatter of a GPS fix, and the rounding of a position to 0.01 degrees.
SAME_PLACE_KM = 1.0
_KM_PER_DEGREE = 111.2

Keys = dict[str, Any]  # a table of the config, before it is checked

_PLAIN_NAME = re.compile(r"(?:([hb])([xyz])|e([xy]))")
# FDSN: any band, F for magnetic or Q for electric, then a direction. Digits state no direction.
_SEED_NAME = re.compile(r"[a-z](?:f([nezxy])|q([nexy]))")
_AXES = {"n": "x", "e": "y", "x": "x", "y": "y", "z": "z"}


@dataclass(frozen=True)
class Column:
    """One recorded quantity, and what its format states about it.

    `channel` is what the format takes it for, unless the config says otherwise. A `doubtful` one
    looks like a field but is of unknown direction, so to pass over it would lose data in silence.
    Only `unit` is applied in reading. The calibration is for `init` to draft, and for the config
    to be held against.
    """

    name: str
    channel: str | None = None
    alias: str | None = None
    doubtful: bool = False
    unit: str | None = None
    azimuth_deg: float | None = None
    dipole_m: float | None = None
    sensor: str | None = None
    usual_channel: str | None = None  # of a socket, for `init` to propose
    is_unit_implied: bool = False  # by a format made for magnetic fields, and not stated
    gain: float = 1.0
    gain_unit: str | None = None  # of value * gain, if that is not `unit`
    delay_s: float = 0.0
    response: tuple[Keys, ...] = field(default=(), hash=False)
    is_from_magnetic_north: bool = False
    declination_deg: float | None = None  # to be added to the azimuth
    fault: str | None = None  # why its calibration cannot be drafted
    remarks: tuple[str, ...] = ()  # what the file states, and nothing uses

    def unit_as(self, channel: str) -> str | None:
        return None if self.is_unit_implied and channel.startswith("e") else self.unit


@dataclass(frozen=True)
class Position:
    latitude: float
    longitude: float
    elevation_m: float | None = None

    @property
    def is_known(self) -> bool:
        """Loggers write 0 until they have a fix."""
        return 0 < abs(self.latitude) <= 90 and abs(self.longitude) <= 180

    def distance_km(self, other: "Position") -> float:
        """Rough beyond some hundreds."""
        east = (other.longitude - self.longitude + 180) % 360 - 180
        east *= math.cos(math.radians((self.latitude + other.latitude) / 2))
        return _KM_PER_DEGREE * math.hypot(other.latitude - self.latitude, east)


@dataclass(frozen=True)
class Series:
    """`values` is (columns, n), NaN where missing; `lag` is (n,) or None, as in a Packet."""

    columns: tuple[Column, ...]
    rate_hz: Fraction
    first: int
    values: Floats
    lag: Floats | None = None
    station: str | None = None
    position: Position | None = None

    @property
    def may_hold_a_field(self) -> bool:
        return any(column.channel or column.doubtful for column in self.columns)


def plain_channel(name: str) -> str | None:
    """The channel that a name such as Hx, B_y or EX stands for."""
    match = _PLAIN_NAME.fullmatch(re.sub(r"[\s_.-]", "", name.lower()))
    if match is None:
        return None
    return f"h{match[2]}" if match[1] else f"e{match[3]}"


def seed_channel(code: str) -> str | None:
    """The channel that a SEED code such as LFN or BQE stands for."""
    match = _SEED_NAME.fullmatch(code.lower())
    if match is None:
        return plain_channel(code)
    return f"h{_AXES[match[1]]}" if match[1] else f"e{_AXES[match[2]]}"


def nmea_degrees(text: str, side: str) -> float:
    """From degrees and minutes written as one number, such as 13845.00 with E."""
    degrees, minutes = divmod(float(text), 100)
    return (degrees + minutes / 60) * (-1 if side.upper() in ("S", "W") else 1)


def blank(values: Floats, markers: Sequence[float]) -> Floats:
    """`values`, with NaN where a logger wrote one of `markers`, or its negative, for "missing"."""
    size = np.abs(values)
    if not (size >= min(markers)).any():
        return values
    return np.where(np.isin(size, markers), np.nan, values)


def start_time_s(packet: Packet, rows: Sequence[int]) -> Fraction:
    """When the first sample was taken, going by the mean lag of the channels in `rows`."""
    lag = 0.0
    if packet.lag is not None:
        present = packet.lag[rows][~np.isnan(packet.values[rows])]
        lag = float(present.mean(dtype=np.float64)) if present.size else 0.0
    return (packet.first + Fraction(lag)) / packet.rate_hz
