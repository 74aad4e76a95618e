"""A site's buffers and its remotes' at one moment, from which any thread can make an estimate."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

from mtwatch.config import Config, Despike, Estimate, Method
from mtwatch.engine.station import Station
from mtwatch.estimation.estimator import History, fit_rows, responses
from mtwatch.estimation.events import Recording
from mtwatch.estimation.missing_reasons import with_obstacles
from mtwatch.estimation.recordings import RawRecording, calibrate
from mtwatch.model.sounding import Sounding
from mtwatch.model.timebase import to_datetime
from mtwatch.streams.buffer import Windows


@dataclass(frozen=True)
class Snapshot:
    """Taking one copies nothing; the thread that first asks for a recording calibrates it."""

    method: Method
    settings: Estimate
    despike: Despike
    raw_local: RawRecording
    raw_remotes: tuple[RawRecording, ...]
    history: History
    start_s: Fraction
    end_s: Fraction
    interval_s: int | None

    @property
    def rate_hz(self) -> Fraction:
        """That of level 0 of the recordings."""
        return self.raw_local.rate_hz

    @cached_property
    def local(self) -> Recording:
        return calibrate(self.raw_local, self.raw_local)

    @cached_property
    def remotes(self) -> tuple[Recording, ...]:
        return tuple(calibrate(remote, self.raw_local) for remote in self.raw_remotes)

    def estimate(self) -> Sounding:
        name, site, method = self.raw_local.name, self.raw_local.site, self.method
        fitted = fit_rows(self.local, self.remotes, self.rate_hz, method, self.settings)
        found = responses(fitted, self.rate_hz, method, self.history)
        settings = {
            "despike": self.despike.model_dump(mode="json"),
            "estimate": self.settings.model_dump(mode="json") | {"method": method},
            "site": site.summary,
        }
        last_s = self.end_s - 1 / self.rate_hz
        return Sounding(
            name,
            to_datetime(self.start_s),
            to_datetime(self.end_s),
            with_obstacles(found, self.raw_local, last_s, self.settings),
            self.interval_s,
            settings,
            site.latitude,
            site.longitude,
            site.elevation_m,
        )


def take_snapshot(
    config: Config,
    local: Station,
    remotes: Sequence[Station],
    span_s: tuple[int, int] | None = None,
) -> Snapshot | None:
    """Of the whole buffers, or of the span with this start and length. None if there is no data."""
    own = raw_recording(config, local, span_s)
    held_s = [
        pipeline.held_span_s(level)
        for stream, pipeline in local.pipelines.items()
        for level, windows in own.streams[stream.rate_hz].items()
        if len(windows)
    ]
    if not held_s:
        return None
    if span_s is None:
        start_s, end_s = min(start for start, _ in held_s), max(end for _, end in held_s)
    else:
        start_s, end_s = Fraction(span_s[0]), Fraction(sum(span_s))
    others = tuple(raw_recording(config, remote, span_s) for remote in remotes)
    length_s = None if span_s is None else span_s[1]
    settings = config.method(local.site), config.estimate, config.despike
    return Snapshot(*settings, own, others, local.intervals.history, start_s, end_s, length_s)


def raw_recording(
    config: Config, station: Station, span_s: tuple[int, int] | None = None
) -> RawRecording:
    streams: dict[Fraction, dict[int, Windows]] = {}
    for stream in sorted(station.pipelines):
        pipeline = station.pipelines[stream]
        if span_s is None:
            levels = {level: buffer.windows for level, buffer in pipeline.buffers.items()}
        else:
            edges_s = Fraction(span_s[0]), Fraction(sum(span_s))
            wanted = station.levels_in_span(stream, span_s[1])
            levels = {level: pipeline.windows_within(level, *edges_s) for level in wanted}
        streams[stream.rate_hz] = levels
    return RawRecording(station.site, config.sites[station.site], streams)
