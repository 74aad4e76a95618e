"""EMTF XML files, which carry the covariance as well as the variances.

Tags, their letter case and the widths of numbers follow xml_read.f90 and parse_dom.f90 of
EMTF-FCU, the format's reference tool.
"""

import itertools
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from mtwatch import __version__
from mtwatch.formats.output_files import replacing
from mtwatch.formats.transfer_functions.provenance import (
    SIGN_CONVENTION,
    notes,
    recorded_outputs,
    remotes,
)
from mtwatch.model.arrays import Complexes, Floats
from mtwatch.model.sounding import LOCAL_OUTPUTS, Sounding
from mtwatch.model.timebase import iso

SIGNATURE = "<CreatingApplication>mtwatch "
_INPUTS = ("Hx", "Hy")
_OUTPUTS = {"Z": ("Ex", "Ey"), "T": ("Hz",)}
_ROWS = {"Z": slice(0, 2), "T": slice(2, 3)}
_UNITS = {"Z": "[mV/km]/[nT]", "T": "[]"}
_TAGS = {"Z": "impedance", "T": "tipper"}
# Readers take a dipole's azimuth from its ends. Z is already per km, so the length is nominal.
_ENDS_M = {"Ex": (-50, 0, 0, 50, 0, 0), "Ey": (0, -50, 0, 0, 50, 0)}
_ESTIMATES = (
    ("VAR", "real", "Variance of the complex element", "error estimate", "variance"),
    (
        "INVSIGCOV",
        "complex",
        "Inverse signal covariance (S), scaled to a mean diagonal of 1",
        "signal power estimate",
        "inverse_signal_covariance",
    ),
    (
        "RESIDCOV",
        "complex",
        "Residual covariance (N); E[dZ_ij conj(dZ_kl)] = N_ik conj(S_jl)",
        "error estimate",
        "residual_covariance",
    ),
)


def write_emtf_xml(sounding: Sounding, path: Path) -> None:
    """Impedance and tipper with exact variances, and the covariance in EMTF's two factors."""
    outputs = recorded_outputs(sounding)
    kinds = [kind for kind, output in (("Z", "ex"), ("T", "hz")) if output in outputs]
    root = Element("EM_TF")
    _add(root, "Description", "Magnetotelluric Transfer Functions")
    _add(root, "ProductId", f"{sounding.site}.{sounding.start.year}")
    _add(root, "SubType", "MT_TF")
    _add(root, "Notes", "\n".join(f"{key}: {text}" for key, text in notes(sounding).items()))
    _add(root, "Tags", ", ".join(_TAGS[kind] for kind in kinds))
    # Nothing to say here, but mt_metadata fails on a file without it.
    _add(root, "Attachment")
    provenance = _add(root, "Provenance")
    _add(provenance, "CreateTime", iso(datetime.now(UTC).replace(microsecond=0)))
    _add(provenance, "CreatingApplication", f"mtwatch {__version__}")
    _add(_add(root, "Copyright"), "Citation")
    _add_site(root, sounding)
    _add_processing(root, sounding)
    _add_legend(root, kinds)
    _add_layout(root, kinds)
    _add_data(root, sounding, kinds)
    _add(root, "PeriodRange", min=_period(sounding.period_s[0]), max=_period(sounding.period_s[-1]))
    indent(root)
    with replacing(path) as file:
        file.write(tostring(root, encoding="UTF-8", xml_declaration=True) + b"\n")


def kronecker_factors(covariance: Complexes) -> tuple[Complexes, Complexes]:
    """N (3, 3) and S (2, 2) for which kron(N, conj(S)) is nearest to `covariance` (6, 6).

    Nearest is in least squares with each row scaled to unit variance, so that neither units nor
    one noisy row decide. S has a mean diagonal of 1; N is NaN for a missing row.
    """
    blocks = covariance.reshape(3, 2, 3, 2).transpose(0, 2, 1, 3)
    size = np.sqrt(np.einsum("iiaa->i", blocks).real)
    if not np.isfinite(size).any():
        return blocks[:, :, 0, 0], blocks[0, 0]
    size = np.where(size > 0, size, 1.0)
    scaled = np.nan_to_num(blocks) / np.outer(size, size)[:, :, None, None]
    # With one block to a row, a Kronecker product has rank one. Projecting the identity onto the
    # leading singular vectors fixes their phase, and settles ties.
    _, strengths, vectors = np.linalg.svd(scaled.reshape(9, 4))
    leading = vectors[strengths >= strengths[0] * (1 - 1e-9)]
    shape = (leading.conj() @ np.eye(2).ravel() @ leading).reshape(2, 2)
    shape = (shape + shape.conj().T) / shape.trace().real
    residual = np.einsum("ikab,ab->ik", blocks, shape.conj()) / np.vdot(shape, shape).real
    # S is the inverse of <H H^H>, as in mt_metadata: the conjugate of the errors' own shape.
    return (residual + residual.conj().T) / 2, shape.conj()


def _add(parent: Element, tag: str, text: str | None = None, **attributes: str) -> Element:
    child = SubElement(parent, tag, attributes)
    child.text = text
    return child


def _number(value: float) -> str:
    return repr(float(value)) if np.isfinite(value) else "NaN"


def _period(period_s: float) -> str:
    """EMTF-FCU reads 16 characters of it, so more digits would cut off the exponent."""
    return f"{period_s:.10e}"


def _decimal(value: float) -> str:
    """Of a number in the header, EMTF-FCU reads 9 characters, and misreads one such as 1e-05."""
    return np.format_float_positional(value, trim="0")


