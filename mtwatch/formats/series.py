"""Samples as a message or a file gives them, before the config says whose they are."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

import numpy as np

from mtwatch.model.arrays import Floats
from mtwatch.model.samples import Packet

LONGEST_SERIES = 65536

_PLAIN_NAME = re.compile(r"(?:([hb])([xyz])|e([xy]))")
# FDSN: any band, F for magnetic or Q for electric, then a direction. Digits state no direction.
_SEED_NAME = re.compile(r"[a-z](?:f([nezxy])|q([nexy]))")
_AXES = {"n": "x", "e": "y", "x": "x", "y": "y", "z": "z"}


@dataclass(frozen=True)
class Column:
    """One recorded quantity, and what its format states about it.

    `channel` is what the format takes it for, unless the config says otherwise. A `doubtful` one
    looks like a field but is of unknown direction, so to pass over it would lose data in silence.
    """

    name: str
    channel: str | None = None
    alias: str | None = None
    doubtful: bool = False
    unit: str | None = None
    azimuth_deg: float | None = None
    dipole_m: float | None = None
    sensor: str | None = None
    response_file: Path | None = None


@dataclass(frozen=True)
class Position:
    latitude: float
    longitude: float
    elevation_m: float | None = None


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
