"""Files or arrays from a caller, as a config and samples in memory."""

import logging
import os
import time
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from mtwatch.config import Config, load_config, parse_config
from mtwatch.formats.channel_map import Route
from mtwatch.formats.series import Column, Series, plain_channel
from mtwatch.formats.time_grid import Grid, rate_of
from mtwatch.formats.units import stated_unit
from mtwatch.model.arrays import Ints
from mtwatch.model.errors import ConfigError, InputError, quoted
from mtwatch.model.plausible_dates import check_possible
from mtwatch.model.samples import CHANNELS, Packet, Stream, assemble
from mtwatch.model.side_by_side import side_by_side
from mtwatch.model.timebase import iso_exact, parse_rate

File: TypeAlias = str | os.PathLike[str]
Data: TypeAlias = File | Iterable[File] | Mapping[str, xr.Dataset | pd.DataFrame]
Settings: TypeAlias = File | Mapping[str, Any] | None

_USUAL_CONFIG = Path("mtwatch.toml")
_SITE_ATTRIBUTES = ("latitude", "longitude", "elevation_m")

log = logging.getLogger(__name__)


class HeldSamples:
    """Of two values for one sample the first holds, as in the archive."""

    def __init__(self, packets: Iterable[Packet]) -> None:
        self._packets: dict[Stream, list[Packet]] = {}
        for packet in side_by_side(packets):
            try:
                check_possible(
                    packet.first / packet.rate_hz, packet.stop / packet.rate_hz, time.time()
                )
            except InputError as error:
                raise InputError(f"{packet.site} has samples {error}") from None
            self._packets.setdefault(packet.stream, []).append(packet)
        self._edges = {
            stream: np.array([(each.first, each.stop) for each in held]).T
            for stream, held in self._packets.items()
        }
        for stream in self._packets:
            self._warn_of_conflict(stream)

    @property
    def streams(self) -> list[Stream]:
        return sorted(self._packets)

    @property
    def end_s(self) -> Fraction:
        return max(self.extent(stream)[1] / stream.rate_hz for stream in self._packets)

    def extent(self, stream: Stream) -> tuple[int, int]:
        firsts, stops = self._edges[stream]
        return int(firsts.min()), int(stops.max())

    def read(self, stream: Stream, first: int, stop: int) -> Packet:
        return assemble(stream, first, stop, reversed(self._overlapping(stream, first, stop)))

    def next_sample(self, stream: Stream, first: int | None = None) -> int | None:
        if stream not in self._edges:
            return None
        firsts, stops = self._edges[stream]
        first = int(firsts.min()) if first is None else first
        return max(int(firsts[stops > first].min()), first) if stops.max() > first else None

    def _overlapping(self, stream: Stream, first: int, stop: int) -> list[Packet]:
        firsts, stops = self._edges.get(stream, np.empty((2, 0)))
        return [self._packets[stream][n] for n in np.flatnonzero((firsts < stop) & (stops > first))]

    def _warn_of_conflict(self, stream: Stream) -> None:
        for packet in self._packets[stream]:
            if len(self._overlapping(stream, packet.first, packet.stop)) > 1:
                kept = self.read(stream, packet.first, packet.stop).values
                if len(places := np.flatnonzero((np.abs(kept - packet.values) > 0).any(axis=0))):
                    when = iso_exact((packet.first + int(places[0])) / stream.rate_hz)
                    log.warning("%s has two values for %s; the first are kept", stream.site, when)
                    return


@dataclass(frozen=True)
class Inputs:
    config: Config
    samples: HeldSamples

    @property
    def sites(self) -> list[str]:
        """Those with samples."""
        return sorted({stream.site for stream in self.samples.streams})


def read_inputs(data: Data, settings: Settings) -> Inputs:
    if isinstance(data, xr.Dataset | pd.DataFrame | np.ndarray):
        raise InputError('name the site of each table of samples, as in {"ST62": samples}')
    if isinstance(data, Mapping):
        config, packets = _from_arrays(data, settings)
    else:
        files = [data] if isinstance(data, str | os.PathLike) else list(data)
        if not all(isinstance(file, str | os.PathLike) for file in files):
            raise InputError('give the paths of files, or samples by site, as in {"ST62": samples}')
        config, packets = _from_files([Path(file) for file in files], settings)
    samples = HeldSamples(packet for packet in packets if not np.isnan(packet.values).all())
    if not samples.streams:
        raise InputError("there are no samples; give files, or a table for each site")
    return Inputs(config, samples)


