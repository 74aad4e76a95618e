"""A. G. Jones's J format, which BIRRP writes.

mt_metadata's reader is not used: it needs BIRRP's header, and heeds neither units nor weights.
"""

import re
from dataclasses import dataclass

import numpy as np

from mtwatch.kernels.tensors import OHMS_PER_FIELD_UNIT
from mtwatch.model.arrays import Complexes, Floats
from mtwatch.model.errors import InputError, quoted
from mtwatch.model.numbers import parse_number

_BLOCK = re.compile(r"\s*([ZRQCST])(XX|XY|YX|YY|TE|TM|AV|DE|ZX|ZY)\b(.*)", re.IGNORECASE)
_PLACES = {"XX": (0, 0), "XY": (0, 1), "YX": (1, 0), "YY": (1, 1), "TE": (0, 1), "TM": (1, 0)}
_MISSING = -999.0
# Factors between the two in Z. A published file may have had just one rotated or corrected.
_AGREEMENT, _SAME_UNITS = 1.05, 5.0
_FEWEST_CELLS = {"Z": 4, "R": 7}

_Element = dict[float, tuple[complex, float]]  # the value and its error, by period


@dataclass(frozen=True)
class JFile:
    site: str
    period_s: Floats
    z: Complexes  # in (mV/km)/nT; 0 where missing
    z_err: Floats
    azimuth_deg: float
    latitude: float | None
    longitude: float | None
    warnings: tuple[str, ...]


def is_j_file(text: str) -> bool:
    return re.search(r"(?im)^[ \t]*[ZR](XY|YX|TE|TM)\b.*\s+\d+[ \t]*$", text) is not None


def read_j_file(text: str) -> JFile:
    lines = [
        (number, line.strip())
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip() and not line.lstrip().startswith(("#", ">"))
    ]
    starts = [n for n, (_, line) in enumerate(lines[:-1]) if _is_block(line, lines[n + 1][1])]
    blocks: dict[tuple[str, str], tuple[str, Floats]] = {}
    for start in starts:
        match = _BLOCK.fullmatch(lines[start][1])
        assert match is not None
        kind, name = match[1].upper(), match[2].upper()
        if (kind, name) in blocks:
            raise InputError("it holds several sites; split it into a file for each")
        if kind in _FEWEST_CELLS and name in _PLACES:
            blocks[kind, name] = match[3], _rows(lines[start + 1 :], _FEWEST_CELLS[kind])
    elements: dict[tuple[int, int], _Element] = {}
    warnings = []
    for name, place in _PLACES.items():
        resistivities = _from_resistivity(blocks["R", name][1]) if ("R", name) in blocks else {}
        if ("Z", name) in blocks:
            label, rows = blocks["Z", name]
            ratio = _ratio(resistivities, _from_impedance(rows, 1.0))
            scale = _field_units_per(label, text, ratio)
            if ratio and not 1 / _AGREEMENT < ratio / scale < _AGREEMENT:
                warnings.append(
                    f"its R{name} is {(ratio / scale) ** 2:.2g} times the resistivity of its "
                    f"Z{name}; the impedance is used, so see if one was rotated or corrected"
                )
            elements.setdefault(place, _from_impedance(rows, scale))
        elif resistivities:
            elements.setdefault(place, _in_quadrant(resistivities, place))
    period_s = sorted({period for element in elements.values() for period in element})
    if not period_s:
        raise InputError("it has no impedance or apparent resistivity")
    z, z_err = np.zeros((len(period_s), 2, 2), complex), np.zeros((len(period_s), 2, 2))
    for place, element in elements.items():
        for n, period in enumerate(period_s):
            z[n][place], z_err[n][place] = element.get(period, (0, 0))
    # A long comment above may have wrapped, and BIRRP names a site by the path of its output.
    site = lines[starts[0] - 1][1].rpartition("/")[2] if starts[0] else ""
    azimuth_deg, position = _stated(text, "AZIMUTH") or 0.0, _position(text)
    return JFile(site, np.array(period_s), z, z_err, azimuth_deg, *position, tuple(warnings))


