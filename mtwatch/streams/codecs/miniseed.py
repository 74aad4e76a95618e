"""miniSEED 2 and 3, through libmseed."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from fractions import Fraction
from functools import lru_cache

import numpy as np
from pymseed import DataEncoding, MS3Record, PymseedError

from mtwatch.arrays import Floats
from mtwatch.errors import InputError, quoted
from mtwatch.samples import Packet
from mtwatch.streams.codecs.grid import NANOSECONDS, NEGLIGIBLE_LAG, Grid, simplest_rate
from mtwatch.streams.codecs.jsondoc import MOST_VALUES
from mtwatch.streams.codecs.series import (
    LONGEST_SERIES,
    Column,
    Series,
    seed_channel,
    start_time_s,
)

MOST_RECORDS = 50_000

_RECORD_START = re.compile(rb"MS\x03|[0-9 \0]{6}[DRQM][ \0].{16}[\0-\x17][\0-\x3b]", re.DOTALL)
_CODES = ("F_N", "F_E", "F_Z", "Q_N", "Q_E")
_BANDS = {"J": 5000, "F": 1000, "C": 250, "H": 80, "B": 10, "M": 1.5, "L": 0.5, "V": 0.1, "U": 0}
# Recorders may state the rate that their clock really kept.
_CLOCK_TOLERANCE = 2e-4


def is_mseed(head: bytes) -> bool:
    return _RECORD_START.match(head) is not None


@lru_cache(maxsize=1024)
def _identify(source_id: str) -> tuple[str, Column]:
    parts = source_id.removeprefix("FDSN:").split("_")
    if len(parts) != 6:
        return "", Column(source_id, doubtful=True)
    station, location, code = parts[1], parts[2], "".join(parts[3:])
    name = f"{location}.{code}" if location else code
    return station, Column(name, seed_channel(code), code, doubtful=parts[4] in ("F", "Q", "T"))


@lru_cache(maxsize=64)
def _nominal_rate(stated_hz: float) -> Fraction:
    return simplest_rate(stated_hz, _CLOCK_TOLERANCE)


@dataclass
class _Trace:
    """Records of one channel that follow on each other, gathered into one series."""

    grid: Grid
    first: int = 0
    count: int = 0
    pieces: list[tuple[Floats, float]] = field(default_factory=list)


class Unpacker:
    """Turns records into series. One instance keeps a file's channels steady on the grid."""

    def __init__(self) -> None:
        self._traces: dict[tuple[str, Fraction], _Trace] = {}

    def unpack(self, records: bytes, most_values: int) -> list[Series]:
        found: list[Series] = []
        total = 0
        try:
            for number, record in enumerate(MS3Record.from_buffer(records)):
                total += max(record.samplecnt, 0)
                if total > most_values or number >= MOST_RECORDS:
                    raise InputError(
                        f"over {most_values} values or {MOST_RECORDS} records at once; send fewer"
                    )
                if record.samplecnt > 0 and record.samprate > 0:  # others are logs
                    found.extend(self._take(record))
        except (PymseedError, ValueError) as error:
            raise damaged(error) from None
        for key in self._traces:
            found.extend(self._flush(key))
        return found

    def _take(self, record: MS3Record) -> Iterator[Series]:
        record.unpack_data()
        if record.sampletype == "t" or not record.numsamples:
            return
        with np.errstate(invalid="ignore"):  # a signalling NaN is still a missing sample
            values = record.np_datasamples.astype(np.float64)
        _check_last_sample(record, values)
        rate_hz = _nominal_rate(record.samprate)
        key = (record.sourceid, rate_hz)
        if (trace := self._traces.get(key)) is None:
            trace = self._traces[key] = _Trace(Grid(rate_hz))
        if abs(record.samprate / rate_hz - 1) * values.size > NEGLIGIBLE_LAG:
            yield from self._flush(key)
            steps_ns = np.arange(values.size) * (NANOSECONDS / record.samprate)
            stamps_ns = record.starttime + np.rint(steps_ns).astype(np.int64)
            station, column = _identify(record.sourceid)
            for first, run, lags in trace.grid.place(stamps_ns, values[None]):
                yield Series((column,), rate_hz, first, run, lags, station)
            return
        first, lag = trace.grid.place_start(Fraction(record.starttime, NANOSECONDS))
        if first != trace.first + trace.count or trace.count + values.size > LONGEST_SERIES:
            yield from self._flush(key)
            trace.first = first
        trace.pieces.append((values, lag))
        trace.count += values.size

    def _flush(self, key: tuple[str, Fraction]) -> Iterator[Series]:
        trace = self._traces[key]
        if not trace.pieces:
            return
        pieces, lags = zip(*trace.pieces, strict=True)
        lag = np.repeat(lags, [piece.size for piece in pieces]) if any(lags) else None
        station, column = _identify(key[0])
        yield Series((column,), key[1], trace.first, np.concatenate(pieces)[None], lag, station)
        trace.first, trace.count, trace.pieces = trace.first + trace.count, 0, []


def _check_last_sample(record: MS3Record, values: Floats) -> None:
    """Steim frames state their last value. libmseed only warns if the differences miss it."""
    if record.encoding not in (DataEncoding.STEIM1, DataEncoding.STEIM2):
        return
    raw = record.record
    stated = raw[len(raw) - record.datalength :][8:12]
    if values[-1] not in (
        int.from_bytes(stated, "big", signed=True),
        int.from_bytes(stated, "little", signed=True),
    ):
        raise InputError(
            f"a miniSEED record of {quoted(record.sourceid)} fails its Steim check, "
            "so its samples are damaged; fetch it again from the logger"
        )


def damaged(error: Exception) -> InputError:
    cause = quoted(" ".join(str(error).split()), 160)
    return InputError(f"damaged or incomplete miniSEED ({cause}); only whole records can be read")


def decode_mseed(payload: bytes) -> list[Series]:
    return Unpacker().unpack(payload, MOST_VALUES)


def _narrowest(values: Floats) -> tuple[int, str, "np.typing.NDArray[np.generic]"]:
    """The smallest encoding that gives the values back exactly."""
    if np.abs(values).max() < 2**28 and (values == np.rint(values)).all():
        return DataEncoding.STEIM2, "i", values.astype(np.int32)
    if (values.astype(np.float32) == values).all():
        return DataEncoding.FLOAT32, "f", values.astype(np.float32)
    return DataEncoding.FLOAT64, "d", np.ascontiguousarray(values, np.float64)


def encode_mseed(packet: Packet) -> bytes:
    """miniSEED 3 records that give the values back exactly; empty if there is no sample."""
    rate_hz = packet.rate_hz
    band = next(letter for letter, lowest in _BANDS.items() if rate_hz >= lowest)
    records: list[bytes] = []
    for row, values in enumerate(packet.values):
        edges = np.flatnonzero(np.diff(~np.isnan(values), prepend=False, append=False))
        if not edges.size:
            continue
        start_s = start_time_s(packet, [row])
        record = MS3Record(reclen=65536)
        record.formatversion = 3
        record.sourceid = f"FDSN:XX_{packet.site.replace('_', '-')[:40]}__{band}_{_CODES[row]}"
        record.samprate = float(rate_hz if rate_hz >= 1 else -1 / rate_hz)
        for start, stop in edges.reshape(-1, 2).tolist():
            record.starttime = round((start_s + start / rate_hz) * NANOSECONDS)
            record.encoding, sample_type, samples = _narrowest(values[start:stop])
            records.extend(record.generate(samples, sample_type))
    return b"".join(records)
