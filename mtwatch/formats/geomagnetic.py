"""Observatory elements (XYZ, HEZ, HDZ, DIF) as north, east and down."""

from collections.abc import Mapping

import numpy as np

from mtwatch.model.arrays import Floats
from mtwatch.model.errors import InputError

# IAGA's values for "not recorded" and "missing".
MISSING = (88888.0, 99999.0, 99999.9, 99999.99)
RADIANS = {"degrees": np.pi / 180, "minutes": np.pi / 180 / 60}

# Angles turn the whole field, and not its variation from a baseline. The total field is over
# 22000 nT everywhere, and the horizontal one is under 500 nT only within some 100 km of a dip pole.
_WEAKEST_NT = {"F": 15000, "H": 500}

_CHANNELS = {"X": "hx", "H": "hx", "U": "hx", "Y": "hy", "E": "hy", "V": "hy", "Z": "hz", "W": "hz"}


def cartesian(elements: Mapping[str, Floats], radians: float) -> dict[str, Floats]:
    """X, Y and Z in place of elements that include angles; `radians` is one unit of those."""
    parts = dict(elements)
    if "I" in parts and "Z" not in parts:
        if "F" not in parts:
            raise InputError("I comes without F, so it gives no field; send D, I and F together")
        inclination = parts.pop("I") * radians
        _check_premise("F", parts["F"], "I", inclination, np.pi / 2)
        parts["H"], parts["Z"] = parts["F"] * np.cos(inclination), parts["F"] * np.sin(inclination)
    if "D" in parts and "X" not in parts:
        if "H" not in parts:
            raise InputError("D comes without H, so it gives no field; send them together")
        horizontal, declination = parts.pop("H"), parts.pop("D") * radians
        _check_premise("H", horizontal, "D", declination, 2 * np.pi)
        north, east = horizontal * np.cos(declination), horizontal * np.sin(declination)
        parts = {"X": north, "Y": east, **parts}
    return parts


def _check_premise(name: str, field_nt: Floats, angle: str, radians: Floats, most: float) -> None:
    """By the medians, so that a spike does not stop the reading."""
    field_nt, radians = field_nt[~np.isnan(field_nt)], radians[~np.isnan(radians)]
    if field_nt.size and (size_nt := float(np.median(field_nt))) < _WEAKEST_NT[name]:
        raise InputError(
            f"{name} is about {size_nt:.0f} nT, so it is a variation without its baseline, and "
            f"{angle} cannot be turned into a field with it; give the whole {name}, or X, Y and Z"
        )
    if radians.size and (size := float(np.median(np.abs(radians)))) > most:
        raise InputError(
            f"{angle} would be {np.degrees(size):.0f} degrees, so it is not in the unit that was "
            "taken for it; check that, or give X, Y and Z"
        )


def element_channel(element: str, elements: Mapping[str, object]) -> str | None:
    """H is north only beside E, as a variometer records them."""
    return None if element == "H" and "E" not in elements else _CHANNELS.get(element)
