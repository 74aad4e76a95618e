"""Reading a database from Python."""

import os
from datetime import date
from fractions import Fraction
from typing import Literal, Self, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from mtwatch.api.inputs import File
from mtwatch.api.series import FLAG_COLUMNS, check_length, frame, series_dataset
from mtwatch.api.soundings import sounding_dataset
from mtwatch.config import Site
from mtwatch.config.table import moment
from mtwatch.config.units import field_unit
from mtwatch.db import alerts, estimates, masks
from mtwatch.db.archive import Archive, holdings
from mtwatch.db.flags import list_flags
from mtwatch.db.key_values import stored_config
from mtwatch.db.status import known_sites
from mtwatch.db.store import Store
from mtwatch.jobs.soundings import Present, present_soundings, warn_if_out_of_date
from mtwatch.jobs.traces import traces
from mtwatch.model.errors import ConfigError, quoted
from mtwatch.model.samples import CHANNELS, Packet, Stream, assemble
from mtwatch.model.spans import ALWAYS, Daily, Span
from mtwatch.model.timebase import describe_rate, parse_rate
from mtwatch.streams.calibration.series import calibrate_series
from mtwatch.web.series import spectrum

Time: TypeAlias = str | date | np.datetime64 | None
Kind: TypeAlias = Literal["raw", "cleaned"]


def open(database: File) -> "Survey":
    """Open a database, by its path or URL, for reading only. A daemon may be running."""
    return Survey(Store.read(os.fspath(database)))


