"""The USGS's ASCII format: keys and values, a table of the channels, then rows without times."""

import re
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction

import numpy as np

from mtwatch.formats.recordings.even_run import EvenRun
from mtwatch.formats.recordings.lines import Lines
from mtwatch.formats.recordings.recording import Recording
from mtwatch.formats.recordings.text_table.timestamps import Clock
from mtwatch.formats.recordings.text_table.untimed import find_untimed_layout, read_even_rows
from mtwatch.formats.series import Column, Position, Series
from mtwatch.formats.time_grid import NANOSECONDS, simplest_rate
from mtwatch.model.errors import InputError
from mtwatch.model.numbers import parse_number
from mtwatch.model.text import decode_text

_NO_UNITS = (
    "it states no units, and is taken as nT and mV/km; "
    "if coils recorded it, check that their response has been removed"
)


def recognises(recording: Recording) -> bool:
    top = decode_text(recording.head[:16384])
    return all(re.search(rf"(?im)^\W*{key}\s*:", top) for key in ("AcqStartTime", "AcqSmpFreq"))


def _number(text: str | None) -> float | None:
    if not text:
        return None
    value = parse_number(text.split()[0], "," if "," in text else ".")
    return None if np.isnan(value) else value


def _settings(top: list[str]) -> dict[str, dict[str, str]]:
    """The row of ChnSettings for each channel, by the names of its columns."""
    rows = [line.lower().split() for line in top]
    names = next((row for row in rows if "chnid" in row), [])
    tables = (
        dict(zip(names, row, strict=True)) for row in rows if names and len(row) == len(names)
    )
    return {table["chnid"]: table for table in tables}


def _column(column: Column, settings: dict[str, str], keys: dict[str, str], top: str) -> Column:
    """Its dipoles are not applied, as the electric channels are already per km."""
    frame = re.search(r"(?i)coordinate.*?(magnetic|geographic)", top)
    is_magnetic = frame is not None and frame[1].lower() == "magnetic"
    return replace(
        column,
        azimuth_deg=_number(settings.get("azimuth")),
        dipole_m=_number(settings.get("dipole_length")) or None,
        is_from_magnetic_north=is_magnetic,
        declination_deg=_number(keys.get("declination")) or None if is_magnetic else None,
        remarks=() if column.unit else (_NO_UNITS,),
    )


def read(recording: Recording) -> Iterator[Series]:
    lines = Lines(recording)
    top = lines.top()
    end = next((n for n, line in enumerate(top) if re.match(r"(?i)\W*DataSet\s*:", line)), None)
    if end is None:
        raise InputError("its header has no line DataSet:; fetch the file again")
    pairs = (line.partition(":") for line in top[:end])
    keys = {key.strip(" \t#").lower(): value.strip() for key, _, value in pairs}
    layout = find_untimed_layout([""] * (end + 1) + top[end + 1 :], None)
    if layout is None:
        return
    if not layout.heading:
        raise InputError("no line after DataSet: names its columns; add one such as Hx Hy Hz Ex Ey")
    settings, text = _settings(top[:end]), "\n".join(top[:end])
    columns = tuple(
        _column(c, settings.get(c.name.lower(), {}), keys, text) for c in layout.columns
    )
    latitude, longitude = (_number(keys.get(key)) for key in ("sitelatitude", "sitelongitude"))
    run = EvenRun(
        columns,
        simplest_rate(_number(keys.get("acqsmpfreq")) or 0, 1e-4),  # it has five decimals
        Fraction(Clock().nanoseconds(keys.get("acqstarttime", "")), NANOSECONDS),
        keys.get("siteid") or None,
        Position(latitude or 0, longitude or 0, _number(keys.get("siteelevation"))),
        is_gps_time=False,
    )
    missing = _number(keys.get("missingdataflag"))
    count = yield from read_even_rows(recording, lines, layout, run, None, missing)
    stated = _number(keys.get("acqnumsmp"))
    if stated and count != stated and not recording.growing:
        recording.warn(
            f"it has {count} rows, and its header says {stated:.0f}; "
            "if any are missing before its end, all after them have the wrong time"
        )
