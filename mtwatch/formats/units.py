"""From the units that a format states to those that the config expects."""

import math
from fractions import Fraction

from mtwatch.config.channel import Setup
from mtwatch.config.units import UNITS, known_unit
from mtwatch.formats.series import Column
from mtwatch.model.errors import InputError, quoted


def stated_unit(text: str | None) -> str | None:
    """As `known_unit`, but an unknown unit stays as it is, so that it is never taken for nT."""
    if text is None or text.strip().lower() in ("", "-", "none", "unknown"):
        return None
    return known_unit(text) or text.strip()


def quantity_of(unit: str | None) -> str | None:
    return UNITS[unit].quantity if unit in UNITS else None


def unit_factor(column: Column, channel: str, setup: Setup, rate_hz: Fraction) -> float | None:
    """What turns the column into the raw values of `setup`; None if that cannot be known."""
    if column.unit is None or column.unit_as(channel) is None:
        return 1.0
    if setup.ignore and setup.units is None:
        return 1.0
    expected, gain = UNITS[setup.recorded_units(channel, rate_hz)], abs(setup.gain)
    if quantity_of(column.unit) == expected.quantity:
        factor = UNITS[column.unit].size / expected.size
        gain_converts = abs(math.log(gain / factor)) < abs(math.log(gain))
        return 1.0 if gain_converts else factor
    is_bare_number = quantity_of(column.unit) in (None, "counts")
    return 1.0 if gain != 1 or setup.ignore or (is_bare_number and setup.units) else None


def keys_for(unit: str | None, channel: str) -> str:
    """What a channel's config needs if its values are not yet the field."""
    if quantity_of(unit) != "voltage":
        return "gain (to nT or mV/km) and units, or a response"
    return f'units = "{unit}" and {"dipole_m" if channel.startswith("e") else "a response"}'


def unexpected_unit(column: Column, channel: str, site: str) -> InputError:
    return InputError(
        f"{quoted(column.name)} is in {quoted(column.unit)}, which the config does not expect; "
        f"give [sites.{site}.channels.{channel}] {keys_for(column.unit, channel)}"
    )
