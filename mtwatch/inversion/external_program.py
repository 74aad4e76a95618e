"""Any outside program as a back end, through the files that docs/inversion.md describes."""

import csv
import math
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from mtwatch.inversion.joint import Survey
from mtwatch.inversion.models import SiteModel, site_model
from mtwatch.kernels.inversion.culling import Data, invert_robustly
from mtwatch.kernels.inversion.layered import Layers
from mtwatch.model.arrays import Bools, Floats
from mtwatch.model.errors import InputError, quoted

_STANDARD_ERROR = 2  # where the program's own output goes, so that ours stays JSON


def invert_with_program(
    command: Sequence[str], survey: Survey, cull: bool = True
) -> list[SiteModel]:
    """The program is run once a pass, with the directory of the exchange as its last argument."""
    with tempfile.TemporaryDirectory(prefix="mtwatch-") as name:
        folder = Path(name)
        places = [(each.site, each.latitude, each.longitude) for each in survey.sites]
        _write(folder / "sites.csv", ("site", "latitude", "longitude"), places)

        def backend(data: Data, used: Bools) -> tuple[dict[str, Layers], Floats]:
            columns = (data.site, data.period_s, data.element, data.value, data.error, used * 1)
            rows = list(zip(*(column.tolist() for column in columns), strict=True))
            header = ("site", "period_s", "element", "value", "error", "use")
            _write(folder / "data.csv", header, rows)
            for result in ("predicted.csv", "model.csv"):
                (folder / result).unlink(missing_ok=True)
            _run([*command, name])
            predicted = _read_predicted(folder / "predicted.csv", data)
            return _read_model(folder / "model.csv", [site for site, *_ in places]), predicted

        outcome = invert_robustly(backend, survey.data, cull)
    return [site_model(s, outcome.model[s.site], outcome.fit, None) for s in survey.sites]


def _write(path: Path, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows([header, *rows])


def _run(command: Sequence[str]) -> None:
    name = quoted(command[0], 200)
    try:
        status = subprocess.call(command, stdin=subprocess.DEVNULL, stdout=_STANDARD_ERROR)
    except OSError as error:
        raise InputError(f"cannot run {name}: {error.strerror}") from None
    if status:
        raise InputError(f"{name} ended with status {status}")


def _rows(path: Path, columns: Sequence[str]) -> Iterator[tuple[str, dict[str, str]]]:
    """Each row, after words that say where it is."""
    if not path.is_file():
        raise InputError(f"the program wrote no {path.name} in the directory that it was given")
    with path.open(newline="", encoding="utf-8-sig", errors="replace") as file:
        reader = csv.DictReader(file, restval="", skipinitialspace=True)
        try:
            if lacking := [name for name in columns if name not in (reader.fieldnames or ())]:
                raise InputError(f"the program's {path.name} has no column {lacking[0]}")
            for row in reader:
                yield f"line {reader.line_num} of the program's {path.name}", row
        except csv.Error as error:
            raise InputError(f"the program's {path.name} is not CSV: {error}") from None


def _number(place: str, row: dict[str, str], column: str) -> float:
    try:
        if math.isfinite(value := float(row[column])):
            return value
    except ValueError:
        pass
    raise InputError(f"{place}: {column} is {quoted(row[column])}, not a finite number")


def _read_predicted(path: Path, data: Data) -> Floats:
    predicted = np.full(len(data), np.nan)
    for place, row in _rows(path, ("site", "period_s", "element", "value")):
        # A program may print periods with as few as five digits.
        apart = np.abs(_number(place, row, "period_s") / data.period_s - 1)
        apart[(data.site != row["site"]) | (data.element != row["element"])] = np.inf
        if apart.min() < 1e-4:
            predicted[apart == apart.min()] = _number(place, row, "value")
    for n in np.flatnonzero(np.isnan(predicted))[:1]:
        raise InputError(
            f"the program's {path.name} lacks {data.element[n]} of {data.site[n]} at "
            f"{data.period_s[n]:g} s; it must predict every row of data.csv, used or not"
        )
    return predicted


def _read_model(path: Path, sites: Sequence[str]) -> dict[str, Layers]:
    """The file is optional, since a program may keep its model in a format of its own."""
    columns: dict[str, list[tuple[float, float]]] = {site: [] for site in sites}
    for place, row in (
        _rows(path, ("site", "depth_m", "resistivity_ohm_m")) if path.exists() else ()
    ):
        layer = (_number(place, row, "depth_m"), _number(place, row, "resistivity_ohm_m"))
        if row["site"] not in columns:
            raise InputError(f"{place}: {quoted(row['site'])} is not in sites.csv")
        if layer[0] < 0 or layer[1] <= 0:
            raise InputError(f"{place}: depth must be 0 or more, and resistivity more than 0")
        columns[row["site"]].append(layer)
    return {site: Layers(*np.reshape(sorted(rows), (-1, 2)).T) for site, rows in columns.items()}
