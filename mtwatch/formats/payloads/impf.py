"""INTERMAGNET's JSON (IMPF), on impf/<observatory>/<cadence>/<level>/<elements>."""

import re
from fractions import Fraction

import numpy as np

from mtwatch.formats.channel_map import Route
from mtwatch.formats.geomagnetic import MISSING, RADIANS, cartesian, element_channel
from mtwatch.formats.payloads.json_values import number_rows, parse_object
from mtwatch.formats.series import Column, Series, blank
from mtwatch.formats.time_grid import Grid, steady_lag
from mtwatch.model.errors import InputError, quoted
from mtwatch.model.samples import LARGEST_VALUE
from mtwatch.model.timebase import parse_rate, parse_time

_CADENCE = re.compile(r"(?:pt?)?(\d{1,6}(?:\.\d{1,9})?)(hz|s|m|h)", re.ASCII)
_SECONDS = {"s": 1, "m": 60, "h": 3600}
_ELEMENT = re.compile(r"geomagneticfield([a-z])")


def _rate(topic: str) -> Fraction:
    levels = topic.lower().split("/")
    match = _CADENCE.fullmatch(levels[-3]) if len(levels) >= 3 else None
    if match is None or not (number := Fraction(match[1])):
        raise InputError(
            f"the topic {quoted(topic)} names no cadence; publish on one like impf/abc/pt1s/1/xyzs"
        )
    return parse_rate(number if match[2] == "hz" else 1 / (number * _SECONDS[match[2]]))


def decode_impf(topic: str, payload: bytes, route: Route) -> list[Series]:
    document = {key.lower(): value for key, value in parse_object(payload).items()}
    start = document.get("startdate")
    if not isinstance(start, str):
        raise InputError('"startDate" is missing or not text; is this INTERMAGNET JSON?')
    lists = {key: values for key, values in document.items() if _ELEMENT.fullmatch(key)}
    rows = blank(number_rows(lists, payload), MISSING)
    if not rows.size:
        raise InputError("no samples; send lists such as geomagneticFieldX")
    if (np.abs(rows) > LARGEST_VALUE).any():
        raise InputError(f"a value is over {LARGEST_VALUE:g}; send null for a missing one")
    elements = {key[-1].upper(): row for key, row in zip(lists, rows, strict=True)}
    if "X" not in elements and elements.keys() & {"D", "I"}:
        if route.source.angle_unit is None:
            raise InputError(
                "D and I may be in degrees or in minutes of arc; ask the observatory, and set "
                f"angle_unit under [[sites.{route.name}.sources]]"
            )
        elements = cartesian(elements, RADIANS[route.source.angle_unit])
    elif "H" in elements and not elements.keys() & {"X", "E"}:
        raise InputError("H comes without D, so it has no direction; send them together")
    columns = tuple(Column(name, element_channel(name, elements), unit="nT") for name in elements)
    rate_hz = _rate(topic)
    first, lag = Grid(rate_hz).place_start(parse_time(start))
    values = np.array(list(elements.values()))
    return [Series(columns, rate_hz, first, values, steady_lag(lag, values.shape[1]))]
