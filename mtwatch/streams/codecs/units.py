"""Units as files spell them, and the check that the config expects the same."""

import re

from mtwatch.config import Site
from mtwatch.errors import InputError, quoted
from mtwatch.streams.codecs.series import Column

# The factor to nT or to mV/km. None where that takes a dipole's length or a sensor's response.
MAGNETIC_UNITS = {"nT": 1.0, "pT": 1e-3, "fT": 1e-6, "uT": 1e3, "mT": 1e6, "T": 1e9}
ELECTRIC_UNITS = {"mV/km": 1.0, "uV/m": 1.0, "mV/m": 1e3, "V/km": 1e3, "V/m": 1e6, "uV/km": 1e-3}
VOLTAGES = {"uV": 1e-3, "mV": 1.0, "V": 1e3}
COUNTS = "counts"

_KNOWN = {unit.lower(): unit for unit in (*MAGNETIC_UNITS, *ELECTRIC_UNITS, *VOLTAGES)}
_KNOWN |= {"gamma": "nT", "count": COUNTS, "digitalcount": COUNTS, "adc": COUNTS}
_WORDS = {
    "\u00b5": "u", "\u03bc": "u", "micro": "u", "milli": "m", "nano": "n", "pico": "p",
    "femto": "f", "kilo": "k", "tesla": "t", "volt": "v", "meter": "m", "metre": "m", "per": "/",
}  # fmt: skip


def known_unit(text: str) -> str | None:
    """Our spelling of a unit such as "millivolts per kilometer", if it is one of a field."""
    text = re.sub(r"[\s_]", "", text.lower())
    text = re.sub(r"(tesla|volt|meter|metre|count|gamma)s", r"\1", text)
    for word, letter in _WORDS.items():
        text = text.replace(word, letter)
    return _KNOWN.get(text)


def stated_unit(text: str | None) -> str | None:
    """As `known_unit`, but an unknown unit stays as it is, so that it is never taken for nT."""
    if text is None or text.strip().lower() in ("", "-", "none", "unknown"):
        return None
    return known_unit(text) or text.strip()


def field_factor(unit: str, channel: str) -> float | None:
    return (MAGNETIC_UNITS if channel.startswith("h") else ELECTRIC_UNITS).get(unit)


def check_unit(column: Column, channel: str, site_name: str, site: Site) -> None:
    """Refuse values that the config would take for something other than their format states."""
    if column.unit is None:
        return
    settings = site.channels.get(channel)
    given = settings.model_fields_set if settings else set()
    factor = field_factor(column.unit, channel)
    if factor == 1 or (settings and "gain" in given and abs(settings.gain) != 1):
        return
    cure = f"= {factor:g}" if factor else "to the factor from raw values to nT or mV/km"
    raise InputError(
        f"{quoted(column.name)} is in {quoted(column.unit)}, which the config does not expect; "
        f"set sites.{site_name}.channels.{channel}.gain {cure}"
    )
