"""Our own JSON payload."""

import re
from fractions import Fraction
from functools import lru_cache
from typing import Any

import numpy as np
import orjson

from mtwatch.formats.payloads.json_values import MOST_CHANNELS, number_rows, parse_object
from mtwatch.formats.series import Column, Series, plain_channel, start_time_s
from mtwatch.formats.time_grid import Grids, steady_lag
from mtwatch.model.errors import InputError, quoted
from mtwatch.model.samples import CHANNELS, LARGEST_VALUE, Packet, Reading
from mtwatch.model.timebase import iso_exact, parse_rate, parse_time

Housekeeping = list[tuple[str, Fraction, float]]

_KEYS = frozenset(("start", "sample_rate", "channels", "housekeeping"))
# Other keys are the logger's own business, but these would change what the numbers mean.
_KEYS_FOR_THE_CONFIG = ("unit", "units", "gain", "scale")
_READING_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,63}")
_LONGEST_NAME = 256

_rate = lru_cache(maxsize=64, typed=True)(parse_rate)


@lru_cache(maxsize=256)
def _columns(names: tuple[str, ...]) -> tuple[Column, ...]:
    return tuple(Column(name, plain_channel(name), doubtful=True) for name in names)


def decode_json(payload: bytes, site: str, grids: Grids) -> tuple[list[Series], Housekeeping]:
    document = parse_object(payload)
    if not document.keys() <= _KEYS:
        document = {key.strip().lower(): value for key, value in document.items()}
        for key in _KEYS_FOR_THE_CONFIG:
            if key in document:
                raise InputError(f'"{key}" has no effect in a message; set it in the config')
        if "startdate" in document:
            raise InputError('this is INTERMAGNET JSON; give its source format = "impf"')
    start = document.get("start")
    if not isinstance(start, str):
        raise InputError('"start" is missing or not text; add "start": "2024-03-01T00:00:00Z"')
    start_s = parse_time(start)
    housekeeping = _housekeeping(document.get("housekeeping"), start_s)
    channels = document.get("channels")
    if not channels and "housekeeping" in document:
        return [], housekeeping
    if not isinstance(channels, dict) or not channels:
        raise InputError('"channels" is missing or empty; add "channels": {"hx": [20500.1]}')
    rate = document.get("sample_rate")
    if not isinstance(rate, int | float | str):
        raise InputError('"sample_rate" is missing or not a number; give it in Hz')
    rate_hz = parse_rate(rate[:_LONGEST_NAME]) if isinstance(rate, str) else _rate(rate)
    values = number_rows(channels, payload)
    if max(map(len, channels)) > _LONGEST_NAME:
        raise InputError(f"a channel's name has over {_LONGEST_NAME} characters; shorten it")
    if not values.size:
        raise InputError('"channels" holds no samples; send at least one')
    columns = _columns(tuple(channels))
    first, lag = grids.of((site, columns[0].channel), rate_hz).place_start(start_s)
    return [Series(columns, rate_hz, first, values, steady_lag(lag, values.shape[1]))], housekeeping


def _housekeeping(table: object, time_s: Fraction) -> Housekeeping:
    if table is None:
        return []
    if not isinstance(table, dict) or len(table) > MOST_CHANNELS:
        raise InputError(
            f'"housekeeping" must hold up to {MOST_CHANNELS} numbers, as in {{"battery_v": 12.4}}'
        )
    for name, value in table.items():
        if not _READING_NAME.fullmatch(name):
            raise InputError(
                f"housekeeping {quoted(name)} is not a name; use up to 64 letters, digits, _ and -"
            )
        if value is not None and (type(value) not in (int, float) or abs(value) > LARGEST_VALUE):
            raise InputError(f"housekeeping {name} is {quoted(value)}; send a number or null")
    return [(name, time_s, float(value)) for name, value in table.items() if value is not None]


def encode_json(packet: Packet) -> bytes:
    """Values come back exactly. A message has one start, so a lag that varies becomes its mean."""
    rows = np.flatnonzero(~np.isnan(packet.values).all(axis=1)).tolist() or [0]
    rate_hz = packet.rate_hz
    document: dict[str, Any] = {
        "start": iso_exact(start_time_s(packet, rows)),
        "sample_rate": float(rate_hz) if parse_rate(float(rate_hz)) == rate_hz else str(rate_hz),
        "channels": {
            CHANNELS[row]: np.ascontiguousarray(packet.values[row], np.float64) for row in rows
        },
    }
    return orjson.dumps(document, option=orjson.OPT_SERIALIZE_NUMPY)


def encode_reading(reading: Reading) -> bytes:
    start = iso_exact(reading.time_s)
    return orjson.dumps({"start": start, "housekeeping": {reading.name: reading.value}})
