"""Calibrations of Phoenix's receivers and coils, in the JSON that EMpower exports."""

import json
import math
from typing import Any

import numpy as np

from mtwatch.config.responses.curve import Curve
from mtwatch.config.units import PLAIN_RATIO
from mtwatch.model.errors import quoted

# The file states no units. These are the ones that mt-io gives its tables.
_SENSOR_UNITS = "mV/nT"


def is_calibration(text: str) -> bool:
    return text.lstrip().startswith("{") and '"cal_data"' in text


def read_calibration(text: str, code: str | None, lowpass_hz: float | None) -> Curve:
    """A receiver has a table for each socket and each setting of its low-pass filter."""
    try:
        document = json.loads(text)
        sockets = {
            str(socket["tag"]).upper(): [_rows(table) for table in socket["chan_data"]]
            for socket in document["cal_data"]
        }
        kind = str(document["file_type"]).lower()
    except json.JSONDecodeError as error:
        raise ValueError(f"line {error.lineno} is not valid JSON; correct it") from None
    except (ValueError, KeyError, TypeError, RecursionError):
        raise ValueError("it is not a whole Phoenix calibration; export it again") from None
    if "sensor" not in kind and "receiver" not in kind:
        raise ValueError(f"it is a {quoted(kind)}, and neither a sensor's nor a receiver's")
    tag = next(iter(sockets)) if code is None and len(sockets) == 1 else (code or "").upper()
    if tag not in sockets:
        raise ValueError(f"set code to the channel's socket, one of {quoted(', '.join(sockets))}")
    tables = {_lowpass_hz(rows): rows for rows in sockets[tag]}
    if lowpass_hz is None and len(sockets[tag]) == 1:
        (lowpass_hz,) = tables
    if lowpass_hz not in tables or len(tables) < len(sockets[tag]):
        there = ", ".join(f"{each:g}" for each in tables) or "none"
        raise ValueError(
            f"set lowpass_hz to the filter that was used (lp in recmeta.json): {there}"
        )
    rows = tables[lowpass_hz]
    units = _SENSOR_UNITS if "sensor" in kind else PLAIN_RATIO
    return Curve(rows, [f"value {n + 1}" for n in range(len(rows))], units)


def _rows(table: dict[str, Any]) -> Any:
    return (
        np.array([table["freq_Hz"], table["magnitude"], table["phs_deg"]], float).reshape(3, -1).T
    )


def _lowpass_hz(rows: Any) -> float:
    """The file does not name the filter, but each table ends within a decade above its corner."""
    highest_hz = float(rows[:, 0].max(initial=0))
    return 10.0 ** math.floor(math.log10(highest_hz)) if 0 < highest_hz < math.inf else 0.0
