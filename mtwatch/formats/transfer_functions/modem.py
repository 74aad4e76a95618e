"""The data file of ModEM's 3-D inversion, in its list format."""

import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mtwatch import __version__
from mtwatch.formats.output_files import replacing
from mtwatch.formats.transfer_functions.provenance import masks
from mtwatch.model.arrays import Floats
from mtwatch.model.errors import ConfigError
from mtwatch.model.sounding import Sounding

log = logging.getLogger(__name__)

SIGNATURE = "# Written by mtwatch"
LONGEST_CODE = 20  # ModEM cuts longer ones short
_EQUATOR_M, _ECCENTRICITY_SQUARED = 6_378_137.0, 6.69437999014e-3  # WGS 84
_BLOCKS = (
    ("Full_Impedance", "[mV/km]/[nT]", {"ex": "ZX", "ey": "ZY"}),
    ("Full_Vertical_Components", "[]", {"hz": "T"}),
)


def write_modem(soundings: Sequence[Sounding], path: Path) -> None:
    """All in one frame. ModEM has no grades, so untrustworthy rows are left out."""
    degrees = _positions_deg(soundings)
    origin, azimuth_deg = _middle_deg(degrees), soundings[0].azimuth_deg
    places = [
        f"{sounding.site} {latitude:.6f} {longitude:.6f} {x:.3f} {y:.3f} 0.000"
        for sounding, (latitude, longitude), (x, y) in zip(
            soundings, degrees, _offsets_m(degrees, origin, azimuth_deg), strict=True
        )
    ]
    lines = []
    for kind, units, components in _BLOCKS:
        rows = [
            (period_s, place, f"{period_s:.8E} {place} {values}")
            for sounding, place in zip(soundings, places, strict=True)
            for period_s, values in _values(sounding, components)
        ]
        if rows:
            # ModEM sizes its arrays by these counts, so they are those of this block alone.
            periods, sites = (len({row[column] for row in rows}) for column in (0, 1))
            lines += [
                f"{SIGNATURE} {__version__}, with no error floor{_remarks(soundings)}",
                "# Period(s) Code GG_Lat GG_Lon X(m) Y(m) Z(m) Component Real Imag Error",
                f"> {kind}",
                r"> exp(+i\omega t)",
                f"> {units}",
                f"> {azimuth_deg:.4f}",
                f"> {origin[0]:.6f} {origin[1]:.6f}",
                f"> {periods} {sites}",
                *(text for *_, text in rows),
            ]
    if not lines:
        raise ConfigError("no estimate is trustworthy yet; `mtwatch show` gives the reasons")
    with replacing(path) as file:
        file.write("\n".join([*lines, ""]).encode("ascii"))


def _remarks(soundings: Sequence[Sounding]) -> str:
    """The format has room for one line of comment."""
    numbers = sorted({mask.number or 0 for sounding in soundings for mask in masks(sounding)})
    parts: dict[str, list[Any]] = {
        "out of date": [sounding.site for sounding in soundings if sounding.out_of_date],
        "masks": list(map(str, numbers)),
        "limited to": list({each.settings.get("span") for each in soundings} - {None}),
    }
    return "".join(f"; {heading} {' '.join(words)}" for heading, words in parts.items() if words)


def _values(sounding: Sounding, components: dict[str, str]) -> Iterator[tuple[float, str]]:
    for row in sorted(sounding.responses, key=lambda row: (row.period_s, row.output)):
        if row.output in components and row.available and row.grade != "untrustworthy":
            # ModEM takes the error for that of the real part, and again of the imaginary.
            for axis, value, error in zip("XY", row.value, row.error / np.sqrt(2), strict=True):
                numbers = f"{value.real:.8E} {value.imag:.8E} {error:.8E}"
                yield row.period_s, f"{components[row.output]}{axis} {numbers}"


def _positions_deg(soundings: Sequence[Sounding]) -> Floats:
    for each in soundings:
        if len(each.site) > LONGEST_CODE:
            raise ConfigError(
                f"ModEM takes names of up to {LONGEST_CODE} characters, and {each.site} has "
                "more; leave that site out, or export EDI"
            )
        if each.latitude is None or each.longitude is None:
            if len(soundings) > 1:
                raise ConfigError(
                    f"ModEM needs the position of {each.site}; add latitude and longitude to "
                    f"sites.{each.site} and run or process again, or name only the other sites"
                )
            log.warning("%s has no position in the config, and is written at 0, 0", each.site)
    return np.array([[each.latitude or 0.0, each.longitude or 0.0] for each in soundings])


def _middle_deg(degrees: Floats) -> Floats:
    """Of the sites' extent, even where that spans the date line."""
    apart = (degrees - degrees[0] + 180) % 360 - 180
    return np.asarray((degrees[0] + (apart.min(axis=0) + apart.max(axis=0)) / 2 + 180) % 360 - 180)


def _offsets_m(degrees: Floats, origin: Floats, azimuth_deg: float) -> Floats:
    """(sites, 2) along the x and y axes, in the plane that touches the ellipsoid at `origin`."""
    latitude, longitude = np.radians(np.vstack([origin, degrees]) - [0, origin[1]]).T
    radius_m = _EQUATOR_M / np.sqrt(1 - _ECCENTRICITY_SQUARED * np.sin(latitude) ** 2)
    outward = radius_m * np.cos(latitude) * np.exp(1j * longitude)
    polar = radius_m * (1 - _ECCENTRICITY_SQUARED) * np.sin(latitude)
    north = polar * np.cos(latitude[0]) - outward.real * np.sin(latitude[0])
    turned = (north[1:] - north[0] + 1j * outward.imag[1:]) * np.exp(-1j * np.radians(azimuth_deg))
    return np.column_stack([turned.real, turned.imag])
