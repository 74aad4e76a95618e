"""Zonge's Z3D and Phoenix's MTU-5C files, through the optional mt-io."""

import importlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from mtwatch.errors import InputError, quoted
from mtwatch.streams.codecs.grid import Grid, simplest_rate, steady_lag
from mtwatch.streams.codecs.series import LONGEST_SERIES, Column, Position, Series, plain_channel
from mtwatch.streams.codecs.units import stated_unit
from mtwatch.streams.files.recording import Recording
from mtwatch.timebase import parse_time


def is_zen(recording: Recording) -> bool:
    return b"GPS Brd339" in recording.head[:512]


def is_phoenix(recording: Recording) -> bool:
    """The header begins with the file's type, its version, its own length and the model."""
    head = recording.head
    return head[:1] in (b"\1", b"\2") and head[2:4] == b"\x80\0" and head[4:7].isalpha()


def read_zen(recording: Recording) -> Iterator[Series]:
    return _read(recording, "zen", lambda zen: [zen.read_z3d(recording.path)])


def read_phoenix(recording: Recording) -> Iterator[Series]:
    return _read(recording, "phoenix", lambda phoenix: [phoenix.read_phoenix(recording.path)])


def _read(recording: Recording, maker: str, load: Callable[[Any], list[Any]]) -> Iterator[Series]:
    try:
        importlib.import_module("loguru").logger.disable("")  # it would log to standard output
        module = importlib.import_module(f"mt_io.{maker}")
    except ImportError:
        raise InputError(
            f"reading {maker.title()} files needs mt-io; run: pip install 'mtwatch[vendors]'"
        ) from None
    try:
        channels = load(module)
    except Exception as error:  # mt-io raises whatever its parsing runs into
        cause = quoted(f"{type(error).__name__}: {error}", 160)
        raise InputError(
            f"mt-io cannot read it ({cause}); keep the names and folders that the logger gave"
        ) from None
    for channel in channels:
        if channel is None:
            raise InputError("mt-io finds no sound GPS stamps in it; leave it out")
        yield from _series(channel)


def _series(channel: Any) -> Iterator[Series]:
    about, site = channel.channel_metadata, channel.station_metadata
    column = Column(
        about.component,
        plain_channel(about.component),
        doubtful=True,
        unit=stated_unit(str(about.units)),
        azimuth_deg=about.measurement_azimuth or None,
        dipole_m=getattr(about, "dipole_length", None) or None,
    )
    place = site.location
    position = Position(place.latitude or 0, place.longitude or 0, place.elevation)
    rate_hz = simplest_rate(float(channel.sample_rate), 1e-4)
    first, lag = Grid(rate_hz).place_start(parse_time(channel.start.isoformat()))
    for start in range(0, len(channel.ts), LONGEST_SERIES):
        values = np.asarray(channel.ts[start : start + LONGEST_SERIES], np.float64)
        lags = steady_lag(lag, values.size)
        yield Series(
            (column,), rate_hz, first + start, values[None], lags, site.id or None, position
        )
