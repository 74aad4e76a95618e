"""miniSEED 2 and 3, through libmseed."""

import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cache, lru_cache, partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mtwatch.formats.leap_seconds import MIDNIGHTS_S, between_leaps, gps_time_s
from mtwatch.formats.payloads.json_values import MOST_VALUES
from mtwatch.formats.series import LONGEST_SERIES, Column, Series, seed_channel, start_time_s
from mtwatch.formats.time_grid import NANOSECONDS, NEGLIGIBLE_LAG, Grid, Grids, simplest_rate
from mtwatch.model.arrays import Floats
from mtwatch.model.errors import InputError, quoted
from mtwatch.model.samples import Packet

if TYPE_CHECKING:  # pymseed is imported where it is used, as most runs never need it
    from pymseed import MS3Record

MOST_RECORDS = 20_000

_RECORD_START = re.compile(rb"MS\x03|[0-9 \0]{6}[DRQM][ \0].{16}[\0-\x17][\0-\x3b]", re.DOTALL)
_TEXT, _FLOAT32, _FLOAT64, _STEIM1, _STEIM2 = 0, 4, 5, 10, 11  # the FDSN's numbers of encodings
_LIKE_A_FIELD = re.compile(r".[FQT].|[HBE][XY].?", re.IGNORECASE)
_CODES = ("F_N", "F_E", "F_Z", "Q_N", "Q_E")
_BANDS = {"J": 5000, "F": 1000, "C": 250, "H": 80, "B": 10, "M": 1.5, "L": 0.5, "V": 0.1, "U": 0}
# Recorders may state the rate that their clock really kept.
_CLOCK_TOLERANCE = 2e-4


def is_mseed(head: bytes) -> bool:
    return _RECORD_START.match(head) is not None


@lru_cache(maxsize=1024)
def identify(source_id: str) -> tuple[str, Column]:
    """The station and the channel."""
    parts = source_id.removeprefix("FDSN:").split("_")
    if len(parts) != 6:
        return "", Column(source_id, doubtful=True)
    station, location, code = parts[1], parts[2], "".join(parts[3:])
    name = f"{location}.{code}" if location else code
    return station, Column(name, seed_channel(code), code, bool(_LIKE_A_FIELD.fullmatch(code)))


@dataclass
class _Trace:
    """Records of one channel that follow on each other, gathered into one series."""

    station: str
    column: Column
    grid: Grid
    first: int = 0
    count: int = 0
    pieces: list[tuple[Floats, float]] = field(default_factory=list)

    def add(self, values: Floats, start_ns: int, stated_hz: float) -> Iterator[Series]:
        """Yields what the record does not continue."""
        if abs(stated_hz / float(self.grid.rate_hz) - 1) * values.size > NEGLIGIBLE_LAG:
            yield from self.flush()
            steps_ns = np.rint(np.arange(values.size) * (NANOSECONDS / stated_hz))
            if not abs(start_ns) + steps_ns[-1] < 9e18:
                raise InputError("a miniSEED record lies centuries away; check the logger's clock")
            for run in self.grid.place(start_ns + steps_ns.astype(np.int64), values[None]):
                yield self._series(*run)
            return
        first, lag = self.grid.place_start(Fraction(start_ns, NANOSECONDS))
        if first != self.first + self.count or self.count + values.size > LONGEST_SERIES:
            yield from self.flush()
            self.first = first
        self.pieces.append((values, lag))
        self.count += values.size

    def flush(self) -> Iterator[Series]:
        if self.pieces:
            pieces, lags = zip(*self.pieces, strict=True)
            lag = np.repeat(lags, [piece.size for piece in pieces]) if any(lags) else None
            yield self._series(self.first, np.concatenate(pieces)[None], lag)
            self.first, self.count, self.pieces = self.first + self.count, 0, []

    def _series(self, first: int, values: Floats, lag: Floats | None) -> Series:
        return Series((self.column,), self.grid.rate_hz, first, values, lag, self.station)


