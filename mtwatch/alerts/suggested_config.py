"""The lines of config that would correct a sensor which reads something other than it should."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from mtwatch.config import Site
from mtwatch.config.units import UNITS
from mtwatch.model.arrays import Floats
from mtwatch.model.timebase import iso, to_datetime

SAME_DEG = 1.0


class ConfigFix(NamedTuple):
    channel: str
    cause: str  # reversed, swapped, turned or units
    what: str
    key: str
    value: str  # as TOML


def reverse(site: Site, channel: str, time_s: Fraction) -> ConfigFix:
    gain = -site.setup(channel, time_s).gain
    return ConfigFix(channel, "reversed", f"{channel} is reversed", "gain", repr(gain))


def realign(site: Site, pair: str, mixing: Floats, time_s: Fraction) -> list[ConfigFix]:
    """`mixing` (2, 2) leads from the true field to what the pair "e" or "h" gives for it."""
    names, fixes = (f"{pair}x", f"{pair}y"), []
    for name, other in (names, names[::-1]):
        given_deg = site.azimuth_deg(name, time_s)
        north, east = [
            math.cos(math.radians(given_deg)),
            math.sin(math.radians(given_deg)),
        ] @ mixing
        true_deg = math.degrees(math.atan2(east, north))
        off_deg = math.remainder(true_deg - given_deg, 360)
        value = repr(float(round(true_deg - site.declination_deg) % 360))
        if abs(off_deg) > 180 - SAME_DEG:
            fixes.append(reverse(site, name, time_s))
        elif abs(math.remainder(true_deg - site.azimuth_deg(other, time_s), 180)) < SAME_DEG:
            what = f"{names[0]} and {names[1]} are swapped"
            fixes.append(ConfigFix(name, "swapped", what, "azimuth_deg", value))
        elif abs(off_deg) > SAME_DEG:
            sense = "clockwise" if off_deg > 0 else "anticlockwise"
            what = f"{name} is turned {abs(off_deg):.0f} degrees {sense}"
            fixes.append(ConfigFix(name, "turned", what, "azimuth_deg", value))
    return fixes


def rescale(site: Site, channel: str, factor: float, why: str, time_s: Fraction) -> ConfigFix:
    """For values that have to be `factor` times as large."""
    setup = site.setup(channel, time_s)
    now = UNITS[setup.recorded_units(channel, site.sample_rate)]
    for name, unit in UNITS.items():
        if unit.quantity == now.quantity and np.isclose(unit.size / now.size / factor, 1):
            return ConfigFix(channel, "units", why, "units", f'"{name}"')
    return ConfigFix(channel, "units", why, "gain", repr(float(f"{setup.gain * factor:.12g}")))


def config_lines(fixes: list[ConfigFix], since_s: float | None) -> str:
    """For the site's table. With `since_s`, they leave the record before that time alone."""
    if since_s is None:
        lines = [f"channels.{each.channel}.{each.key} = {each.value}" for each in fixes]
    else:
        at = iso(to_datetime(since_s))
        lines = [
            f"channels.{each.channel}.changes = [{{at = {at}, {each.key} = {each.value}}}]"
            for each in fixes
        ]
    return " and ".join(f"`{line}`" for line in lines)
