"""What files hold, summed up for `inspect` and `init`."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path

import numpy as np

from mtwatch.formats.recordings.reader import format_of, naming, read_series
from mtwatch.formats.recordings.recording import Recording
from mtwatch.formats.series import Column, Position, Series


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
    position: Position | None
    samples: int = 0
    setups: list[tuple[Fraction, Column]] = field(default_factory=list)
    paths: list[Path] = field(default_factory=list)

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
    streams: dict[tuple[str, str, Fraction], Stream] = {}
    for recording in recordings:
        with naming(recording.path):
            kind = format_of(recording).name
            for series in read_series(recording):
                _add(streams, recording, kind, series)
    return sorted(streams.values(), key=lambda stream: (stream.site, stream.rate_hz))


def _add(
    streams: dict[tuple[str, str, Fraction], Stream],
    recording: Recording,
    kind: str,
    series: Series,
) -> None:
    route = recording.route(series.station)
    for column, values in zip(series.columns, series.values, strict=True):
        present = np.flatnonzero(~np.isnan(values))
        if not present.size:
            continue
        start_s, end_s = _time_s(series, int(present[0])), _time_s(series, int(present[-1]))
        channel = route.channel(column)
        stream = streams.setdefault(
            (route.name, channel or column.name, series.rate_hz),
            Stream(
                route.name,
                channel,
                series.rate_hz,
                kind,
                start_s,
                end_s,
                series.station,
                series.position,
            ),
        )
        stream.start_s, stream.end_s = min(stream.start_s, start_s), max(stream.end_s, end_s)
        stream.samples += present.size
        is_new_file = stream.paths[-1:] != [recording.path]
        if is_new_file or column != stream.setups[-1][1]:
            stream.setups.append((start_s, column))
        if is_new_file:
            stream.paths.append(recording.path)
