"""A site's buffers and its remotes' at one moment, from which any thread can make an estimate."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

from mtwatch.config import Config
from mtwatch.sounding import Sounding
from mtwatch.streams.buffer import Windows
from mtwatch.streams.estimate.estimator import History, fit_rows, responses
from mtwatch.streams.estimate.events import Recording
from mtwatch.streams.station import Station
from mtwatch.timebase import to_datetime


@dataclass(frozen=True)
class Snapshot:
    config: Config
    local: Recording
    remotes: tuple[Recording, ...]
    rate_hz: Fraction  # of level 0 of the recordings
    history: History
    start_s: Fraction
    end_s: Fraction
    interval_s: int | None

    def estimate(self) -> Sounding:
        config, name = self.config, self.local.site
        site, method = config.sites[name], config.method(name)
        fitted = fit_rows(self.local, self.remotes, self.rate_hz, method, config.estimate)
        settings = {
            "despike": config.despike.model_dump(mode="json"),
            "estimate": config.estimate.model_dump(mode="json") | {"method": method},
            "site": site.model_dump(mode="json", exclude_defaults=True, exclude={"sources"}),
        }
        return Sounding(
            name,
            to_datetime(self.start_s),
            to_datetime(self.end_s),
            responses(fitted, self.rate_hz, method, self.history),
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
    stream = local.streams[0]
    pipeline = local.pipelines.get(stream)
    if pipeline is None:
        return None
    length_s = None if span_s is None else span_s[1]
    levels = list(pipeline.buffers) if length_s is None else local.levels_in_span(stream, length_s)

    def recording(station: Station) -> Recording:
        held = station.pipelines.get(station.streams[0])
        if held is None:
            windows = {level: Windows.allocate(0) for level in levels}
        elif span_s is None:
            windows = {level: held.buffers[level].windows for level in levels}
        else:
            edges_s = Fraction(span_s[0]), Fraction(sum(span_s))
            windows = {level: held.windows_within(level, *edges_s) for level in levels}
        return Recording(station.site, config.sites[station.site].gains, windows)

    own = recording(local)
    held_s = [pipeline.held_span_s(level) for level, found in own.levels.items() if len(found)]
    if not held_s:
        return None
    if span_s is None:
        start_s, end_s = min(start for start, _ in held_s), max(end for _, end in held_s)
    else:
        start_s, end_s = Fraction(span_s[0]), Fraction(sum(span_s))
    others = tuple(recording(remote) for remote in remotes)
    history = local.intervals.history
    return Snapshot(config, own, others, stream.rate_hz, history, start_s, end_s, length_s)
