"""Impedances from EDI, EMTF XML and EMTF Z files, read with mt_metadata, and from J files.

That library gives 0 for a missing value and heeds neither units nor the sign of time, so those
are dealt with here.
"""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mtwatch.formats.transfer_functions.j_file import is_j_file, read_j_file
from mtwatch.inversion.impedance import Impedance
from mtwatch.kernels.tensors import OHMS_PER_FIELD_UNIT
from mtwatch.model.arrays import Complexes, Floats
from mtwatch.model.errors import InputError, MtwatchError, quoted
from mtwatch.model.text import decode_text

LARGEST_BYTES = 20_000_000
_EMPTY_FROM = 1e30  # writers mark a missing value with 1e32, whatever their header says
_ELEMENTS = {"xx": (0, 0), "xy": (0, 1), "yx": (1, 0), "yy": (1, 1)}
_FIELD_UNITS_PER = {
    "mv/km/nt": 1.0,
    "v/m/t": 1e-3,
    "m/s": 1e-3,
    "ohm": 1 / OHMS_PER_FIELD_UNIT,
    "ohms": 1 / OHMS_PER_FIELD_UNIT,
    "v/m/a/m": 1 / OHMS_PER_FIELD_UNIT,
}
_SIGN = re.compile(r"sign_?convention[ \t]*[=>:][ \t\"]*(?:exp[ \t]*\([ \t]*)?([+-])", re.I)


def read_impedance(path: Path) -> Impedance:
    """Raises InputError, without the file's name, if it holds no impedance that can be read."""
    try:
        with path.open("rb") as file:
            content = file.read(LARGEST_BYTES + 1)
    except OSError as error:
        raise InputError(f"it cannot be read: {error.strerror}") from None
    if len(content) > LARGEST_BYTES:
        raise InputError(f"it is over {LARGEST_BYTES // 10**6} MB, too large for a sounding")
    text = content.decode("utf-8", "replace")
    if re.search(r"^\W*>HEAD", text[:100_000], re.I | re.M):
        kind, read = "EDI", _read_edi
    elif "<EM_TF" in text:
        kind, read = "EMTF XML", _read_xml
    elif "Inverse Coherent Signal Power Matrix" in text:
        kind, read = "an EMTF Z file", _read_z
    elif is_j_file(text := decode_text(content)):
        kind, read = "a J file", _read_j
    else:
        raise InputError("it is not EDI, EMTF XML, an EMTF Z file or a J file")

    if read is not _read_j:
        _load_library()
    try:
        with np.errstate(all="ignore"):
            found = read(path, text)
    except MtwatchError:
        raise
    except Exception as error:  # the library raises whatever a damaged file happens to cause
        cause = quoted(" ".join(f"{type(error).__name__}: {error}".split()), 160)
        raise InputError(f"it cannot be read as {kind}: {cause}") from None
    return _with_positive_time(_tidied(found, path), text)


def _load_library() -> None:
    import mt_metadata  # noqa: F401
    from loguru import logger

    logger.disable("mt_metadata")  # it logs to standard output


def _read_edi(path: Path, text: str) -> Impedance:
    from mt_metadata.transfer_functions.io.edi import EDI

    if not re.search(r"^\s*>END", text, re.I | re.M):
        raise InputError("it is cut short: there is no >END")
    if len(re.findall(r"^[ \t]*>=MTSECT", text, re.I | re.M)) > 1:
        raise InputError("it holds several sites; split it into a file for each")
    has_spectra = re.search(r"^[ \t]*>=SPECTRASECT", text, re.I | re.M)
    if has_spectra:
        _check_spectra(text, text[has_spectra.end() :])
    edi = EDI()
    edi.read(path)
    if hasattr(edi, "data_dict"):
        blocks = edi.data_dict
        frequency_hz, (z, z_err) = blocks["freq"], _from_blocks(blocks)
        azimuth_deg = blocks.get("zrot", blocks.get("rhorot", 0.0))
    else:
        frequency_hz, z, z_err = edi.frequency, edi.z, edi.z_err
        azimuth_deg = _spectra_azimuths_deg(text, frequency_hz)
    named = re.search(r'DATAID[ \t]*=[ \t]*"?([^"\r\n]*)', text, re.I)  # the library alters names
    site = named[1] if named else ""
    return _impedance(site, 1 / frequency_hz, z, z_err, azimuth_deg, edi.lat, edi.lon)


def _from_blocks(blocks: Mapping[str, Floats]) -> tuple[Complexes, Floats]:
    """The library's own tensor loses the quadrant of a phase, and the order of the rotations."""
    frequency_hz = blocks["freq"]
    z = np.zeros((len(frequency_hz), 2, 2), complex)
    z_err, none = np.zeros(z.shape), np.zeros(len(z))
    for name, (row, column) in _ELEMENTS.items():
        if f"z{name}r" in blocks:
            z[:, row, column] = blocks[f"z{name}r"] + 1j * blocks[f"z{name}i"]
            z_err[:, row, column] = np.sqrt(np.abs(blocks.get(f"z{name}.var", none)))
        elif row != column and f"rho{name}" in blocks:
            size = np.sqrt(5 * frequency_hz * blocks[f"rho{name}"])
            values = size * np.exp(1j * np.radians(blocks[f"phs{name}"]))
            folded = name == "yx" and np.nanmedian(values.real) > 0  # into the first quadrant
            z[:, row, column] = -values if folded else values
            z_err[:, row, column] = size * np.radians(blocks.get(f"phs{name}.err", none))
    return z, z_err


