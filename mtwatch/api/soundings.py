"""Soundings as xarray datasets, and from there to files, figures and mt_metadata."""

import json
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from mtwatch.api.inputs import File
from mtwatch.config.table import moment
from mtwatch.estimation import grading
from mtwatch.formats.transfer_functions.json_document import to_json
from mtwatch.model.arrays import Complexes, Floats
from mtwatch.model.errors import ConfigError, InputError, quoted
from mtwatch.model.sounding import INTERSITE_OUTPUTS, LOCAL_OUTPUTS, Response, Sounding
from mtwatch.model.timebase import EPOCH, iso

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TENSOR, _VECTOR = ("period", "output", "input"), ("period", "input")
_ROWS = (*LOCAL_OUTPUTS, *INTERSITE_OUTPUTS)
_Z_UNITS = {"units": "(mV/km)/nT"}
_PLACE = ("latitude", "longitude", "elevation_m")
# Under this key of `encoding`, which xarray carries along and never saves, lies the whole estimate.
_SOURCE = "mtwatch"


def sounding_dataset(whole: Sounding) -> xr.Dataset:
    """Of the periods that `mtwatch show --json` gives."""
    shown = to_json(whole)
    sounding = replace(
        whole, responses=tuple(r for r in whole.responses if r.period_s in shown["period"])
    )
    rows = [[sounding.response(period_s, name) for name in _ROWS] for period_s in shown["period"]]

    def by_row(values: list[list[str]]) -> tuple[tuple[str, str], Any]:
        return ("period", "channel"), np.array(values, str).reshape(-1, len(_ROWS))

    def tensor(key: str, units: str) -> tuple[tuple[str, ...], Floats, dict[str, str]]:
        return _TENSOR, np.array(shown[key], float).reshape(-1, 2, 2), {"units": units}

    intersite = ("period", "local", "input")
    dataset = xr.Dataset(
        {
            "z": (_TENSOR, sounding.z, _Z_UNITS),
            "z_err": (_TENSOR, sounding.z_err, _Z_UNITS),
            "tipper": (_VECTOR, sounding.tipper),
            "tipper_err": (_VECTOR, sounding.tipper_err),
            "intersite": (intersite, sounding.values(*INTERSITE_OUTPUTS)),
            "intersite_err": (intersite, sounding.errors(*INTERSITE_OUTPUTS)),
            **{key: tensor(key, "ohm m") for key in ("rho", "rho_err")},
            **{key: tensor(key, "degrees") for key in ("phase", "phase_err")},
            "grade": ("period", np.array(shown["grade"], str)),
            "channel_grade": by_row([[row.grade for row in each] for each in rows]),
            "method": by_row([[row.method or "" for row in each] for each in rows]),
            "remotes": by_row([[",".join(row.remotes) for row in each] for each in rows]),
            "reason": by_row([[row.reason for row in each] for each in rows]),
        },
        {
            "period": ("period", sounding.period_s, {"units": "s"}),
            "output": ["ex", "ey"],
            "input": ["hx", "hy"],
            "local": ["hx", "hy"],
            "channel": list(_ROWS),
        },
        _attributes(whole),
    )
    dataset.encoding[_SOURCE] = whole
    return dataset


def _attributes(sounding: Sounding) -> dict[str, Any]:
    every = {
        "site": sounding.site,
        "start": iso(sounding.start),
        "end": iso(sounding.end),
        "x_azimuth_deg": sounding.azimuth_deg,
        **{key: getattr(sounding, key) for key in (*_PLACE, "out_of_date")},
        "settings": json.dumps(sounding.settings, sort_keys=True),
    }
    return {key: value for key, value in every.items() if value is not None}


