"""What a file states about a channel, as the keys of a config."""

from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache

from mtwatch.config import Site, parse_config
from mtwatch.config.site import PAIRS
from mtwatch.config.units import field_unit
from mtwatch.formats.series import Column, Keys
from mtwatch.formats.units import keys_for, quantity_of
from mtwatch.model.errors import MtwatchError

NO_DECLINATION = (
    "its axes count from magnetic north, and it states no declination; "
    "give the site declination_deg, or results are on those axes"
)


@dataclass(frozen=True)
class StatedSetup:
    """`keys` lead from the samples to the field, unless something is `lacking`. They have no
    azimuth. `site` has only this channel, with those keys.
    """

    keys: Keys
    site: Site | None = None
    lacking: str | None = None


def usual_azimuth_deg(channel: str) -> float:
    return 90.0 if channel.endswith("y") else 0.0


def true_azimuth_deg(channel: str, column: Column) -> float | None:
    """None if the file says nothing. Without a stated declination, it is as the file counts it."""
    if channel == "hz" or (column.azimuth_deg is None and column.declination_deg is None):
        return None
    given = usual_azimuth_deg(channel) if column.azimuth_deg is None else column.azimuth_deg
    return given + (column.declination_deg or 0.0)


def unused_statements(channel: str, column: Column) -> list[str]:
    remarks = list(column.remarks)
    if column.is_from_magnetic_north and column.declination_deg is None and channel != "hz":
        remarks.append(NO_DECLINATION)
    return remarks


@lru_cache(maxsize=256)
def stated_setup(channel: str, column: Column, rate_hz: Fraction) -> StatedSetup:
    """Units of the field itself need no key, since they are converted as they are read."""
    unit = column.gain_unit or column.unit_as(channel)
    keys: Keys = {"gain": column.gain} if column.gain != 1 else {}
    if unit is not None and quantity_of(unit) != quantity_of(field_unit(channel)):
        keys["units"] = unit
    if column.delay_s:
        keys["delay_s"] = column.delay_s
    if column.response:
        keys["response"] = list(column.response)
    if column.fault:
        return StatedSetup(keys, lacking=f"{channel}: {column.fault}")
    found = _site(channel, keys, rate_hz)
    if isinstance(found, str) and column.dipole_m and channel.startswith("e"):
        with_dipole = keys | {"dipole_m": round(column.dipole_m, 3)}
        if "dipole_m" in found:
            keys, found = with_dipole, _site(channel, with_dipole, rate_hz)
    if isinstance(found, Site):
        return StatedSetup(keys, found)
    if column.response and not ("nothing turns" in found or "add dipole_m" in found):
        del keys["response"]
        return StatedSetup(keys, lacking=f"the response of {found}")
    notes = (column.sensor, f"{column.dipole_m:g} m" if column.dipole_m else None)
    known = "".join(f" ({note})" for note in notes if note)
    lacking = f"{channel}{known} is in {unit}; give it {keys_for(unit, channel)}"
    return StatedSetup(keys, lacking=lacking)


def _site(channel: str, keys: Keys, rate_hz: Fraction) -> Site | str:
    """Or why the config would be refused."""
    others = {name: {"ignore": True} for pair in PAIRS if channel in pair for name in pair}
    table = {"sample_rate": str(rate_hz), "channels": others | {channel: keys}}
    try:
        return parse_config({"sites": {"A": table}}).sites["A"]
    except MtwatchError as error:
        return str(error).partition("channels")[2].lstrip(".: ")
