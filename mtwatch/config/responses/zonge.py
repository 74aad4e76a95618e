"""Zonge's amtant.cal: under each base frequency, each coil's 6th and 8th harmonic."""

import re
from collections.abc import Sequence

import numpy as np

from mtwatch.config.responses.curve import Curve
from mtwatch.config.responses.tables import Line
from mtwatch.model.errors import InputError, quoted
from mtwatch.model.numbers import parse_number

_BASE = re.compile(r"(?im)^[ \t]*(?:AMT[ \t]+)?antenna[ \t]+([\d.]\S*)[ \t]*$")
_HARMONICS = (6, 8)


def is_antenna_file(text: str) -> bool:
    return _BASE.search(text[:4096]) is not None


def read_antenna_file(lines: Sequence[Line], code: str | None) -> Curve:
    """Amplitudes are in mV/nT, and phases in milliradians."""
    coils: dict[str, list[tuple[list[float], str]]] = {}
    base_hz = None
    for number, text in lines:
        cells = text.split()
        try:
            if match := _BASE.fullmatch(text):
                base_hz = parse_number(match[1], ".")
            elif base_hz is not None and cells and cells[0][0] not in "#/\\":
                if len(cells) != 1 + 2 * len(_HARMONICS):
                    raise InputError("a coil needs its number and two amplitudes and phases")
                pairs = np.reshape([parse_number(cell, ".") for cell in cells[1:]], (-1, 2))
                coils.setdefault(cells[0], []).extend(
                    ([harmonic * base_hz, amplitude, np.degrees(phase / 1000)], f"line {number}")
                    for harmonic, (amplitude, phase) in zip(_HARMONICS, pairs, strict=True)
                )
        except InputError as error:
            raise ValueError(f"line {number}: {error}") from None
    code = next(iter(coils)) if code is None and len(coils) == 1 else code
    if code not in coils:
        raise ValueError(f"set code to the coil's number, one of {quoted(', '.join(coils), 120)}")
    rows, places = zip(*coils[code], strict=True)
    return Curve(np.array(rows), list(places), "mV/nT")
