"""What files hold, summed up for `inspect` and `init`."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from fractions import Fraction
from pathlib import Path

import numpy as np

from mtwatch.formats.recordings.exported_site import ExportedSite
from mtwatch.formats.recordings.left_out import LeftOut
from mtwatch.formats.recordings.reader import format_of, naming, read_series
from mtwatch.formats.recordings.recording import NoSamples, Recording
from mtwatch.formats.series import Column, Position, Series

_Key = tuple[str, str, Fraction]  # site, channel or name, and rate


@dataclass
class Stream:
    """One column of one site at one rate. `setups` has each start, and the column then."""

    site: str
    channel: str | None
    rate_hz: Fraction
    format: str
    start_s: Fraction
    end_s: Fraction
    station: str | None
    samples: int = 0
    setups: list[tuple[Fraction, Column]] = field(default_factory=list)
    paths: list[Path] = field(default_factory=list)
    positions: list[Position] = field(default_factory=list)
    exported: ExportedSite | None = None
    is_from_folder: bool = False

    @property
    def column(self) -> Column:
        return self.setups[0][1]

    @property
    def name(self) -> str:
        return self.channel or self.column.name

    @property
    def is_field(self) -> bool:
        return self.channel is not None or self.column.doubtful


def _time_s(series: Series, sample: int) -> Fraction:
    lag = 0.0 if series.lag is None else float(series.lag[sample])
    return (series.first + sample + Fraction(lag)) / series.rate_hz


def list_streams(recordings: Iterable[Recording]) -> list[Stream]:
    streams: dict[_Key, Stream] = {}
    left_out = LeftOut()
    for recording in recordings:
        with left_out.passing_over(recording), naming(recording.path):
            _add_file(streams, recording)
    left_out.report()
    return sorted(streams.values(), key=lambda stream: (stream.site, stream.rate_hz))


def _add_file(streams: dict[_Key, Stream], recording: Recording) -> None:
    kind, has_fields = format_of(recording).name, False
    others: dict[_Key, Stream] = {}
    for series in read_series(recording):
        route = recording.route(series.station)
        # A table has already shown that it is no housekeeping.
        is_field = (
            series.may_hold_a_field or kind == "text" or any(map(route.channel, series.columns))
        )
        has_fields |= is_field
        _add(streams if is_field else others, recording, kind, series)
    if not has_fields and recording.is_among_others:
        raise NoSamples("housekeeping", "it holds no channel of the field; leave it out")
    streams |= others | streams


def _add(streams: dict[_Key, Stream], recording: Recording, kind: str, series: Series) -> None:
    route = recording.route(series.station)
    for column, values in zip(series.columns, series.values, strict=True):
        present = np.flatnonzero(~np.isnan(values))
        if not present.size:
            continue
        start_s, end_s = _time_s(series, int(present[0])), _time_s(series, int(present[-1]))
        channel = route.channel(column)
        if (first := streams.get((route.name, channel or "", series.rate_hz))) and (
            first.setups[-1][1].name != column.name
            and (first.paths[-1] == recording.path or kind == "miniSEED")
        ):  # a second sensor at the station, which must not be spliced into the first
            channel, column = None, replace(column, channel=None, doubtful=True)
        stream = streams.setdefault(
            (route.name, channel or column.name, series.rate_hz),
            Stream(route.name, channel, series.rate_hz, kind, start_s, end_s, series.station),
        )
        stream.start_s, stream.end_s = min(stream.start_s, start_s), max(stream.end_s, end_s)
        stream.samples += present.size
        is_new_file = stream.paths[-1:] != [recording.path]
        if is_new_file or column != stream.setups[-1][1]:
            stream.setups.append((start_s, column))
        if is_new_file:
            stream.paths.append(recording.path)
            stream.is_from_folder |= recording.is_from_folder
            stream.exported = stream.exported or recording.exported
            if series.position and series.position.is_known:
                stream.positions.append(series.position)
