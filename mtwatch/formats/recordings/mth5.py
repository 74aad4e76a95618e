"""MTH5 0.1 and 0.2, through h5py: a channel is a dataset, under its run and its station."""

import heapq
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from fractions import Fraction
from typing import Any

import numpy as np

from mtwatch.formats.recordings.even_run import EvenRun
from mtwatch.formats.recordings.mth5_metadata import column_of, number_of, text_of
from mtwatch.formats.recordings.recording import NotRead, Recording, needs_extra
from mtwatch.formats.series import LONGEST_SERIES, Position, Series
from mtwatch.formats.time_grid import simplest_rate
from mtwatch.model.errors import InputError, quoted
from mtwatch.model.timebase import parse_time

# A dataset may claim any length without taking room. This is a year at 4 kHz.
_MOST_SAMPLES = 2**37


def recognises(recording: Recording) -> bool:
    return recording.head.startswith(b"\x89HDF\r\n\x1a\n")


def _is_channel(node: Any) -> bool:
    """A channel that was declared but never filled has one sample and no rate."""
    return (
        text_of(node, "mth5_type").lower() in ("electric", "magnetic")
        and getattr(node, "ndim", 0) == 1
        and (len(node) > 1 or number_of(node, "sample_rate") is not None)
    )


def _start_s(dataset: Any) -> Fraction:
    return parse_time(text_of(dataset, "time_period.start"))


def _stations(datasets: list[Any]) -> list[str]:
    """Of each dataset. A name that several surveys use is told apart by theirs."""
    places = [tuple(dataset.name.split("/")[-5:-2:2]) for dataset in datasets]
    surveys = Counter(place[-1] for place in set(places))
    return ["_".join(place) if surveys[place[-1]] > 1 else place[-1] for place in places]


def _series(recording: Recording, dataset: Any, station: str) -> Iterator[Series]:
    if len(dataset) > _MOST_SAMPLES or dataset.dtype.kind not in "iuf":
        raise InputError(f"{quoted(dataset.name, 120)} is not a series of numbers; is it damaged?")
    group = dataset.parent.parent
    latitude, longitude, elevation_m = (
        number_of(group, f"location.{key}") for key in ("latitude", "longitude", "elevation")
    )
    position = Position(latitude or 0, longitude or 0, elevation_m)
    rate_hz = simplest_rate(number_of(dataset, "sample_rate") or 0, 1e-6)
    run = EvenRun((column_of(dataset),), rate_hz, _start_s(dataset), station, position, False)
    _check_end(recording, dataset, run)
    for start in range(0, len(dataset), LONGEST_SERIES):
        with np.errstate(all="ignore"):  # absurd values are refused further on
            values = dataset[start : start + LONGEST_SERIES].astype(np.float64)
        yield from run.series(values[None], start)


def _check_end(recording: Recording, dataset: Any, run: EvenRun) -> None:
    """An end that was never set lies in 1980. One that was may be rounded, or a sample late."""
    with suppress(InputError):
        span_s = parse_time(text_of(dataset, "time_period.end")) - run.start_s
        apart_s = abs(span_s - Fraction(len(dataset)) / run.rate_hz)
        if span_s > 0 and apart_s > 1 and apart_s * run.rate_hz > 2:
            recording.warn_once(
                f"the run {quoted(dataset.parent.name, 120)} states an end that its rate and "
                "length do not give; its samples are timed from its start"
            )


def _in_time_order(recording: Recording, datasets: list[tuple[Any, str]]) -> Iterator[Series]:
    """A channel is opened only when its turn has come, since a survey has thousands."""
    heap: list[tuple[Fraction, int, Iterator[Series]]] = [
        (_start_s(dataset), number, _series(recording, dataset, station))
        for number, (dataset, station) in enumerate(datasets)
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
            if text_of(file, "file.type").upper() != "MTH5":
                raise NotRead("this is HDF5, but not MTH5; convert it with the mth5 package")
            file.visititems(lambda _, node: datasets.append(node) if _is_channel(node) else None)
            stations = _stations(datasets)
            chosen = recording.choose(stations)
            wanted = [pair for pair in zip(datasets, stations, strict=True) if pair[1] in chosen]
            total, done = sum(len(dataset) for dataset, _ in wanted), 0
            for series in _in_time_order(recording, wanted):
                yield series
                done += series.values.size
                recording.progress(done / total)
    except (OSError, RuntimeError, KeyError, ValueError, TypeError) as error:
        cause = quoted(str(error), 120)
        raise InputError(f"HDF5 cannot read it ({cause}); is it damaged, or in use?") from None
