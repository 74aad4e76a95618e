"""MTH5 0.1 and 0.2, through h5py: a channel is a dataset, under its run and its station."""

import heapq
import math
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import numpy as np

from mtwatch.formats.recordings.recording import Recording, needs_extra
from mtwatch.formats.series import LONGEST_SERIES, Column, Position, Series, plain_channel
from mtwatch.formats.time_grid import Grid, simplest_rate, steady_lag
from mtwatch.formats.units import stated_unit
from mtwatch.model.errors import InputError, quoted
from mtwatch.model.timebase import parse_time

# A dataset may claim any length without taking room. This is a year at 4 kHz.
_MOST_SAMPLES = 2**37


def recognises(recording: Recording) -> bool:
    return recording.head.startswith(b"\x89HDF\r\n\x1a\n")


def _text(node: Any, key: str) -> str:
    value = node.attrs.get(key, "")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _number(node: Any, key: str) -> float | None:
    """None for 0 too, which the format writes wherever a value was never set."""
    try:
        value = float(_text(node, key))
    except ValueError:
        return None
    return value if value and math.isfinite(value) else None


def _is_channel(node: Any) -> bool:
    """A channel that was declared but never filled has one sample and no rate."""
    return (
        _text(node, "mth5_type").lower() in ("electric", "magnetic")
        and getattr(node, "ndim", 0) == 1
        and (len(node) > 1 or _number(node, "sample_rate") is not None)
    )


def _start_s(dataset: Any) -> Fraction:
    return parse_time(_text(dataset, "time_period.start"))


def _station(dataset: Any) -> str:
    return str(dataset.parent.parent.name).rpartition("/")[2]


def _series(dataset: Any) -> Iterator[Series]:
    if len(dataset) > _MOST_SAMPLES or dataset.dtype.kind not in "iuf":
        raise InputError(f"{quoted(dataset.name, 120)} is not a series of numbers; is it damaged?")
    name = dataset.name.rpartition("/")[2]
    column = Column(
        name,
        plain_channel(name),
        doubtful=True,
        unit=stated_unit(_text(dataset, "units")),
        azimuth_deg=_number(dataset, "measurement_azimuth"),
        dipole_m=_number(dataset, "dipole_length"),
    )
    group = dataset.parent.parent
    latitude, longitude, elevation_m = (
        _number(group, f"location.{key}") for key in ("latitude", "longitude", "elevation")
    )
    position = Position(latitude or 0, longitude or 0, elevation_m)
    rate_hz = simplest_rate(_number(dataset, "sample_rate") or 0, 1e-6)
    first, lag = Grid(rate_hz).place_start(_start_s(dataset))
    station = _station(dataset)
    for start in range(0, len(dataset), LONGEST_SERIES):
        with np.errstate(all="ignore"):  # absurd values are refused further on
            values = dataset[start : start + LONGEST_SERIES].astype(np.float64)
        lags = steady_lag(lag, values.size)
        yield Series((column,), rate_hz, first + start, values[None], lags, station, position)


def _in_time_order(datasets: list[Any]) -> Iterator[Series]:
    """A channel is opened only when its turn has come, since a survey has thousands."""
    heap: list[tuple[Fraction, int, Iterator[Series]]] = [
        (_start_s(dataset), number, _series(dataset)) for number, dataset in enumerate(datasets)
    ]
    heapq.heapify(heap)
    while heap:
        _, number, pieces = heapq.heappop(heap)
        if series := next(pieces, None):
            yield series
            end_s = (series.first + series.values.shape[1]) / series.rate_hz
            heapq.heappush(heap, (end_s, number, pieces))


def read(recording: Recording) -> Iterator[Series]:
    try:
        import h5py
    except ImportError:
        raise needs_extra("HDF5, which MTH5 uses") from None
    if recording.is_compressed:
        raise InputError("MTH5 cannot be read through gzip; unpack it first")
    datasets: list[Any] = []
    try:
        with h5py.File(recording.path, "r") as file:
            if _text(file, "file.type").upper() != "MTH5":
                raise InputError("this is HDF5, but not MTH5; convert it with the mth5 package")
            file.visititems(lambda _, node: datasets.append(node) if _is_channel(node) else None)
            stations = recording.choose(map(_station, datasets))
            datasets = [dataset for dataset in datasets if _station(dataset) in stations]
            total, done = sum(map(len, datasets)), 0
            for series in _in_time_order(datasets):
                yield series
                done += series.values.size
                recording.progress(done / total)
    except (OSError, RuntimeError, KeyError, ValueError, TypeError) as error:
        cause = quoted(str(error), 120)
        raise InputError(f"HDF5 cannot read it ({cause}); is it damaged, or in use?") from None