def _is_block(line: str, following: str) -> bool:
    return _BLOCK.fullmatch(line) is not None and following.isdecimal()


def _stated(text: str, key: str) -> float | None:
    match = re.search(rf"(?im)^[ \t]*>[ \t]*{key}[ \t]*=[ \t]*(\S+)", text)
    return parse_number(match[1], ".") if match else None


def _position(text: str) -> tuple[float | None, float | None]:
    """Where BIRRP is given none, it writes whatever its memory holds."""
    try:
        return _stated(text, "LATITUDE"), _stated(text, "LONGITUDE")
    except InputError:
        return None, None


def _rows(lines: list[tuple[int, str]], fewest_cells: int) -> Floats:
    """(n, 9) from a count and that many rows. Absent weights are 1; frequencies become periods."""
    count = int(lines[0][1][:9])
    if len(lines) <= count:
        raise InputError(f"it is cut short: line {lines[0][0]} promises {count} rows")
    rows = np.ones((count, 9))
    for row, (number, line) in zip(rows, lines[1:], strict=False):
        cells = line.split()[:9]
        try:
            if len(cells) < fewest_cells:
                raise InputError(f"{quoted(line)} has fewer than {fewest_cells} numbers")
            row[: len(cells)] = [parse_number(c, ".") if c[0] != "*" else np.nan for c in cells]
        except InputError as error:
            raise InputError(f"line {number}: {error}") from None
    rows[rows == _MISSING] = np.nan
    rows[:, 0] = np.where(rows[:, 0] < 0, -1 / rows[:, 0], rows[:, 0])
    return rows[rows[:, 0] > 0]


def _from_impedance(rows: Floats, scale: float) -> _Element:
    """A negative weight marks a rejected row."""
    return {
        period: (complex(real, imaginary) * scale, abs(error) * scale)
        for period, real, imaginary, error, weight in rows[:, :5].tolist()
        if not weight < 0 and np.isfinite(real + imaginary)
    }


def _from_resistivity(rows: Floats) -> _Element:
    """A negative resistivity or weight marks a rejected row. The error is that of the phase."""
    element = {}
    for period, rho, degrees, _, _, most_deg, least_deg, *weights in rows.tolist():
        if rho > 0 and np.isfinite(degrees) and not min(weights) < 0:
            size = np.sqrt(5 * rho / period)
            error = size * np.radians(abs(most_deg - least_deg) / 2)
            element[period] = size * np.exp(1j * np.radians(degrees)), error
    return element


def _in_quadrant(element: _Element, place: tuple[int, int]) -> _Element:
    """The phase of yx is often folded into the first quadrant."""
    if place == (1, 0) and np.median([value.real for value, _ in element.values()]) > 0:
        return {period: (-value, error) for period, (value, error) in element.items()}
    return element


def _ratio(resistivities: _Element, written: _Element) -> float | None:
    """Of the size of Z that the resistivities give, in field units, to that which is written."""
    both = [period for period in written.keys() & resistivities.keys() if written[period][0]]
    sizes = [abs(resistivities[period][0] / written[period][0]) for period in both]
    return float(np.median(sizes)) if sizes else None


def _field_units_per(label: str, text: str, ratio: float | None) -> float:
    """BIRRP labels field units S.I., so the file's own resistivities decide where it has them."""
    if ratio:
        for scale in (1.0, 1 / OHMS_PER_FIELD_UNIT, 1e-3):  # field units, ohms, (V/m)/T
            if 1 / _SAME_UNITS < ratio / scale < _SAME_UNITS:
                return scale
        raise InputError("its impedances and resistivities disagree, in any units")
    if "BIRRP" in text.upper() or re.search(r"(?i)field|mV", label):
        return 1.0
    if re.search(r"(?i)\bS\.?I\b|ohm", label):
        return 1 / OHMS_PER_FIELD_UNIT
    raise InputError("it does not say whether Z is in S.I. or field units; add that after ZXY")