class Unpacker:
    """Turns records into series, at one of the `expected` rates if theirs is near it."""

    def __init__(
        self, expected: Collection[Fraction], name: Callable[[str], tuple[str, Column]] = identify
    ) -> None:
        self._grids, self._name = Grids(), name
        self._rate = lru_cache(maxsize=64)(
            partial(simplest_rate, tolerance=_CLOCK_TOLERANCE, expected=expected)
        )

    def unpack(self, records: bytes, most_values: int = MOST_VALUES) -> list[Series]:
        found: list[Series] = []
        traces: dict[Grid, _Trace] = {}

        @cache
        def trace_of(source_id: str, stated_hz: float) -> _Trace:
            grid = self._grids.of(source_id, self._rate(stated_hz))
            return traces.setdefault(grid, _Trace(*self._name(source_id), grid))

        with np.errstate(invalid="ignore"):  # a signalling NaN is still a missing sample
            for source_id, start_ns, rate_hz, values in _time_series(records, most_values):
                found.extend(trace_of(source_id, rate_hz).add(values, start_ns, rate_hz))
        for trace in traces.values():
            found.extend(trace.flush())
        return found


class _Record(NamedTuple):
    source_id: str
    start_ns: int
    rate_hz: float
    values: Floats


def _time_series(records: bytes, most_values: int) -> Iterator[_Record]:
    """Logs, and other records without a rate, are passed over."""
    from pymseed import MS3Record, PymseedError

    total = 0
    try:
        for number, record in enumerate(MS3Record.from_buffer(records)):
            count, rate_hz = record.samplecnt, record.samprate
            total += max(count, 0)
            if total > most_values or number >= MOST_RECORDS:
                raise InputError(
                    f"over {most_values} values or {MOST_RECORDS} records at once; send fewer"
                )
            encoding = record.encoding
            if count > 0 and rate_hz > 0 and record.unpack_data() and encoding != _TEXT:
                values = np.array(record.datasamples, np.float64)
                if encoding in (_STEIM1, _STEIM2):
                    _check_last_sample(record, values)
                yield from _outside_leap_second(record, values)
    except (PymseedError, ValueError) as error:
        raise damaged(error) from None


def _outside_leap_second(record: "MS3Record", values: Floats) -> Iterator[_Record]:
    """A record says so if it holds a leap second. One that begins within it has a second of 60."""
    whole = _Record(record.sourceid, record.starttime, record.samprate, values)
    is_flagged = is_within = False
    if whole.start_ns < (MIDNIGHTS_S[-1] + 1) * NANOSECONDS:
        raw, is_old = record.record, record.formatversion == 2
        is_within = raw[26 if is_old else 14] == 60
        is_flagged = bool(raw[36] & 0x10) if is_old else b'"LeapSecond":1' in raw.replace(b" ", b"")
    if not (is_flagged or is_within):
        yield whole
        return
    rate_hz = Fraction(whole.rate_hz)
    start_gps_s = gps_time_s(Fraction(whole.start_ns, NANOSECONDS)) - is_within
    for first, stop, zero_s in between_leaps(start_gps_s, rate_hz, 0, values.size):
        start_ns = round((zero_s + first / rate_hz) * NANOSECONDS)
        yield whole._replace(start_ns=start_ns, values=values[first:stop])


def _check_last_sample(record: "MS3Record", values: Floats) -> None:
    """Steim frames state their last value. libmseed only warns if the differences miss it."""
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


def _narrowest(values: Floats) -> tuple[int, str, "np.typing.NDArray[np.generic]"]:
    """The smallest encoding that gives the values back exactly."""
    if np.abs(values).max() < 2**28 and (values == np.rint(values)).all():
        return _STEIM2, "i", values.astype(np.int32)
    if (values.astype(np.float32) == values).all():
        return _FLOAT32, "f", values.astype(np.float32)
    return _FLOAT64, "d", np.ascontiguousarray(values, np.float64)


def encode_mseed(packet: Packet, version: int = 3) -> bytes:
    """Records that give the values back exactly. Version 2 takes sites of up to five characters."""
    from pymseed import MS3Record

    rate_hz = packet.rate_hz
    band = next(letter for letter, lowest in _BANDS.items() if rate_hz >= lowest)
    records: list[bytes] = []
    for row, values in enumerate(packet.values):
        edges = np.flatnonzero(np.diff(~np.isnan(values), prepend=False, append=False))
        if not edges.size:
            continue
        start_s = start_time_s(packet, [row])
        record = MS3Record(reclen=65536 if version == 3 else 4096)
        record.formatversion = version
        record.sourceid = f"FDSN:XX_{packet.site.replace('_', '-')[:40]}__{band}_{_CODES[row]}"
        record.samprate = float(rate_hz if rate_hz >= 1 else -1 / rate_hz)
        for start, stop in edges.reshape(-1, 2).tolist():
            record.starttime = round((start_s + start / rate_hz) * NANOSECONDS)
            record.encoding, sample_type, samples = _narrowest(values[start:stop])
            records.extend(record.generate(samples, sample_type))
    return b"".join(records)
