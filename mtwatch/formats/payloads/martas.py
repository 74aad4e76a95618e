"""MARTAS/MagPy: rows of text on <station>/<sensor>/data, described by a header on .../meta."""

import math
import re
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from fractions import Fraction
from functools import lru_cache

import numpy as np

from mtwatch.formats.channel_map import Route
from mtwatch.formats.geomagnetic import MISSING
from mtwatch.formats.payloads.json_values import MOST_CHANNELS
from mtwatch.formats.series import Column, Series, blank, plain_channel
from mtwatch.formats.time_grid import Grids, rate_of, simplest_rate
from mtwatch.formats.units import quantity_of, stated_unit
from mtwatch.model.arrays import Floats, Ints
from mtwatch.model.errors import InputError, quoted
from mtwatch.model.timebase import EPOCH

LONGEST_HEADER = 4096
MOST_ROWS = 20_000

_TIME_FIELDS = 7
_NUMERIC_KEY = re.compile(r"d?[xyzf]|t[12]|var[1-5]")
_AXES = {"x": "hx", "y": "hy", "z": "hz"}


class AwaitingHeader(InputError):
    """The data can be decoded once `key` has appeared in some `Decoded.remember`."""

    def __init__(self, key: str) -> None:
        super().__init__(key)
        self.key = key

    def __str__(self) -> str:
        return (
            f"no header has come yet on {quoted(self.key, 120)}; the data is decoded when one "
            "does, or give its source the header"
        )


@dataclass(frozen=True)
class Header:
    """The numeric columns, the place of each among a row's `width` fields, and its divisor."""

    columns: tuple[Column, ...]
    places: tuple[int, ...]
    divisors: tuple[float, ...]
    width: int


@lru_cache(maxsize=1024)
def parse_header(text: str) -> Header:
    # Names and units may hold blanks, and the packing code is unreliable: only brackets count.
    groups = [
        [item.strip() for item in group.split(",")] for group in re.findall(r"\[([^][]*)\]", text)
    ]
    if len(groups) != 4 or len(set(map(len, groups))) != 1 or len(groups[0]) > MOST_CHANNELS:
        raise InputError(
            f"{quoted(text)} is not a MARTAS header; it needs four lists of one length, "
            "[keys] [names] [units] [divisors]"
        )
    columns, places, divisors, place = [], [], [], _TIME_FIELDS
    for key, name, unit_text, divisor in zip(*groups, strict=True):
        if _NUMERIC_KEY.fullmatch(key):
            unit = stated_unit(unit_text)
            # A slot says nothing about physics: x may be a current or a latitude.
            is_magnetic = quantity_of(unit) == "magnetic field"
            axis = _AXES.get(name.lower()) if is_magnetic else None
            channel = plain_channel(name) or axis
            doubtful = is_magnetic and key in _AXES
            columns.append(Column(name or key, channel, key, doubtful, unit))
            places.append(place)
            divisors.append(_divisor(divisor))
        place += _TIME_FIELDS if key == "sectime" else 1
    return Header(tuple(columns), tuple(places), tuple(divisors), place)


def _divisor(text: str) -> float:
    try:
        if 1e-30 < abs(divisor := float(text)) < 1e30:
            return divisor
    except ValueError:
        pass
    raise InputError(
        f"{quoted(text)} in the MARTAS header is no divisor; correct the driver's config"
    )


def _stamp_ns(fields: list[str]) -> int:
    year, month, day, hour, minute, second, microsecond = map(int, fields[:_TIME_FIELDS])
    moment = datetime(year, month, day, hour, minute, second, microsecond, UTC)
    if not 1700 <= year <= 2200:
        raise ValueError
    return (moment - EPOCH) // timedelta(microseconds=1) * 1000


def _parse_rows(payload: bytes, header: Header) -> tuple[Ints, Floats]:
    if payload.count(b";") >= MOST_ROWS:
        raise InputError(f"over {MOST_ROWS} rows in one message; lower the driver's stack")
    stamps, table = [], []
    for row in filter(str.strip, payload.decode("latin-1").split(";")):
        fields = row.split(",", header.width)
        if not _TIME_FIELDS < len(fields) <= header.width:
            raise InputError(
                f"the row {quoted(row)} does not fit the header, which has {header.width} fields; "
                "has the sensor's header changed?"
            )
        try:
            stamps.append(_stamp_ns(fields))
            table.append(
                [
                    float(fields[place]) / divisor if place < len(fields) else math.nan
                    for place, divisor in zip(header.places, header.divisors, strict=True)
                ]
            )
        except (ValueError, OverflowError):
            raise InputError(
                f"the row {quoted(row)} is not a time followed by numbers; check the logger"
            ) from None
    if not stamps:
        raise InputError("no rows, as MARTAS sends for a bad frame; check the sensor's cable")
    return np.array(stamps, np.int64), blank(np.array(table).T, MISSING)


class Sensor:
    """One MARTAS stream. It states no rate, so its stamps are held against the config's."""

    def __init__(self) -> None:
        self._last_ns: int | None = None
        self._grids = Grids()

    def decode(self, payload: bytes, header: Header, route: Route) -> list[Series]:
        stamps_ns, values = _parse_rows(payload, header)
        if not header.columns:
            raise InputError("the MARTAS header has no numeric column; is it the right sensor?")
        rate_hz = rate_of(stamps_ns, route.rates_hz) or route.rates_hz[0]
        if stamps_ns.size == 1 and any(map(route.channel, header.columns)):
            rate_hz = self._rate_since_last(int(stamps_ns[0]), route.rates_hz) or rate_hz
        return [
            Series(header.columns, rate_hz, first, run, lag)
            for first, run, lag in self._grids.of(None, rate_hz).place(stamps_ns, values)
        ]

    def _rate_since_last(self, stamp_ns: int, rates_hz: tuple[Fraction, ...]) -> Fraction | None:
        """Single rows show their rate only by coming too fast for the config."""
        last_ns, self._last_ns = self._last_ns, stamp_ns
        step_s = 0.0 if last_ns is None else (stamp_ns - last_ns) / 1e9
        return simplest_rate(1 / step_s, 0.02) if 0 < step_s * max(rates_hz) <= 0.5 else None
