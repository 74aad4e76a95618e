"""INTERMAGNET's ImagCDF, through the optional cdflib."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from mtwatch.formats.channel_map import configured_rates
from mtwatch.formats.geomagnetic import MISSING, RADIANS, cartesian, element_channel
from mtwatch.formats.leap_seconds import MIDNIGHTS_S
from mtwatch.formats.recordings.recording import NotRead, Recording, needs_extra
from mtwatch.formats.series import Column, Position, Series, blank
from mtwatch.formats.time_grid import NANOSECONDS, Grid, rate_of
from mtwatch.formats.units import stated_unit
from mtwatch.model.arrays import Floats, Ints
from mtwatch.model.errors import InputError, quoted

_ELEMENT = re.compile(r"GeomagneticField(?:Element)?([A-Z])")
_SCALARS = ("S", "G")  # of another instrument, which may have another rate
# TT2000 counts all seconds from 11:58:55.816 UTC on 1 January 2000, when GPS time was 13 s ahead.
_TT2000_GPS_NS = (946_727_935 + 13) * NANOSECONDS + 816_000_000


def recognises(recording: Recording) -> bool:
    return recording.head.startswith((b"\xcd\xf3\x00\x01", b"\xcd\xf2\x60\x02"))


def _utc_ns(tt2000_ns: Ints) -> tuple[Ints, Any]:
    """And which of them lie outside leap seconds."""
    gps_ns = tt2000_ns + _TT2000_GPS_NS
    leaps_ns = (np.array(MIDNIGHTS_S) + np.arange(len(MIDNIGHTS_S))) * NANOSECONDS
    begun, ended = (np.searchsorted(leaps_ns + x, gps_ns, "right") for x in (0, NANOSECONDS))
    return gps_ns - ended * NANOSECONDS, (begun == ended) & (tt2000_ns > -(2**62))


def _values(file: Any, name: str) -> Floats:
    about = file.varattsget(name)
    values = blank(np.atleast_1d(file.varget(name)).astype(np.float64), MISSING)
    values[values == np.ravel(about.get("FILLVAL", np.nan))[0]] = np.nan
    if name[-1] in "DI" and "minute" in str(about.get("UNITS", "")).lower():
        return values / 60
    return values


def _contents(file: Any) -> tuple[dict[str, Any], Ints, dict[str, Floats], dict[str, str]]:
    about = {key: np.ravel(value)[0] for key, value in file.globalattsget().items() if len(value)}
    info = file.cdf_info()
    variables = [*info.zVariables, *info.rVariables]
    names = {m[1]: m[0] for m in map(_ELEMENT.fullmatch, variables) if m and m[1] not in _SCALARS}
    if not names:
        raise NotRead("this is NASA's CDF, but it has no vector field as ImagCDF names one")
    attributes = {letter: file.varattsget(name) for letter, name in names.items()}
    usual = "DataTimes" if "DataTimes" in variables else "GeomagneticVectorTimes"
    clocks = {letter: each.get("DEPEND_0", usual) for letter, each in attributes.items()}
    clock = next((clocks[letter] for letter in clocks if letter != "F"), usual)
    if "TT2000" not in file.varinq(clock).Data_Type_Description:
        raise InputError(f"{quoted(clock)} is not in TT2000, as ImagCDF has it")
    elements = {letter: _values(file, names[letter]) for letter in names if clocks[letter] == clock}
    units = {letter: str(each.get("UNITS", "nT")) for letter, each in attributes.items()}
    return about, np.atleast_1d(file.varget(clock)).astype(np.int64), elements, units


def read(recording: Recording) -> Iterator[Series]:
    try:
        import cdflib
    except ImportError:
        raise needs_extra("CDF, which ImagCDF uses") from None
    if recording.is_compressed:
        raise InputError("ImagCDF cannot be read through gzip; unpack it first")
    try:
        about, tt2000_ns, elements, units = _contents(cdflib.CDF(recording.path.absolute()))
        place = [float(about.get(key, 0)) for key in ("Latitude", "Longitude", "Elevation")]
    except InputError:
        raise
    except Exception as error:  # cdflib raises whatever a damaged file happens to cause
        cause = quoted(f"{type(error).__name__}: {error}", 120)
        raise InputError(f"cdflib cannot read it ({cause}); is it damaged?") from None
    if any(values.shape != tt2000_ns.shape for values in elements.values()):
        raise InputError("its elements and its times differ in length; fetch it again")
    elements = cartesian(elements, RADIANS["degrees"])
    columns = tuple(
        Column(
            letter,
            element_channel(letter, elements),
            unit=stated_unit(units.get(letter) or units.get("H") or units.get("F")),
            is_from_magnetic_north="E" in elements,
        )
        for letter in elements
    )
    stamps_ns, is_kept = _utc_ns(tt2000_ns)
    rate_hz = rate_of(stamps_ns[is_kept], sorted(configured_rates(recording.config)))
    if rate_hz is None:
        raise InputError("too few distinct times to show the sample rate; give a config")
    position = Position(place[0], (place[1] + 180) % 360 - 180, place[2])
    station = str(about.get("IagaCode", "")).strip().upper() or None
    values = np.array(list(elements.values()))[:, is_kept]
    for first, run, lag in Grid(rate_hz).place(stamps_ns[is_kept], values):
        yield Series(columns, rate_hz, first, run, lag, station, position)