class Survey:
    """What `mtwatch.open` gives. A time is ISO text or a datetime, and UTC unless it has a zone."""

    def __init__(self, store: Store) -> None:
        self._store = store

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<mtwatch.Survey of {self._store}>"

    def close(self) -> None:
        self._store.engine.dispose()

    @property
    def sites(self) -> list[str]:
        return self._known(None)

    def sounding(
        self, site: str, since: Time = None, until: Time = None, *, daily: str | None = None
    ) -> xr.Dataset:
        """The best estimate, or that of a span. `daily` keeps some UTC hours, as "22:00-04:00"."""
        span = _span(since, until, daily)
        if (found := present_soundings(self._store, [site], span)[site]) is None:
            when = "yet" if span == ALWAYS else span
            raise ConfigError(f"{site} has too few samples for an estimate {when}")
        warn_if_out_of_date([found])
        return sounding_dataset(found)

    def history(
        self, site: str, since: Time = None, until: Time = None, *, interval_s: int | None = None
    ) -> xr.Dataset:
        """The estimates of consecutive intervals, along `time`; by default of the shortest."""
        span, sites = _span(since, until), self._known(site)
        with self._store.reading() as transaction:
            lengths_s = estimates.interval_lengths_s(transaction, sites)
            length_s = min(lengths_s, default=0) if interval_s is None else interval_s
            if length_s not in lengths_s:
                held = f"use {' or '.join(map(str, lengths_s))}" if lengths_s else "none has ended"
                raise ConfigError(f"{site} has no estimates of such intervals; {held}")
            stored = estimates.soundings(transaction, site, length_s, span.since, span.until)
            found = list(Present(transaction).marked(stored))
        if not found:
            raise ConfigError(f"{site} has no estimate of {length_s} s that ends {span}")
        warn_if_out_of_date(found)
        starts = pd.DatetimeIndex([each.start.replace(tzinfo=None) for each in found], name="time")
        words = dict.fromkeys(("method", "remotes", "reason"), "")
        words |= dict.fromkeys(("grade", "channel_grade"), "unavailable")
        every = [sounding_dataset(each) for each in found]
        joined: xr.Dataset = xr.concat(
            every,
            starts,
            data_vars="all",
            join="outer",
            fill_value=words,
            combine_attrs="drop_conflicts",
        )
        joined["out_of_date"] = "time", [each.out_of_date is not None for each in found]
        joined.encoding, joined.attrs["interval_s"] = {}, length_s
        return joined

    def series(
        self,
        site: str,
        since: Time = None,
        until: Time = None,
        *,
        kind: Kind = "raw",
        sample_rate: float | None = None,
    ) -> xr.Dataset:
        """Samples in the logger's own units, NaN in gaps. `sample_rate` picks a rate of bursts."""
        return series_dataset(*self._packet(site, _span(since, until), kind, sample_rate))

    def spectra(
        self,
        site: str,
        since: Time = None,
        until: Time = None,
        *,
        kind: Kind = "raw",
        sample_rate: float | None = None,
    ) -> xr.Dataset:
        """Each calibrated channel's one-sided amplitude spectral density, along `period`."""
        packet, settings = self._packet(site, _span(since, until), kind, sample_rate)
        period_s, density = spectrum(calibrate_series(settings, packet), float(packet.rate_hz))
        variables = {
            channel: ("period", values, {"units": f"{field_unit(channel)} per root Hz"})
            for channel, values in zip(CHANNELS, density, strict=True)
            if np.isfinite(values).any()
        }
        if not variables:
            raise ConfigError(f"{site} has too few samples then for a spectrum; take a longer span")
        return xr.Dataset(
            variables, {"period": ("period", period_s, {"units": "s"})}, {"site": site}
        )

    def flags(
        self, site: str | None = None, since: Time = None, until: Time = None
    ) -> pd.DataFrame:
        """The spikes, steps and gaps that overlap the span, in order of time."""
        span, sites = _span(since, until), self._known(site)
        with self._store.reading() as transaction:
            return frame(list_flags(transaction, sites, span.since, span.until), FLAG_COLUMNS)

    def alerts(self, site: str | None = None) -> pd.DataFrame:
        """The open alerts and then the past ones, newest first."""
        sites = self._known(site)
        with self._store.reading() as transaction:
            return frame(alerts.list_alerts(transaction, sites), alerts.PUBLIC)

    def masks(self, site: str | None = None) -> pd.DataFrame:
        """As `mtwatch mask --json` lists them."""
        sites = self._known(site)
        with self._store.reading() as transaction:
            rows = [each.document() for each in masks.list_masks(transaction) if each.site in sites]
        return frame(
            rows, ("id", "site", "since", "until", "daily", "channels", "periods", "reason")
        )

    def notes(self, site: str | None = None) -> pd.DataFrame:
        """In order of time."""
        sites = self._known(site)
        with self._store.reading() as transaction:
            rows = [each.document() for each in masks.list_notes(transaction, sites)]
        return frame(rows, ("id", "site", "time", "text"))

    def _known(self, site: str | None) -> list[str]:
        with self._store.reading() as transaction:
            return known_sites(transaction, None if site is None else [site])

    def _packet(self, site: str, span: Span, kind: Kind, rate: float | None) -> tuple[Packet, Site]:
        if kind not in ("raw", "cleaned"):
            raise ConfigError(f'kind: {quoted(kind)} is not "raw" or "cleaned"')
        with self._store.reading() as transaction:
            config, held = stored_config(transaction), holdings(transaction, self._known(site))
        if site not in config.sites:
            raise ConfigError(f"{site} has left the config; put it back to read its series")
        rate_hz: Fraction = config.sites[site].sample_rate if rate is None else parse_rate(rate)
        stream, (since, until) = Stream(site, rate_hz), span.samples(rate_hz)
        first = Archive(self._store).next_sample(stream, since)
        if first is None or first >= until:
            raise ConfigError(f"{site} has no samples at {describe_rate(rate_hz)} {span}")
        check_length(stream, first, stop := min(until, held[stream].stop))
        (trace,) = traces(self._store, config, held[stream], kind, (span.start_s, span.end_s))
        return assemble(stream, first, stop, trace.packets), config.sites[site]


def _span(since: Time, until: Time, daily: str | None = None) -> Span:
    try:
        start, end = (
            None if time is None else moment(str(time) if isinstance(time, np.datetime64) else time)
            for time in (since, until)
        )
    except ValueError as error:
        raise ConfigError(str(error)) from None
    if start and end and start >= end:
        raise ConfigError("since must be before until")
    return Span(start, end, None if daily is None else Daily.parse(daily))
