"""Samples and flags as xarray and pandas objects."""

from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mtwatch.config import Site
from mtwatch.config.units import field_unit
from mtwatch.model.errors import ConfigError
from mtwatch.model.samples import CHANNELS, Packet, Stream
from mtwatch.model.timebase import describe_duration

MOST_SAMPLES = 2**25  # of five channels, 1.3 GB
FLAG_COLUMNS = ("site", "channel", "start", "end", "kind", "replaced", "basis")
_TIMES = {"start", "end", "since", "until", "time", "fired_at", "resolved_at"}


def check_length(stream: Stream, first: int, stop: int) -> None:
    if stop - first > MOST_SAMPLES:
        longest = describe_duration(float(MOST_SAMPLES / stream.rate_hz))
        raise ConfigError(
            f"{stream.site}: up to {MOST_SAMPLES} samples, about {longest}, can be given at once; "
            "take a shorter span"
        )


def series_dataset(packet: Packet, site: Site | None = None) -> xr.Dataset:
    """The values are in nT and mV/km; or with `site`, in that site's raw units."""
    start_s, variables = packet.first / packet.rate_hz, {}
    for channel, values in zip(CHANNELS, packet.values, strict=True):
        if not np.isnan(values).all():
            setup = site.setup(channel, start_s) if site else None
            units = setup.recorded_units(channel, packet.rate_hz) if setup else field_unit(channel)
            is_scaled = setup is not None and abs(setup.gain) != 1
            variables[channel] = ("time", values, {} if is_scaled else {"units": units})
    attributes = {"site": packet.site, "sample_rate": float(packet.rate_hz)}
    return xr.Dataset(variables, {"time": _times(packet)}, attributes)


def _times(packet: Packet) -> Any:
    """Those of the grid, and of the stamps where these lay off it."""
    place = np.arange(packet.stop - packet.first, dtype=float)
    if packet.lag is not None:
        present = ~np.isnan(packet.values)
        place += (packet.lag * present).sum(axis=0) / np.maximum(present.sum(axis=0), 1)
    step_ns = Fraction(10**9) / packet.rate_hz
    start_ns, fraction = divmod(packet.first * step_ns, 1)
    offsets_ns = np.rint(float(fraction) + place * float(step_ns)).astype(np.int64)
    return (start_ns + offsets_ns).astype("datetime64[ns]")


def frame(rows: Iterable[Mapping[str, Any]], columns: Sequence[str]) -> pd.DataFrame:
    """With its columns even if it is empty, and its times in UTC."""
    table = pd.DataFrame(list(rows), columns=list(columns))
    for name in _TIMES.intersection(columns):
        table[name] = pd.to_datetime(table[name], utc=True, format="ISO8601")
    return table
