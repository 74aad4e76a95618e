"""Observatory elements (XYZ, HEZ, HDZ, DIF) as north, east and down."""

from collections.abc import Mapping

import numpy as np

from mtwatch.model.arrays import Floats
from mtwatch.model.errors import InputError

# IAGA's values for "not recorded" and "missing".
MISSING = (88888.0, 99999.0, 99999.9, 99999.99)
RADIANS = {"degrees": np.pi / 180, "minutes": np.pi / 180 / 60}

_CHANNELS = {"X": "hx", "H": "hx", "U": "hx", "Y": "hy", "E": "hy", "V": "hy", "Z": "hz", "W": "hz"}


def cartesian(elements: Mapping[str, Floats], radians: float) -> dict[str, Floats]:
    """X, Y and Z in place of elements that include angles; `radians` is one unit of those."""
    parts = dict(elements)
    if "I" in parts and "Z" not in parts:
        if "F" not in parts:
            raise InputError("I comes without F, so it gives no field; send D, I and F together")
        inclination = parts.pop("I") * radians
        parts["H"], parts["Z"] = parts["F"] * np.cos(inclination), parts["F"] * np.sin(inclination)
    if "D" in parts and "X" not in parts:
        if "H" not in parts:
            raise InputError("D comes without H, so it gives no field; send them together")
        horizontal, declination = parts.pop("H"), parts.pop("D") * radians
        north, east = horizontal * np.cos(declination), horizontal * np.sin(declination)
        parts = {"X": north, "Y": east, **parts}
    return parts


def element_channel(element: str, elements: Mapping[str, object]) -> str | None:
    """H is north only beside E, as a variometer records them."""
    return None if element == "H" and "E" not in elements else _CHANNELS.get(element)
