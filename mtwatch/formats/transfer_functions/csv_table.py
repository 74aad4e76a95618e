"""CSV with one row for each period of each sounding."""

import csv
import io
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from mtwatch.formats.output_files import replacing
from mtwatch.formats.transfer_functions.provenance import circumstances, printable
from mtwatch.kernels import tensors
from mtwatch.model.arrays import Complexes, Floats
from mtwatch.model.sounding import INTERSITE_OUTPUTS, LOCAL_OUTPUTS, Counts, Sounding
from mtwatch.model.timebase import EPOCH, iso

Column: TypeAlias = tuple[str, Sequence[object] | NDArray[Any]]

SIGNATURE = "site,start,end,interval_s,latitude_deg,"
_ELEMENTS = ("xx", "xy", "yx", "yy")
_STAGES = tuple(field.name for field in fields(Counts) if field.name != "events")
_FORMULA_STARTS = ("=", "+", "-", "@")


def write_csv(soundings: Iterable[Sounding], path: Path) -> None:
    """The columns are the same whatever the sites record; a missing value is an empty cell."""
    with replacing(path) as file:
        file.write(_lines([[name for name, _ in _columns(Sounding("", EPOCH, EPOCH, ()))]]))
        for sounding in soundings:
            file.write(_lines(zip(*(cells for _, cells in _columns(sounding)), strict=True)))


def _lines(rows: Iterable[Iterable[object]]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows([_cell(value) for value in row] for row in rows)
    return text.getvalue().encode()


def _cell(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return repr(float(value)) if math.isfinite(value) else ""
    if isinstance(value, str):
        # Where the semicolon is the separator, a spreadsheet would start a new cell after one.
        text = printable(value).replace(";", ",").strip()
        return "'" + text if text.startswith(_FORMULA_STARTS) else text
    return str(value)


def _columns(sounding: Sounding) -> Iterator[Column]:
    yield from _site(sounding)
    yield "period_s", sounding.period_s
    yield "grade", [sounding.grade(period_s) for period_s in sounding.period_s]
    z, z_err = sounding.z, sounding.z_err
    yield from _elements("z", _ELEMENTS, z, z_err, unit="_mv_km_nt")
    yield from _resistivity_and_phase(sounding)
    yield from _elements("t", ("x", "y"), sounding.tipper, sounding.tipper_err)
    intersite = sounding.values(*INTERSITE_OUTPUTS), sounding.errors(*INTERSITE_OUTPUTS)
    yield from _elements("m", _ELEMENTS, *intersite)
    yield from _phase_tensor_and_arrows(sounding)
    for output in LOCAL_OUTPUTS + INTERSITE_OUTPUTS:
        yield from _basis(sounding, output)
    remarks = " | ".join(f"{heading}: {text}" for heading, text in circumstances(sounding).items())
    yield "remarks", [remarks] * len(sounding.period_s)


def _site(sounding: Sounding) -> Iterator[Column]:
    constants = {
        "site": sounding.site,
        "start": iso(sounding.start),
        "end": iso(sounding.end),
        "interval_s": sounding.interval_s,
        "latitude_deg": sounding.latitude,
        "longitude_deg": sounding.longitude,
        "elevation_m": sounding.elevation_m,
        "x_azimuth_deg": sounding.azimuth_deg,
        "sign_convention": "exp(+iwt)",
    }
    for name, value in constants.items():
        yield name, [value] * len(sounding.period_s)


def _elements(
    letter: str, elements: Sequence[str], values: Complexes, errors: Floats, unit: str = ""
) -> Iterator[Column]:
    values, errors = values.reshape(-1, len(elements)), errors.reshape(-1, len(elements))
    for n, element in enumerate(elements):
        yield f"{letter}{element}_re{unit}", values[:, n].real
        yield f"{letter}{element}_im{unit}", values[:, n].imag
        yield f"{letter}{element}_err{unit}", errors[:, n]


def _resistivity_and_phase(sounding: Sounding) -> Iterator[Column]:
    z = sounding.z.reshape(-1, 4)
    rho = tensors.apparent_resistivity(z, sounding.z_err.reshape(-1, 4), sounding.period_s)
    phase = tensors.phase(z, sounding.z_phase_err.reshape(-1, 4))
    flags = np.where(np.isnan(phase.err_deg), np.array(None), phase.unconstrained)
    for n, element in enumerate(_ELEMENTS):
        yield f"rho_{element}_ohm_m", rho.ohm_m[:, n]
        yield f"rho_{element}_err_ohm_m", rho.err_ohm_m[:, n]
        yield f"phase_{element}_deg", phase.deg[:, n]
        yield f"phase_{element}_err_deg", phase.err_deg[:, n]
        yield f"phase_{element}_unconstrained", flags[:, n]


def _phase_tensor_and_arrows(sounding: Sounding) -> Iterator[Column]:
    covariance, azimuth_deg = sounding.covariance(), sounding.azimuth_deg
    ellipse = tensors.phase_tensor(
        sounding.z, sounding.covariance(of_phase=True)[:, :4, :4], azimuth_deg
    )
    for n, element in enumerate(_ELEMENTS):
        yield f"pt_{element}", ellipse.tensor.reshape(-1, 4)[:, n]
        yield f"pt_{element}_err", ellipse.tensor_err.reshape(-1, 4)[:, n]
    for name, values in ellipse._asdict().items():
        if name.endswith("_deg"):
            yield f"pt_{name}", values
    arrows = tensors.induction_arrows(sounding.tipper, covariance[:, 4:, 4:], azimuth_deg)
    for part, arrow in (("re", arrows.real), ("im", arrows.imaginary)):
        for name, values in arrow._asdict().items():
            yield f"arrow_{part}_{name}", values


def _basis(sounding: Sounding, output: str) -> Iterator[Column]:
    rows = [sounding.response(period_s, output) for period_s in sounding.period_s]
    yield f"{output}_grade", [row.grade for row in rows]
    yield f"{output}_reason", [row.reason for row in rows]
    yield f"{output}_method", [row.method for row in rows]
    yield f"{output}_remotes", [" ".join(row.remotes) for row in rows]
    yield f"{output}_coherence", [row.coherence for row in rows]
    counts = {"events": "events", "used": "used"} | {f"rejected_{s}": s for s in _STAGES}
    recorded = {row.period_s for row in sounding.responses if row.output == output}
    for name, count in counts.items():
        cells = [getattr(row.counts, count) if row.period_s in recorded else None for row in rows]
        yield f"{output}_{name}", cells