def _check_spectra(text: str, section: str) -> None:
    """The library takes the order of the channels for granted, and mixes them up without Hz."""
    kinds = {}
    for line in re.findall(r">[EH]MEAS[^>]*", text.upper()):
        keys = dict(re.findall(r"(\w+)\s*=\s*(\S+)", line))
        kinds[float(keys["ID"])] = keys["CHTYPE"]
    listed = re.search(r"//\s*\d+([^>]*)", section)
    order = [kinds.get(float(word), "?") for word in listed[1].split()] if listed else []
    if order[:5] != ["HX", "HY", "HZ", "EX", "EY"] or len(order) not in (5, 7):
        raise InputError(
            f"its spectra are of {quoted(' '.join(order))}, and only HX HY HZ EX EY, with or "
            "without a remote pair, can be read; export impedances instead"
        )


def _spectra_azimuths_deg(text: str, frequency_hz: Floats) -> Floats:
    turns = {}
    for line in re.findall(r">SPECTRA\s.*", text.upper()):
        keys = dict(re.findall(r"(\w+)\s*=\s*([-+.\dE]+)", line))
        turns[float(keys["FREQ"])] = float(keys.get("ROTSPEC", 0))
    return np.array([turns[frequency] for frequency in frequency_hz])


def _read_xml(path: Path, text: str) -> Impedance:
    from mt_metadata.transfer_functions.io.emtfxml import EMTFXML

    if "<!ENTITY" in text:
        raise InputError("it defines XML entities, which EMTF XML never does")
    units = set(re.findall(r"<Z\s[^>]*?units=[\"']([^\"']*)", text)) or {"[mV/km]/[nT]"}
    scale = _FIELD_UNITS_PER.get(re.sub(r"[][()\s]", "", min(units).lower()))
    if scale is None or len(units) > 1:
        given = quoted(", ".join(sorted(units)))
        raise InputError(f"Z is in {given}; use one of [mV/km]/[nT], [V/m]/[T] and Ohm throughout")
    document = EMTFXML()
    document.read(path)
    data, site = document.data, document.site
    z, z_err = data.z * scale, np.sqrt(np.abs(data.z_var)) * scale
    azimuth_deg = site.orientation.angle_to_geographic_north or 0.0
    if re.search(r"<Orientation[^>]*>\s*sitelayout", text, re.I):
        azimuth_deg = document.site_layout.input_channels[0].orientation
    named = re.search(r"<Site\b.*?<Id>([^<]*)", text, re.S)
    place = (site.location.latitude, site.location.longitude)
    return _impedance(named[1] if named else "", data.period, z, z_err, azimuth_deg, *place)


def _read_z(path: Path, text: str) -> Impedance:
    from mt_metadata.transfer_functions.io.zfiles import ZMM

    file = ZMM()
    file.read(path)
    if file.ex is None or file.ey is None:
        raise InputError("it has no electric channels, and so no impedance")
    z, z_err = file.calculate_impedance()  # on geomagnetic axes
    place = (file.latitude, file.longitude)
    return _impedance(file.station, file.periods, z, z_err, file.declination or 0.0, *place)


def _read_j(path: Path, text: str) -> Impedance:
    file = read_j_file(text)
    place = (file.latitude, file.longitude)
    found = _impedance(file.site, file.period_s, file.z, file.z_err, file.azimuth_deg, *place)
    return replace(found, warnings=(*found.warnings, *file.warnings))


def _impedance(
    site: str | None, period_s: Any, z: Any, z_err: Any, azimuth_deg: Any, *place: float | None
) -> Impedance:
    period_s = np.asarray(period_s, float)
    if not np.all((period_s > 1e-9) & (period_s < 1e10)):
        raise InputError("one of its frequencies or periods is missing, negative or out of range")
    order = np.argsort(period_s)
    latitude, longitude = place if any(place) else (None, None)  # the library's default is 0, 0
    return Impedance(
        site or "",
        period_s[order],
        np.asarray(z, complex)[order],
        np.asarray(z_err, float)[order],
        np.broadcast_to(np.asarray(azimuth_deg, float), period_s.shape)[order],
        latitude,
        longitude,
    )


def _tidied(impedance: Impedance, path: Path) -> Impedance:
    """A part that is exactly 0 is missing, but a diagonal that is absent throughout is 0."""
    z, z_err = impedance.z, impedance.z_err
    missing = (z.real == 0) | (z.imag == 0) | ~(np.abs(z) < _EMPTY_FROM)
    absent = missing.all(axis=0) & np.eye(2, dtype=bool) & ~missing.all(axis=(0, 2))[:, None]
    z = np.where(absent, 0, np.where(missing, np.nan, z))
    z_err = np.where((z_err < np.sqrt(_EMPTY_FROM)) & ~missing, z_err, 0.0)
    site = "".join(c for c in impedance.site.strip()[:64] if c.isprintable()) or path.stem
    tidied = replace(impedance, site=site, z=z, z_err=z_err)
    if count := int(np.any((z_err == 0) & ~missing & ~np.eye(2, dtype=bool), axis=(1, 2)).sum()):
        return tidied.warn(f"periods with no error, which get the error floor: {count}")
    return tidied


def _with_positive_time(impedance: Impedance, text: str) -> Impedance:
    conjugate = replace(impedance, z=impedance.z.conj())
    if stated := _SIGN.search(text):
        return conjugate if stated[1] == "-" else impedance
    squares = impedance.z[:, [0, 1], [1, 0]] ** 2  # a reversed channel does not change these
    squares = squares[np.isfinite(squares)]
    if len(squares) and np.mean(squares.imag < -0.1 * np.abs(squares)) > 0.75:
        return conjugate.warn("its phases are those of exp(-iwt), so it is read that way")
    return impedance
