"""Phoenix's MTU-5C family: native and decimated files, laid out as in the maker's note DAA09."""

import io
import struct
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from mtwatch.formats.recordings.even_run import EvenRun
from mtwatch.formats.recordings.mt_io import mt_io
from mtwatch.formats.recordings.phoenix_metadata import describe_channel
from mtwatch.formats.recordings.recording import NoSamples, Recording
from mtwatch.formats.series import LONGEST_SERIES, Position, Series
from mtwatch.model.arrays import Floats
from mtwatch.model.errors import InputError
from mtwatch.model.text import decode_text
from mtwatch.model.timebase import parse_rate

_HEADER_BYTES = 128
_BURST_HEADER_BYTES = 32
_FASTEST_CONTINUOUS_HZ = 150
_NATIVE, _DECIMATED = 1, 2
# Earlier versions are stamped one second behind GPS time. The firmware that wrote version 2 of the
# decimated files wrote version 3 of the native ones.
_FIRST_TRUE_VERSION = {_NATIVE: 4, _DECIMATED: 3}
_FRAME_BYTES, _FRAME_SAMPLES, _COUNTER_BITS = 64, 20, 28
_VOLTS_PER_COUNT = 5 / 2**23


@dataclass(frozen=True)
class _Header:
    kind: int
    version: int
    serial: str
    recording_s: int  # when the recording began, as the receiver stamped it
    channel: int
    sequence: int
    fragment_s: int
    rate_hz: Fraction
    rollovers: int
    position: Position

    @property
    def early_s(self) -> int:
        return int(self.version < _FIRST_TRUE_VERSION[self.kind])


def recognises(recording: Recording) -> bool:
    """The header begins with the file's type, its version, its own length and the model."""
    head = recording.head
    return head[:1] in (b"\1", b"\2") and head[2:4] == b"\x80\0" and head[4:7].isalpha()


def _header(head: bytes) -> _Header:
    kind, version, _, _, serial, *counts = struct.unpack_from("<BBH8s8sIBIH", head)
    base, exponent = struct.unpack_from("<Hb", head, 59)
    rollovers, longitude, latitude, elevation_m = struct.unpack_from("<H3f", head, 69)
    recording_s, channel, sequence, fragment_s = counts
    return _Header(
        kind,
        version,
        decode_text(serial.split(b"\0")[0]).strip(),
        recording_s,
        channel,
        sequence,
        fragment_s,
        parse_rate(base * Fraction(10) ** exponent),
        rollovers,
        Position(latitude, longitude, elevation_m),
    )


def read(recording: Recording) -> Iterator[Series]:
    """Values are in volts at the receiver's input, and channels have the names of their sockets."""
    if len(recording.head) <= _HEADER_BYTES:
        raise NoSamples("empty files", "the file holds no samples; leave it out")
    header = _header(recording.head)
    station, column = describe_channel(recording, header.serial, header.recording_s, header.channel)
    start_s = Fraction(header.recording_s + header.early_s)
    run = EvenRun((column,), header.rate_hz, start_s, station, header.position)
    with recording.open() as file:
        file.seek(_HEADER_BYTES)
        if header.kind == _NATIVE:
            yield from _native(file, header, run, _volts_per_count(recording.head))
        elif header.rate_hz > _FASTEST_CONTINUOUS_HZ:
            while len(data := file.read(_BURST_HEADER_BYTES)) == _BURST_HEADER_BYTES:
                stamp_s, count = struct.unpack_from("<2I", data)
                burst = replace(run, start_s=Fraction(stamp_s + header.early_s))
                yield from _decimated(file, burst, count)
        else:  # the first file lacks the second in which the filters settle
            later_s = header.fragment_s * (header.sequence - 1) if header.sequence > 1 else 1
            yield from _decimated(file, replace(run, start_s=start_s + later_s), 2**62)


def _decimated(file: io.BufferedIOBase, run: EvenRun, count: int) -> Iterator[Series]:
    for start in range(0, count, LONGEST_SERIES):
        data = file.read(4 * min(LONGEST_SERIES, count - start))
        if len(data) < 4:
            return
        with np.errstate(invalid="ignore"):
            values = np.frombuffer(data, "<f4", len(data) // 4).astype(np.float64)
        yield from run.series(values[None], start)


def _volts_per_count(head: bytes) -> float:
    """Which gains the header's bits stand for depends on the board."""
    with mt_io("phoenix.readers.header", "a native Phoenix file") as module:
        header = module.Header()
        header.unpack_header(io.BytesIO(head))
        return _VOLTS_PER_COUNT / float(header.total_circuitry_gain)


def _native(
    file: io.BufferedIOBase, header: _Header, run: EvenRun, scale: float
) -> Iterator[Series]:
    """Each frame ends with its number in the recording, which shows those that were lost."""
    in_a_file = int(header.fragment_s * header.rate_hz / _FRAME_SAMPLES)
    first_count, first_frame = None, 0
    while frame_count := len(data := file.read(4096 * _FRAME_BYTES)) // _FRAME_BYTES:
        frames = np.frombuffer(data, np.uint8, frame_count * _FRAME_BYTES).reshape(frame_count, -1)
        counts = frames[:, -4:].copy().view("<u4")[:, 0].astype(np.int64) % 2**_COUNTER_BITS
        if first_count is None:
            first_count = int(counts[0])
            first_frame = _first_frame(header, first_count, in_a_file)
        numbers = (counts - first_count) % 2**_COUNTER_BITS
        if numbers.max() >= in_a_file or (np.diff(numbers) <= 0).any():
            raise InputError("its frames are not numbered in order; the file is damaged")
        cuts = np.flatnonzero(np.diff(numbers) > 1) + 1
        for part, number in zip(np.split(frames, cuts), numbers[[0, *cuts]].tolist(), strict=True):
            skipped = (first_frame + number) * _FRAME_SAMPLES
            yield from run.series(scale * _counts(part[:, :-4])[None], skipped)


def _first_frame(header: _Header, count: int, in_a_file: int) -> int:
    """Frames and files may each be counted from 0 or from 1; a file begins on its fragment."""
    frame = count + (header.rollovers << _COUNTER_BITS)
    if not in_a_file or header.sequence - frame // in_a_file not in (0, 1):
        raise InputError("its frames are not numbered as its place in the recording has them")
    return frame - 1 if frame % in_a_file == 1 else frame


def _counts(data: "np.typing.NDArray[np.uint8]") -> Floats:
    """Of three bytes each, the highest first."""
    high, middle, low = data.reshape(-1, 3).T
    return np.asarray(high.view(np.int8) * 65536.0 + middle * 256.0 + low)