def to_sounding(dataset: xr.Dataset) -> Sounding:
    """With the dataset's periods, values and errors, which the caller may have changed."""
    if not isinstance(dataset, xr.Dataset) or "period" not in dataset.variables:
        raise InputError("give one site's sounding: an xarray.Dataset with period, z and z_err")
    period_s, attributes = np.asarray(dataset["period"], float), dataset.attrs
    if period_s.ndim != 1 or not (period_s > 0).all() or len(set(period_s)) < len(period_s):
        raise InputError("a sounding's periods must be a list of different numbers above 0")
    source = dataset.encoding.get(_SOURCE) or Sounding("site", EPOCH, EPOCH, ())
    rows = [
        _response(dataset, source, n, output, values[n], errors[n])
        for output, values, errors in _outputs(dataset)
        for n in np.argsort(period_s)
    ]
    try:
        start, end = (moment(attributes.get(key, getattr(source, key))) for key in ("start", "end"))
    except ValueError as error:
        raise InputError(f"a sounding's start and end: {error}") from None
    return replace(
        source,
        site=str(attributes.get("site", source.site)),
        start=start,
        end=end,
        responses=tuple(row for row in rows if row.reason != "not recorded"),
        azimuth_deg=float(attributes.get("x_azimuth_deg", source.azimuth_deg)),
        **{key: attributes.get(key, getattr(source, key)) for key in (*_PLACE, "out_of_date")},
    )


def _outputs(dataset: xr.Dataset) -> Iterator[tuple[str, Complexes, Floats]]:
    kinds = {"z": ("ex", "ey"), "tipper": ("hz",), "intersite": INTERSITE_OUTPUTS}
    if not kinds.keys() & set(dataset.data_vars):
        raise InputError("the sounding has neither z nor tipper")
    for name, outputs in kinds.items():
        if name in dataset:
            values = _rows_of(dataset, name, len(outputs)).astype(complex)
            errors = _rows_of(dataset, f"{name}_err", len(outputs)).astype(float)
            yield from ((output, values[:, k], errors[:, k]) for k, output in enumerate(outputs))


def _rows_of(dataset: xr.Dataset, name: str, rows: int) -> Any:
    """(periods, rows, 2)"""
    shape = (dataset["period"].size, *[2] * rows)
    if name in dataset and "period" in (variable := dataset[name]).dims:
        last = ["input"] * ("input" in variable.dims)
        if (values := variable.transpose("period", ..., *last).to_numpy()).shape == shape:
            return values.reshape(-1, rows, 2)
    raise InputError(f"a sounding needs {name}, of shape {shape} along period")


def _response(
    dataset: xr.Dataset, source: Sounding, n: int, output: str, value: Complexes, error: Floats
) -> Response:
    period_s = float(dataset["period"][n])
    old = source.response(period_s, output)
    if not np.isfinite(value).all():
        return Response(period_s, output, "unavailable", "removed") if old.available else old
    if old.available:
        scale = error / old.error
        return replace(old, value=value, covariance=old.covariance * np.outer(scale, scale))
    covariance = np.diag(error**2).astype(complex)
    grade: Any = grading.grade(output, value, covariance)
    if "channel_grade" in dataset:
        stated = str(dataset["channel_grade"].sel(channel=output).to_numpy()[n])
        grade = grade if stated == "unavailable" else stated
    return Response(period_s, output, grade, "given from Python", value, covariance)


def write(sounding: xr.Dataset, path: File) -> None:
    """Write a sounding as EDI (`.edi`) or EMTF XML (`.xml`). A file of that name is replaced."""
    from mtwatch.formats.transfer_functions import write_edi, write_emtf_xml

    writers, path = {".edi": write_edi, ".xml": write_emtf_xml}, Path(path)
    if path.suffix.lower() not in writers:
        raise ConfigError(
            f"cannot tell a format from {quoted(path.name)}; end it with .edi or .xml"
        )
    writers[path.suffix.lower()](to_sounding(sounding), path)


def to_tf(sounding: xr.Dataset) -> Any:
    """The sounding as an `mt_metadata.transfer_functions.TF`, which MTpy takes."""
    from mt_metadata.transfer_functions import TF

    with tempfile.TemporaryDirectory() as folder:
        write(sounding, path := Path(folder) / "sounding.xml")
        converted = TF()
        converted.read(path, get_elevation=False)
    converted.fn = None
    return converted


def plot(
    soundings: xr.Dataset | Iterable[xr.Dataset] | Mapping[str, xr.Dataset],
    path: File | None = None,
) -> "Figure":
    """Resistivity, phase and tipper of one or more soundings. With `path` it is saved as well."""
    from mtwatch.plots.figure import save
    from mtwatch.plots.sounding import draw_soundings

    given: Any = [soundings] if isinstance(soundings, xr.Dataset) else soundings
    every = given.values() if isinstance(given, Mapping) else given
    figure = draw_soundings([to_sounding(each) for each in every], {})
    if path is not None:
        save(figure, Path(path))
    return figure
