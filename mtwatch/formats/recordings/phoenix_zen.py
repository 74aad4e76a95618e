"""Zonge's Z3D and Phoenix's decimated files, whose headers the optional mt-io reads.

Its readers of whole channels are not used. In mt-io 0.0.5 they drop a Z3D's zeros and close its
gaps, and of Phoenix's files they read the whole folder, or only the first burst.
"""

import importlib
import io
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from typing import Any

import numpy as np

from mtwatch.formats.recordings.recording import Recording, needs_extra
from mtwatch.formats.series import LONGEST_SERIES, Column, Position, Series, plain_channel
from mtwatch.formats.time_grid import Grid, simplest_rate, steady_lag
from mtwatch.model.errors import InputError, quoted
from mtwatch.model.timebase import parse_time

_BLOCK_BYTES = 1 << 20
_ZEN_FLAG = struct.pack("<2i", 2**31 - 1, -(2**31))
_ZEN_STAMP_BYTES = 64
_ZEN_TICKS_PER_S = 1024
_WEEK_S = 604_800
_PHOENIX_HEADER_BYTES = 128
_BURST_HEADER_BYTES = 32
_FASTEST_CONTINUOUS_HZ = 150


def is_zen(recording: Recording) -> bool:
    return b"GPS Brd339" in recording.head[:512]


def is_phoenix(recording: Recording) -> bool:
    """The header begins with the file's type, its version, its own length and the model."""
    head = recording.head
    return head[:1] in (b"\1", b"\2") and head[2:4] == b"\x80\0" and head[4:7].isalpha()


@contextmanager
def _mt_io(recording: Recording, module: str, kind: str) -> Iterator[Any]:
    if recording.is_compressed:
        raise InputError(f"{kind} cannot be read through gzip; unpack it first")
    try:
        logger = importlib.import_module("loguru").logger
        imported = importlib.import_module(f"mt_io.{module}")
    except ImportError:
        raise needs_extra(kind) from None
    logger.disable("")  # it would log to standard output
    try:
        yield imported
    except (InputError, OSError):
        raise
    except Exception as error:  # mt-io raises whatever its parsing runs into
        cause = quoted(f"{type(error).__name__}: {error}", 160)
        raise InputError(
            f"mt-io cannot read it ({cause}); keep the names and folders that the logger gave"
        ) from None


def _seconds(moment: Any) -> Fraction:
    return parse_time(moment.isoformat())


def _between_stamps(file: io.BufferedIOBase) -> Iterator[tuple[int, bytes]]:
    """Each GPS stamp's second of the week, with the samples up to the next stamp."""
    rest, is_header = b"", True
    while more := file.read(_BLOCK_BYTES):
        *blocks, rest = (rest + more).split(_ZEN_FLAG)
        if len(rest) > 16 * _BLOCK_BYTES:
            raise InputError("its GPS stamps stop; the file is damaged")
        for block in blocks:
            if not is_header:
                ticks = int.from_bytes(block[:4], "little", signed=True)
                yield round(ticks / _ZEN_TICKS_PER_S), block[_ZEN_STAMP_BYTES - len(_ZEN_FLAG) :]
            is_header = False


def read_zen(recording: Recording) -> Iterator[Series]:
    """Values are in counts. Only a second that lies whole between two stamps has a sure time."""
    with _mt_io(recording, "zen", "a Z3D file") as zen, recording.open() as file:
        z3d = zen.Z3D(recording.path)
        z3d.read_all_info()
        if z3d.header.old_version:
            raise InputError("this Z3D has the oldest layout; convert it to MTH5 with mth5")
        name, rate_hz = z3d.component, simplest_rate(z3d.sample_rate, 1e-6)
        column = Column(
            name,
            plain_channel(name),
            doubtful=True,
            unit="counts",
            azimuth_deg=float(z3d.metadata.ch_azimuth or 0) or None,
            dipole_m=float(z3d.dipole_length) or None if name.startswith("e") else None,
        )
        position = Position(z3d.latitude or 0, z3d.longitude or 0, z3d.elevation)
        seconds = _between_stamps(file)
        next(seconds, None)  # the first holds what the buffer had before the start
        origin, damaged = None, 0
        for week_s, data in seconds:
            if len(data) != 4 * rate_hz:
                damaged += 1
                continue
            if origin is None:
                origin = week_s, _seconds(z3d.get_UTC_date_time(z3d.header.gpsweek, week_s))
            start_s = origin[1] + (week_s - origin[0]) % _WEEK_S
            values = np.frombuffer(data, "<i4").astype(np.float64)[None]
            first = round(start_s * rate_hz)
            yield Series((column,), rate_hz, first, values, None, z3d.station or None, position)
    if damaged:
        recording.warn(f"{damaged} seconds have too few or too many samples, and are left out")


def read_phoenix(recording: Recording) -> Iterator[Series]:
    """Values are in volts, and channels have the names of their sockets."""
    if recording.head.startswith(b"\1"):
        raise InputError("Phoenix's native files are not read; give the decimated ones, *.td_*")
    with _mt_io(recording, "phoenix.readers", "a Phoenix file") as readers:
        header = readers.DecimatedContinuousReader(recording.path)
        header.close()
        about, rate_hz = header.channel_metadata, simplest_rate(header.sample_rate, 1e-6)
        dipole_m = getattr(about, "dipole_length", None) or None
        column = Column(about.component, doubtful=True, unit="V", dipole_m=dipole_m)
        position = Position(header.gps_lat, header.gps_long, header.gps_elevation)
        station = header.station_metadata.id or recording.path.name.split("_")[0]
        with recording.open() as file:
            file.seek(_PHOENIX_HEADER_BYTES)
            whole = [(_seconds(header.segment_start_time), header.max_samples)]
            is_in_bursts = rate_hz > _FASTEST_CONTINUOUS_HZ
            for start_s, count in _bursts(file, readers) if is_in_bursts else whole:
                first, lag = Grid(rate_hz).place_start(start_s)
                for start in range(0, count, LONGEST_SERIES):
                    data = file.read(4 * min(LONGEST_SERIES, count - start))
                    if len(data) < 4:
                        return
                    with np.errstate(invalid="ignore"):
                        values = np.frombuffer(data, "<f4", len(data) // 4).astype(np.float64)
                    lags = steady_lag(lag, values.size)
                    yield Series(
                        (column,), rate_hz, first + start, values[None], lags, station, position
                    )


def _bursts(file: io.BufferedIOBase, readers: Any) -> Iterator[tuple[Fraction, int]]:
    """The start and length of each burst, with `file` at its samples."""
    while len(data := file.read(_BURST_HEADER_BYTES)) == _BURST_HEADER_BYTES:
        burst = readers.segmented.decimated_segmented_reader.SubHeader()
        burst.unpack_header(io.BytesIO(data))
        yield _seconds(burst.gps_time_stamp), burst.n_samples
