"""From the names and units that a logger uses to a site's channels."""

import math
from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from mtwatch.config import Config, Site
from mtwatch.config.channel import Setup
from mtwatch.config.sources import Source
from mtwatch.formats.series import Column, Series
from mtwatch.formats.units import unexpected_unit, unit_factor
from mtwatch.model.arrays import Floats
from mtwatch.model.errors import InputError, quoted
from mtwatch.model.samples import CHANNELS, LARGEST_VALUE, Packet, Reading
from mtwatch.model.timebase import describe_rate

NO_SOURCE = Source()
_NO_SETUP = Setup()


class Unmapped(InputError):
    """Nothing says which channels the columns are."""


def configured_rates(config: Config | None) -> set[Fraction]:
    return {rate for site in config.sites.values() for rate in site.rates_hz} if config else set()


def _is_called(column: Column, name: str) -> bool:
    return name.casefold() in (column.name.casefold(), (column.alias or column.name).casefold())


class Route:
    """One source of one site. Without `site`, there is no config to hold the data to."""

    def __init__(self, name: str, site: Site | None, source: Source = NO_SOURCE) -> None:
        self.name, self.site, self.source = name, site, source
        self.rates_hz = site.rates_hz if site else ()
        self._last: tuple[tuple[Column, ...], list[tuple[int, int]]] = ((), [])
        self._names: dict[tuple[int, Fraction], str] = {}

    def channel(self, column: Column) -> str | None:
        """What the source calls the column; else what its format does, if that is still free."""
        for channel, name in self.source.channels.items():
            if name and _is_called(column, name):
                return channel
        return None if column.channel in self.source.channels else column.channel

    def reading_name(self, column: Column) -> str | None:
        names = self.source.housekeeping.items()
        return next((ours for ours, theirs in names if _is_called(column, theirs)), None)

    def _rows(self, columns: tuple[Column, ...]) -> list[tuple[int, int]]:
        """Pairs of a row in a series and its row in a packet."""
        if columns == self._last[0]:
            return self._last[1]
        taken: dict[str, int] = {}
        for row, column in enumerate(columns):
            channel = self.channel(column)
            if channel is None:
                if column.doubtful and not self.source.channels and not self.reading_name(column):
                    raise self.unmapped([column.name])
            elif channel in taken:
                raise self._contested(channel, columns[taken[channel]].name, column.name)
            else:
                taken[channel] = row
        rows = [(row, CHANNELS.index(channel)) for channel, row in taken.items()]
        self._last = columns, rows
        return rows

    @property
    def _where(self) -> str:
        topic = f" with topic = {quoted(self.source.topic, 80)}" if self.source.topic else ""
        return f"under [[sites.{self.name}.sources]]{topic}"

    def unmapped(self, names: list[str]) -> InputError:
        listed = ", ".join(quoted(name) for name in names[:8])
        return Unmapped(
            f"no channel is known as {listed}; use {', '.join(CHANNELS)}, or map names "
            f"{self._where}, as in channels.hx = {quoted(names[0])}"
        )

    def _contested(self, channel: str, one: str, other: str) -> InputError:
        return InputError(
            f"both {quoted(one)} and {quoted(other)} would be {channel}; choose one with "
            f"channels.{channel} {self._where}"
        )

    def forget_names(self) -> None:
        """So that one message cannot decide whether the next is refused."""
        self._names.clear()

    def _check_rate(self, rate_hz: Fraction) -> None:
        if self.rates_hz and rate_hz not in self.rates_hz:
            raise InputError(
                f"the sample rate is {describe_rate(rate_hz)}, but the config gives {self.name} "
                f"{' and '.join(map(describe_rate, self.rates_hz))}; "
                f"correct sites.{self.name}.sample_rate, or add the rate to its burst_rates"
            )

    def packet(self, series: Series) -> Packet | None:
        """None if the series holds none of the site's channels."""
        rows = self._rows(series.columns)
        if not rows:
            return None
        self._check_rate(series.rate_hz)
        if len(series.columns) == 1:  # two sensors at one station must not be spliced into one
            name, place = series.columns[0].name, rows[0][1]
            if (earlier := self._names.setdefault((place, series.rate_hz), name)) != name:
                raise self._contested(CHANNELS[place], earlier, name)
        values = np.full((len(CHANNELS), series.values.shape[1]), np.nan)
        for row, place in rows:
            values[place] = series.values[row]
            if self.source.missing_values:
                values[place, np.isin(values[place], self.source.missing_values)] = np.nan
            if series.columns[row].unit is not None:
                self._convert(values[place], series, series.columns[row], CHANNELS[place])
        if np.count_nonzero(too_large := np.abs(values) > LARGEST_VALUE):
            place, sample = np.argwhere(too_large)[0]
            raise InputError(
                f"{CHANNELS[place]} holds {values[place, sample]:g}, which no instrument gives; "
                f"keep values under {LARGEST_VALUE:g}, and mark missing ones as null or NaN"
            )
        lag = None if series.lag is None else np.where(np.isnan(values), 0.0, series.lag)
        return Packet(self.name, series.rate_hz, series.first, values, lag)

    def _convert(self, values: Floats, series: Series, column: Column, channel: str) -> None:
        """In place, from the column's unit to the one that the config expects at each time."""
        for span, setup in self._setups(series, channel):
            factor = unit_factor(column, channel, setup, series.rate_hz)
            if factor is None and self.site is not None:
                raise unexpected_unit(column, channel, self.name)
            with np.errstate(over="ignore"):  # such values are refused further on
                values[span] *= factor or 1

    def _setups(self, series: Series, channel: str) -> Iterator[tuple[slice, Setup]]:
        if self.site is None or channel not in self.site.channels:
            yield slice(None), _NO_SETUP
            return
        start, count = 0, series.values.shape[1]
        changes = (math.ceil(at_s * series.rate_hz) for at_s in self.site.change_times_s)
        for stop in (*(change - series.first for change in changes), count):
            if start < stop <= count:
                start_s = (series.first + start) / series.rate_hz
                yield slice(start, stop), self.site.setup(channel, start_s)
                start = stop

    def readings(self, series: Series) -> Iterator[Reading]:
        """The last value in the series of each column that the source names as housekeeping."""
        if not self.source.housekeeping:
            return
        for column, values in zip(series.columns, series.values, strict=True):
            name = self.reading_name(column)
            if name and (present := np.flatnonzero(np.abs(values) <= LARGEST_VALUE)).size:
                time_s = (series.first + int(present[-1])) / series.rate_hz
                yield Reading(self.name, name, time_s, float(values[present[-1]]))