def _from_files(paths: list[Path], settings: Settings) -> tuple[Config, Iterable[Packet]]:
    from mtwatch.cli.config_draft import Draft
    from mtwatch.formats.recordings import ReadOptions, read_files
    from mtwatch.formats.recordings.contents import list_streams
    from mtwatch.formats.recordings.reader import recordings

    if not paths:
        raise InputError("the list of files is empty")
    if settings is None and _USUAL_CONFIG.exists():
        settings = _USUAL_CONFIG
    if settings is None or isinstance(settings, Mapping):
        drafted: dict[str, Any] = {}
        if "sites" not in (settings or {}):
            streams = list_streams(recordings(paths, None, ReadOptions(), None))
            draft = Draft(streams, ReadOptions(), Path.cwd())
            for task in draft.tasks:
                log.warning("the files leave this open, so give a config: %s", task)
            drafted = {"sites": tomllib.loads(draft.text)["sites"]}
        config = parse_config(drafted | dict(settings or {}))
    else:
        config = load_config(Path(settings))
    return config, read_files(paths, config, ReadOptions())


def _from_arrays(data: Mapping[str, Any], settings: Settings) -> tuple[Config, Iterable[Packet]]:
    if not data:
        raise InputError("there are no sites; give a table of samples for each")
    tables = {name: _as_dataset(name, table) for name, table in data.items()}
    if settings is None or isinstance(settings, Mapping):
        given = dict(settings or {})
        sites = dict(given.get("sites", {}))
        for name, table in tables.items():
            own = dict(sites.get(name, {}))
            rate_hz = own.get("sample_rate", table.attrs.get("sample_rate"))
            stated = {
                key: float(table.attrs[key]) for key in _SITE_ATTRIBUTES if key in table.attrs
            }
            sites[name] = stated | own | {"sample_rate": str(_rate_hz(name, table, rate_hz))}
        for name in sites.keys() - tables.keys():
            raise ConfigError(f"config: there are no samples of {quoted(name)}; check the name")
        config = parse_config(given | {"sites": sites})
    else:
        config = load_config(Path(settings))
    for name in tables.keys() - config.sites.keys():
        raise ConfigError(f"the config has no site {quoted(name)}; add it")
    return config, (packet for name in tables for packet in _packets(config, name, tables[name]))


def _as_dataset(name: str, table: object) -> xr.Dataset:
    if isinstance(table, pd.DataFrame):
        frame = table.set_index("time") if "time" in table.columns else table
        if isinstance(frame.index, pd.DatetimeIndex):
            times = frame.index.tz_convert(None) if frame.index.tz else frame.index
            columns = {str(key): ("time", frame[key].to_numpy()) for key in frame.columns}
            table = xr.Dataset(columns, {"time": times.to_numpy()}, table.attrs)
    if not isinstance(table, xr.Dataset) or not isinstance(
        table.indexes.get("time"), pd.DatetimeIndex
    ):
        raise InputError(
            f"{name}: give an xarray.Dataset with a coordinate `time` of datetimes, or a "
            "pandas.DataFrame with a DatetimeIndex"
        )
    if table.indexes["time"].hasnans:
        raise InputError(f"{name}: some times are missing; drop those rows")
    return table


def _stamps_ns(table: xr.Dataset) -> Ints:
    return np.asarray(table.indexes["time"].as_unit("ns").asi8, np.int64)


def _rate_hz(name: str, table: xr.Dataset, stated: object) -> Fraction:
    """The stated rate, which the times must bear out; or else theirs."""
    stated = stated.item() if isinstance(stated, np.generic) else stated
    if stated is not None:
        return parse_rate(stated)
    if (rate_hz := rate_of(_stamps_ns(table), [])) is None:
        raise InputError(f"{name} has too few samples to tell their rate")
    return rate_hz


def _packets(config: Config, name: str, table: xr.Dataset) -> Iterator[Packet]:
    site, columns = config.sites[name], []
    for key, variable in table.data_vars.items():
        if channel := plain_channel(str(key)):
            if variable.dims != ("time",) or variable.dtype.kind not in "fiu":
                raise InputError(f"{name}: {key} must hold real numbers along `time` alone")
            columns.append(Column(str(key), channel, unit=stated_unit(variable.attrs.get("units"))))
        else:
            log.warning("%s: %s is not a channel, and is left out", name, quoted(key))
    if not columns:
        raise InputError(f"{name} has no channel; name them {', '.join(CHANNELS)}")
    stamps_ns, route = _stamps_ns(table), Route(name, site)
    values = np.array([table[column.name].to_numpy() for column in columns], float)
    rate_hz = rate_of(stamps_ns, site.rates_hz) or site.sample_rate
    try:
        for first, run, lag in Grid(rate_hz).place(stamps_ns, values):
            if packet := route.packet(Series(tuple(columns), rate_hz, first, run, lag)):
                yield packet
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
