"""The bytes of a chunk of raw samples. No value is changed, so this format is kept for ever.

A chunk is a kind byte, then the channels that it holds, in the order hx hy hz ex ey.

Kind 0: little-endian float64, channel after channel. Only for a few samples with no lag.
Kind 1: a zstd frame holding a header of one byte a channel, one more byte that is 1 if lags
follow, then int64 differences along time with their bytes sorted by significance, then a bit for
each sample that is set where it is absent, then any lags as int16 in 1/8192 of an interval.
A header byte under 255 says that the integers are the values times ten to that power; 255 says
that they are the bits of the float64. Differences are zigzag coded, and a gap repeats the
last value.
"""

import numpy as np
import zstandard

from mtwatch.model.arrays import Floats, Ints
from mtwatch.model.samples import CHANNELS, Packet, Stream

_PLAIN, _SQUEEZED = b"\0", b"\1"
_SQUEEZE_FROM_SAMPLES = 24
_BITS = 255
_SCALES = 10.0 ** np.arange(13)
_LAG_STEPS = 8192
_ROWS = [np.flatnonzero([mask >> row & 1 for row in range(len(CHANNELS))]) for mask in range(32)]
_BIT_OF_ROW = 1 << np.arange(len(CHANNELS))


def channel_bits(values: Floats) -> int:
    """A bit for each row that holds a sample."""
    return int(_BIT_OF_ROW @ ~np.isnan(values).all(axis=1))


def pack(packet: Packet, channels: int) -> bytes:
    values = packet.values[_ROWS[channels]]
    if values.shape[1] < _SQUEEZE_FROM_SAMPLES and packet.lag is None:
        return _PLAIN + values.astype("<f8").tobytes()
    absent = np.isnan(values)
    if absent.any():
        last = np.maximum.accumulate(np.where(absent, 0, np.arange(values.shape[1])), axis=1)
        values = np.nan_to_num(np.take_along_axis(values, last, axis=1))
    powers, integers = _as_integers(values)
    steps = integers.copy()
    steps[:, 1:] -= integers[:, :-1]
    zigzag = ((steps << 1) ^ (steps >> 63)).astype("<i8", copy=False)
    parts = [
        bytes([*powers, packet.lag is not None]),
        zigzag.view(np.uint8).reshape(len(values), -1, 8).transpose(0, 2, 1).tobytes(),
        np.packbits(absent).tobytes(),
    ]
    if packet.lag is not None:
        lag = np.where(absent, 0, packet.lag[_ROWS[channels]])
        parts.append(np.rint(lag * _LAG_STEPS).astype("<i2").tobytes())
    return _SQUEEZED + zstandard.ZstdCompressor(1, write_checksum=True).compress(b"".join(parts))


def unpack(stream: Stream, first: int, stop: int, channels: int, data: bytes) -> Packet:
    rows, count = _ROWS[channels], stop - first
    values = np.full((len(CHANNELS), count), np.nan)
    if data[:1] == _PLAIN:
        values[rows] = np.frombuffer(data, "<f8", offset=1).reshape(len(rows), count)
        return Packet(*stream, first, values)

    raw, size = np.frombuffer(zstandard.decompress(data[1:]), np.uint8), len(rows) * count
    header, planes, bitmap, lags = np.split(
        raw, np.cumsum([len(rows) + 1, 8 * size, -(-size // 8)])
    )
    ordered = np.empty((len(rows), count, 8), np.uint8)
    for byte in range(8):  # several times as fast as a transpose
        ordered[:, :, byte] = planes.reshape(len(rows), 8, count)[:, byte]
    zigzag = ordered.view("<u8")[:, :, 0]
    integers = (zigzag & 1).view(np.int64)
    np.negative(integers, out=integers)
    zigzag >>= 1
    integers ^= zigzag.view(np.int64)
    integers.cumsum(axis=1, out=integers)
    for row, power, whole in zip(rows, header[:-1], integers, strict=True):
        values[row] = whole.view(np.float64) if power == _BITS else whole / _SCALES[power]
    if bitmap.any():
        absent = np.unpackbits(bitmap, count=size).reshape(len(rows), count).view(bool)
        values[rows] = np.where(absent, np.nan, values[rows])
    lag = None
    if header[-1]:
        lag = np.zeros(values.shape)
        lag[rows] = np.frombuffer(lags.tobytes(), "<i2").reshape(len(rows), count) / _LAG_STEPS
    return Packet(*stream, first, values, lag)


def _as_integers(values: Floats) -> tuple[list[int], Ints]:
    """Most loggers send a few decimals, which take half the room as whole numbers."""
    probe = values[:, None, :: max(values.shape[1] // 8, 1)]
    fits = (np.rint(probe * _SCALES[:, None]) / _SCALES[:, None] == probe).all(axis=2)
    integers, powers = np.ascontiguousarray(values, np.float64).view(np.int64).copy(), []
    for row, candidates in enumerate(fits):
        powers.append(_BITS)
        for power in np.flatnonzero(candidates)[:3].tolist():
            whole = np.rint(values[row] * _SCALES[power])
            if (whole / _SCALES[power] == values[row]).all() and np.abs(whole).max() < 2.0**53:
                integers[row], powers[-1] = whole, power
                break
    return powers, integers
