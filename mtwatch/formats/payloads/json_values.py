"""What the JSON formats share: limits, and arrays that hold only numbers and null."""

import re
from array import array
from collections.abc import Mapping
from typing import Any

import numpy as np
import orjson

from mtwatch.model.arrays import Floats
from mtwatch.model.errors import InputError, quoted
from mtwatch.model.text import decode_text

MOST_CONTAINERS = 256
MOST_CHANNELS = 64
MOST_VALUES = 2_000_000

_NUMBER_TYPES = {float, int, type(None)}


def parse_object(payload: bytes) -> dict[str, Any]:
    # Counting bytes refuses a hostile message before any of it is built in memory.
    if len(payload) > MOST_CONTAINERS:
        raw = np.frombuffer(payload, np.uint8)
        if np.count_nonzero((raw | 0x20) == ord("{")) > MOST_CONTAINERS:  # [ or {
            raise InputError(
                f"the JSON nests or holds over {MOST_CONTAINERS} lists and objects; "
                "send one flat list for each channel"
            )
        if np.count_nonzero(raw == ord(",")) > MOST_VALUES + 1000:
            raise InputError(f"over {MOST_VALUES} values in one message; send shorter ones")
    try:
        document = orjson.loads(payload)
    except orjson.JSONDecodeError:
        try:  # Python's json module writes NaN, and Windows tools write byte-order marks
            document = orjson.loads(re.sub(r"\bNaN\b", "null", decode_text(payload)))
        except orjson.JSONDecodeError as error:
            raise InputError(f"not valid JSON: {error}; correct the publisher") from None
    if not isinstance(document, dict):
        raise InputError("the JSON is not an object; send one {...} in each message")
    return document


def number_rows(lists: Mapping[str, object], payload: bytes) -> Floats:
    """(len(lists), longest), with NaN for null and after the end of a shorter list."""
    if len(lists) > MOST_CHANNELS:
        raise InputError(f"over {MOST_CHANNELS} channels in one message; send only those in use")
    # array() refuses all but numbers and booleans. Looking for one letter is the quickest way to
    # rule out "true" and "false", in any encoding.
    may_hold_booleans = b"u" in payload or b"f" in payload
    rows = [_numbers(name, values, may_hold_booleans) for name, values in lists.items()]
    lengths = set(map(len, rows))
    longest = max(lengths, default=0)
    if len(lengths) == 1:
        return np.frombuffer(b"".join(rows)).reshape(len(rows), longest)
    if longest * len(rows) > 5 * MOST_VALUES:
        raise InputError("the channels differ too much in length; send them apart")
    table = np.full((len(rows), longest), np.nan)
    for place, row in enumerate(rows):
        table[place, : len(row)] = row
    return table


def _numbers(name: str, values: object, may_hold_booleans: bool) -> "array[float]":
    if not isinstance(values, list):
        raise InputError(f"{quoted(name)} is not a list; send its samples as [1.5, null, 2.0]")
    if not may_hold_booleans:
        try:
            return array("d", values)
        except TypeError:
            pass
    if not set(map(type, values)) <= _NUMBER_TYPES:
        place = next(i for i, value in enumerate(values) if type(value) not in _NUMBER_TYPES)
        raise InputError(
            f"{quoted(name)}[{place}] is {quoted(values[place])}; send a number, or null if missing"
        )
    return array("d", np.array(values, dtype=np.float64).tobytes())
