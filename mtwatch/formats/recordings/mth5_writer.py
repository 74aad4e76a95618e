"""Time series as MTH5 0.2.0, through the mth5 package, in the shape that Aurora needs.

A run has no gap, since one NaN would spoil all of Aurora's decimated levels. Each channel has one
filter for its whole response, delays included, since Aurora passes over filters that only delay.
Only a delay that is too long for a table gets a filter of its own.
"""

import logging
import math
import tempfile
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from importlib.util import find_spec
from itertools import pairwise
from pathlib import Path
from typing import IO, Any

import numpy as np

from mtwatch.config.units import field_unit
from mtwatch.formats.output_files import drafting
from mtwatch.formats.recordings.writers import Trace
from mtwatch.model.arrays import Floats
from mtwatch.model.errors import ConfigError
from mtwatch.model.samples import CHANNELS, Packet
from mtwatch.model.timebase import iso_exact
from mtwatch.streams.calibration.sensors import delays_s, sensitivity

SURVEY = "mtwatch"
MOST_RUNS = 500  # of one stream; the mth5 package takes a good part of a second for each
_COPIED_SAMPLES = 1 << 20
_LOWEST_HZ, _ROWS_PER_DECADE = 1e-6, 50
_BITS = 1 << np.arange(len(CHANNELS))
# mt_metadata takes larger phases in a table for degrees.
_MOST_RADIANS = 6 * np.pi

log = logging.getLogger(__name__)


@dataclass
class _Run:
    """Samples with the same channels and setup throughout."""

    first: int
    count: int
    rows: list[int]
    setup: int  # how many changes lie before it
    offset: int  # of its values in the spool, sample after sample
    lag_sum: Floats


def require_mth5() -> None:
    if find_spec("mth5") is None:
        raise ConfigError(
            "MTH5 needs the mth5 package; install mtwatch's formats extra "
            "(pip install '.[formats]' in its folder)"
        )


def write_mth5(traces: Sequence[Trace], path: Path) -> None:
    from loguru import logger
    from mth5.mth5 import MTH5

    for package in ("mth5", "mt_metadata"):  # they report each step on standard output
        logger.disable(package)
    with drafting(path) as draft, MTH5(file_version="0.2.0") as file:
        file.open_mth5(draft, "w")
        survey = file.add_survey(SURVEY)
        for trace in traces:
            with tempfile.TemporaryFile(dir=path.parent) as spool:
                _add_trace(survey, trace, _spooled_runs(trace, spool), spool)
        survey.update_metadata()


def _spooled_runs(trace: Trace, spool: IO[bytes]) -> list[_Run]:
    """A run's length must be known before it is made, so its values wait in a file."""
    runs: list[_Run] = []
    changes = [math.ceil(time_s * trace.stream.rate_hz) for time_s in trace.site.change_times_s]
    for part in (part for packet in trace.packets for part in _unbroken(packet, changes)):
        time_s, setup = part.first / part.rate_hz, bisect_right(changes, part.first)
        present = np.flatnonzero(~np.isnan(part.values[:, 0])).tolist()
        rows = [row for row in present if not trace.site.setup(CHANNELS[row], time_s).ignore]
        if not rows:
            continue
        last = runs[-1] if runs else None
        if not last or (last.first + last.count, last.rows, last.setup) != (
            part.first,
            rows,
            setup,
        ):
            runs.append(_Run(part.first, 0, rows, setup, spool.tell(), np.zeros(len(CHANNELS))))
        if len(runs) > MOST_RUNS:
            raise ConfigError(
                f"gaps break {part.site} into more than {MOST_RUNS} runs; export its cleaned "
                "series, in which short gaps are filled, or a shorter span, or miniSEED"
            )
        runs[-1].count += part.values.shape[1]
        runs[-1].lag_sum += 0.0 if part.lag is None else part.lag.sum(axis=1)
        spool.write(part.values[rows].T.tobytes())
    return runs


def _unbroken(packet: Packet, changes: Sequence[int]) -> Iterator[Packet]:
    cuts = packet.first + 1 + np.flatnonzero(np.diff(_BITS @ ~np.isnan(packet.values)))
    inside = (each for each in changes if packet.first < each < packet.stop)
    edges = sorted({packet.first, *cuts.tolist(), *inside, packet.stop})
    return (packet.between(first, stop) for first, stop in pairwise(edges))