def _add_site(root: Element, sounding: Sounding) -> None:
    site = _add(root, "Site")
    _add(site, "YearCollected", str(sounding.start.year))
    # mt_metadata fails on a hyphen here; in EDI it makes the same replacement itself.
    _add(site, "Id", sounding.site.replace("-", "_"))
    _add(site, "Name", sounding.site)
    position: tuple[tuple[str, float | None, dict[str, str]], ...] = (
        ("Latitude", sounding.latitude, {}),
        ("Longitude", sounding.longitude, {}),
        ("Elevation", sounding.elevation_m, {"units": "meters"}),
    )
    if any(value is not None for _, value, _ in position):
        location = _add(site, "Location")
        for tag, value, attributes in position:
            if value is not None:
                _add(location, tag, _decimal(value), **attributes)
    angle = _decimal(sounding.azimuth_deg)
    _add(site, "Orientation", "orthogonal", angle_to_geographic_north=angle)
    _add(site, "Start", iso(sounding.start))
    _add(site, "End", iso(sounding.end))


def _add_processing(root: Element, sounding: Sounding) -> None:
    rows = [row for row in sounding.responses if row.output in LOCAL_OUTPUTS]
    info = _add(root, "ProcessingInfo")
    _add(info, "SignConvention", SIGN_CONVENTION)
    # EMTF-FCU looks for the words "Remote Reference". The notes give each row's own method.
    is_referenced = any(row.available and row.remotes and row.method != "ss" for row in rows)
    kind = "Robust Remote Reference" if is_referenced else "Robust Single Station"
    _add(info, "RemoteRef", type=kind)
    # The format has room for one remote; the notes name them all.
    if len(names := remotes(rows)) == 1:
        _add(_add(_add(info, "RemoteInfo"), "Site"), "Id", names[0])
    _add(_add(info, "ProcessingSoftware"), "Name", f"mtwatch {__version__}")
    _add(info, "ProcessingTag", sounding.site)  # EMTF-FCU names the site by it


def _add_legend(root: Element, kinds: Sequence[str]) -> None:
    estimates = _add(root, "StatisticalEstimates")
    for name, number_type, description, intention, tag in _ESTIMATES:
        estimate = _add(estimates, "Estimate", name=name, type=number_type)
        _add(estimate, "Description", description)
        _add(estimate, "Intention", intention)
        _add(estimate, "Tag", tag)
    data_types = _add(root, "DataTypes")
    for kind in kinds:
        data_type = _add(data_types, "DataType", name=kind, type="complex", units=_UNITS[kind])
        data_type.attrib |= {"output": _OUTPUTS[kind][0][0], "input": "H"}
        _add(data_type, "Description", _TAGS[kind].capitalize())
        _add(data_type, "Intention", "primary data type")
        _add(data_type, "Tag", _TAGS[kind])


def _add_layout(root: Element, kinds: Sequence[str]) -> None:
    """Channels are on geographic axes before estimation; Orientation alone carries a rotation."""
    layout = _add(root, "SiteLayout")
    outputs = [name for kind in kinds for name in _OUTPUTS[kind]]
    for tag, names in (("InputChannels", _INPUTS), ("OutputChannels", outputs)):
        channels = _add(layout, tag, ref="site", units="m")
        for name in names:
            sensor = "Electric" if name.startswith("E") else "Magnetic"
            ends = zip(
                ("x", "y", "z", "x2", "y2", "z2"), _ENDS_M.get(name, (0, 0, 0)), strict=False
            )
            channel = _add(
                channels, sensor, name=name, orientation="90.0" if "y" in name else "0.0"
            )
            channel.attrib |= {key: _decimal(metres) for key, metres in ends}


def _add_data(root: Element, sounding: Sounding, kinds: Sequence[str]) -> None:
    data = _add(root, "Data", count=str(len(sounding.period_s)))
    values, variances = sounding.values(*LOCAL_OUTPUTS), sounding.errors(*LOCAL_OUTPUTS) ** 2
    for n, covariance in enumerate(sounding.covariance()):
        period = _add(data, "Period", value=_period(sounding.period_s[n]), units="secs")
        residual, signal = kronecker_factors(covariance)
        for kind in kinds:
            rows, outputs = _ROWS[kind], _OUTPUTS[kind]
            _add_matrix(period, kind, values[n, rows], outputs, _INPUTS).set("units", _UNITS[kind])
            _add_matrix(period, f"{kind}.VAR", variances[n, rows], outputs, _INPUTS)
            _add_matrix(period, f"{kind}.INVSIGCOV", signal, _INPUTS, _INPUTS)
            _add_matrix(period, f"{kind}.RESIDCOV", residual[rows, rows], outputs, outputs)
        if "T" not in kinds:
            # mt_metadata keeps the tipper's S alone, and zeros if there is none.
            _add_matrix(period, "T.INVSIGCOV", signal, _INPUTS, _INPUTS)


def _add_matrix(
    period: Element,
    tag: str,
    matrix: Complexes | Floats,
    outputs: Sequence[str],
    inputs: Sequence[str],
) -> Element:
    """Missing elements are NaN and not left out, since readers take an absent one for 0."""
    is_complex = np.iscomplexobj(matrix)
    size = f"{len(outputs)} {len(inputs)}"
    block = _add(period, tag, type="complex" if is_complex else "real", size=size)
    for (output, source), value in zip(
        itertools.product(outputs, inputs), matrix.ravel(), strict=True
    ):
        parts = (value.real, value.imag) if is_complex else (value.real,)
        cell = _add(block, "value", " ".join(map(_number, parts)))
        if outputs != inputs:
            cell.set("name", tag[0] + output[1].strip("z") + source[1])
        cell.attrib |= {"output": output, "input": source}
    return block