def _add_trace(survey: Any, trace: Trace, runs: Sequence[_Run], spool: IO[bytes]) -> None:
    if not runs:
        return
    station, site = survey.stations_group.add_station(trace.stream.site), trace.site
    metadata = station.metadata
    for key, value in zip(
        ("latitude", "longitude", "elevation"),
        (site.latitude, site.longitude, site.elevation_m),
        strict=True,
    ):
        if value is not None:
            setattr(metadata.location, key, value)
    metadata.orientation.reference_frame = "geographic"
    station.write_metadata()
    rate = f"{float(trace.stream.rate_hz):.6g}".replace(".", "p").replace("+", "")
    for number, run in enumerate(runs, 1):
        group = station.add_run(f"sr{rate}_{number:04d}")
        datasets = [_add_channel(survey, group, trace, run, row) for row in run.rows]
        spool.seek(run.offset)
        for start in range(0, run.count, _COPIED_SAMPLES):
            count = min(_COPIED_SAMPLES, run.count - start)
            values = np.frombuffer(spool.read(8 * count * len(run.rows))).reshape(count, -1)
            for dataset, column in zip(datasets, values.T, strict=True):
                dataset[start : start + count] = column
        group.update_metadata()
    station.update_metadata()


def _add_channel(survey: Any, group: Any, trace: Trace, run: _Run, row: int) -> Any:
    from mt_metadata.timeseries import Electric, Magnetic

    channel, rate_hz = CHANNELS[row], trace.stream.rate_hz
    time_s, is_electric = run.first / rate_hz, channel.startswith("e")
    setup = trace.site.setup(channel, time_s)
    units = setup.recorded_units(channel, rate_hz) if abs(setup.gain) == 1 else "counts"
    metadata = (Electric if is_electric else Magnetic)(component=channel)
    metadata.sample_rate, metadata.units = float(rate_hz), _unit(units)
    metadata.time_period.start = iso_exact(time_s)
    metadata.time_period.end = iso_exact(time_s + (run.count - 1) / rate_hz)
    if channel == "hz":
        metadata.measurement_tilt = 90.0
    else:
        metadata.measurement_azimuth = trace.site.azimuth_deg(channel, time_s) % 360
    if setup.dipole_m is not None:
        metadata.dipole_length = setup.dipole_m

    stages = _response(trace, row, time_s, float(run.lag_sum[row] / run.count / rate_hz))
    for number, stage in enumerate(stages, 1):
        # Names of filters lose their case, and those of sites may differ by nothing else.
        stage.name = f"{channel}_{len(survey.filters_group.filter_dict) + 1}"
        stage.units_in = _unit(field_unit(channel) if number == 1 else units)
        stage.units_out = _unit(units)
        survey.filters_group.add_filter(stage)
        metadata.add_filter(name=stage.name, applied=True, stage=number)
    kind = "electric" if is_electric else "magnetic"
    added = group.add_channel(
        channel, kind, None, channel_dtype="float64", shape=(run.count,), channel_metadata=metadata
    )
    return added.hdf5_dataset


def _unit(ours: str) -> str:
    return "digital counts" if ours == "counts" else ours.replace("u", "\u03bc", ours[0] == "u")


def _response(trace: Trace, row: int, time_s: Fraction, lag_s: float) -> list[Any]:
    """From the field to the samples, taken to be at the times of the grid."""
    from mt_metadata.timeseries.filters import (
        CoefficientFilter,
        FrequencyResponseTableFilter,
        TimeDelayFilter,
    )

    site, channel, rate_hz = trace.site, CHANNELS[row], trace.stream.rate_hz
    setup = site.setup(channel, time_s)
    if not (setup.response or setup.delay_s or lag_s):
        return [CoefficientFilter(gain=setup.raw_per_field(channel, rate_hz))]
    count = round(_ROWS_PER_DECADE * math.log10(rate_hz / 2 / _LOWEST_HZ))
    frequency_hz = np.geomspace(_LOWEST_HZ, float(rate_hz / 2), count)
    value = sensitivity(site, channel, rate_hz, time_s, frequency_hz)
    frequency_hz, value = frequency_hz[np.isfinite(value)], value[np.isfinite(value)]
    if len(value) < 2:
        raise ConfigError(
            f"the response of {trace.stream.site} {channel} covers no frequency that it records; "
            "correct the config, or export miniSEED"
        )
    # A long delay turns the phase too far between rows for it to be unwrapped with the rest.
    radians_per_s, delay_s = 2 * np.pi * frequency_hz, delays_s(site, rate_hz, time_s)[row]
    phase = np.unwrap(np.angle(value * np.exp(1j * radians_per_s * delay_s)))
    delayed, delays = phase + radians_per_s * (lag_s - delay_s), []
    if np.abs(delayed).max() > _MOST_RADIANS:
        log.warning("%s %s: Aurora will pass over its delay", trace.stream.site, channel)
        delayed, delays = phase, [TimeDelayFilter(delay=delay_s - lag_s)]
    if np.abs(delayed).max() > _MOST_RADIANS:
        delayed = np.angle(np.exp(1j * delayed))
    table = FrequencyResponseTableFilter(
        frequencies=frequency_hz, amplitudes=np.abs(value), phases=delayed
    )
    return [table, *delays]
