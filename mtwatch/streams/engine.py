"""The engine behind `run`, `process` and `reprocess`: samples in, flags and estimates out.

It pulls samples as far as it is told that they are final, so nothing that it makes depends on
how they were packed, or on the order in which they came.
"""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from itertools import dropwhile, islice
from typing import Protocol

from mtwatch.config import Config
from mtwatch.samples import Extent, Flag, Packet, Stream
from mtwatch.sounding import Sounding
from mtwatch.streams.alerts.machine import Transition
from mtwatch.streams.despike.context import HOP
from mtwatch.streams.despike.despiker import DELAY
from mtwatch.streams.intervals import SPAN_SHARE_OF_BUFFER
from mtwatch.streams.pipeline import Pipeline, partners_of, window_hops_s
from mtwatch.streams.snapshot import Snapshot, take_snapshot
from mtwatch.streams.station import Station

LONGEST_READ = 160 * HOP
CLOSED_AT_ONCE = 4  # all sites' spans end together, and flags must not wait for them all
FLUSH_SAMPLES = DELAY + 2 * HOP  # of silence, which push a stream's last samples through


class Samples(Protocol):
    def read(self, stream: Stream, first: int, stop: int) -> Packet:
        """Exactly first:stop, NaN where there is no sample."""

    def next_sample(self, stream: Stream, first: int | None = None) -> int | None:
        """The stream is silent from `first` up to here; None if it stays so."""


@dataclass
class Findings:
    flags: list[tuple[Stream, Flag]] = field(default_factory=list)
    intervals: list[Sounding] = field(default_factory=list)
    alerts: list[Transition] = field(default_factory=list)
    failures: list[tuple[str, Exception]] = field(default_factory=list)  # by site
    moved: bool = False

    def add(self, other: "Findings") -> None:
        self.flags += other.flags
        self.intervals += other.intervals
        self.alerts += other.alerts
        self.failures += other.failures
        self.moved |= other.moved


def with_remotes(config: Config, sites: Iterable[str]) -> list[str]:
    """The sites that the engine must hold to estimate these."""
    return sorted({name for site in sites for name in (site, *config.remotes[site])})


class Engine:
    def __init__(self, config: Config, samples: Samples, sites: Collection[str]) -> None:
        """Estimates `sites`."""
        self.config, self.sites = config, sorted(sites)
        self._samples = samples
        self.stations = {site: Station(config, site) for site in with_remotes(config, sites)}
        self.users: dict[str, list[str]] = {site: [] for site in self.stations}  # of its windows
        for site in self.sites:
            for used in {site, *config.remotes[site]}:
                self.users[used].append(site)
        self._closing = dict.fromkeys(self.sites)  # sites that may have a span to estimate
        self.is_behind = False  # whether the last step left work that it could have done
        self.readers: dict[Stream, list[Stream]] = {}  # of its raw samples
        self._lead_s: dict[Stream, Fraction] = {}
        for station in self.stations.values():
            for stream in station.streams:
                self._lead_s[stream] = self._longest_lead_s(station, stream)
                for read in {stream, *partners_of(config, stream)}:
                    self.readers.setdefault(read, []).append(stream)

    def pipelines(self) -> Iterator[Pipeline]:
        return (p for station in self.stations.values() for p in station.pipelines.values())

    def advance(self, limits: Mapping[Stream, int]) -> Findings:
        """One bounded step towards `limits`, before which each stream's samples are final."""
        findings, steps = self._close_some(), []
        for station in self.stations.values():
            if len(station.pipelines) < len(station.streams):
                self._start(station, limits)
        for pipeline in self.pipelines():
            limit = limits.get(pipeline.stream, pipeline.position)
            users = self.users[pipeline.stream.site]
            if limit - pipeline.position >= HOP and self._closing.keys().isdisjoint(users):
                steps.append((pipeline, limit, self._horizon(pipeline)))
        for step in steps:
            findings.add(self._step(*step))
        moved = {user for pipeline, *_ in steps for user in self.users[pipeline.stream.site]}
        self._closing |= dict.fromkeys(filter(self._due_span_s, sorted(moved)))
        more = (limit - pipeline.position >= HOP for pipeline, limit, _ in steps)
        self.is_behind = findings.moved and (bool(self._closing) or any(more))
        return findings

    def flush(self, end_s: Fraction) -> Iterator[Findings]:
        """Take the record to end at `end_s`. The engine is of no use for later samples."""
        limits = {
            stream: math.ceil(end_s * stream.rate_hz) + FLUSH_SAMPLES for stream in self._lead_s
        }
        while (findings := self.advance(limits)).moved:
            findings.intervals = [s for s in findings.intervals if s.end.timestamp() <= end_s]
            findings.alerts = [each for each in findings.alerts if each.time_s <= end_s]
            yield findings

    def snapshot(self, site: str, span_s: tuple[int, int] | None = None) -> Snapshot | None:
        names = (self.config.remotes if span_s is None else self.config.span_remotes)[site]
        remotes = [self.stations[name] for name in names]
        return take_snapshot(self.config, self.stations[site], remotes, span_s)

    def progress_mark(self, site: str) -> tuple[Fraction, ...]:
        """It changes whenever the site's best estimate would."""
        own = [p.grew_at / p.stream.rate_hz for p in self.stations[site].pipelines.values()]
        newest_s = max(own, default=Fraction(0))
        used = self._pipelines_of(site, *self.config.remotes[site])
        return (*own, *(min(pipeline.time_s, newest_s) for pipeline in used))

    def notice(self, extent: Extent) -> bool:
        """New samples make stale whatever has gone past without them. Gives whether any had."""
        late = False
        for stream in self.readers.get(extent.stream, ()):
            pipeline = self.stations[stream.site].pipelines.get(stream)
            if pipeline is not None and extent.first < pipeline.position:
                self.mark_stale(stream.site, extent.first / stream.rate_hz)
                late = True
        return late

    def mark_stale(self, site: str, time_s: Fraction) -> None:
        for name in {site, *self.users[site]}:
            self.stations[name].mark_stale(time_s)

    def replace(self, station: Station) -> None:
        """By one that another engine has worked up to the same time."""
        self.stations[station.site] = station
        self._closing |= dict.fromkeys(self.users[station.site])

    def _start(self, station: Station, limits: Mapping[Stream, int]) -> None:
        for stream in station.streams:
            if stream not in station.pipelines and stream in limits:
                self._start_stream(station, stream)

    def _start_stream(self, station: Station, stream: Stream) -> None:
        first = self._samples.next_sample(stream)
        if first is None:
            return
        # A newcomer with a long backlog joins at the present, so that it holds nobody up.
        grown = (p.grew_at / p.stream.rate_hz for p in self._near(station.site) if p.has_windows)
        present_s = max(grown, default=first / stream.rate_hz)
        if first / stream.rate_hz + self._lead_s[stream] < present_s:
            self.mark_stale(station.site, first / stream.rate_hz)
            first = math.floor(present_s * stream.rate_hz)
        self.start(stream, first)

    def start(self, stream: Stream, first: int) -> Pipeline:
        """A stream that has no pipeline yet. Spans that were closed without it are stale."""
        users, first_s = self.users[stream.site], first / stream.rate_hz
        if any(first_s < self.stations[user].intervals.closed_to_s for user in users):
            self.mark_stale(stream.site, first_s)
        return self.stations[stream.site].start(stream, first)

    def _step(self, pipeline: Pipeline, limit: int, horizon: int) -> Findings:
        stream, first = pipeline.stream, pipeline.position
        owned, station = stream.site in self.users[stream.site], self.stations[stream.site]
        watched = owned and self.config.alerts.enabled and stream == station.streams[0]
        watch = station.sample_watch if watched else None
        if pipeline.is_empty:
            resumes = self._samples.next_sample(stream, first)
            silent_to = limit if resumes is None else min(resumes, limit)
            if silent_to - first >= HOP:
                pipeline.skip_to(silent_to - silent_to % HOP)
                alerts = watch.skip_to(pipeline.position) if watch else []
                return Findings(alerts=alerts, moved=True)
        stop = min(limit, horizon, first + LONGEST_READ)
        stop -= stop % HOP
        if stop <= first:
            return Findings()
        own, *partners = (self._samples.read(s, first, stop) for s in (stream, *pipeline.partners))
        try:
            flags = pipeline.advance(own, partners)
            alerts = watch.see(own, partners, flags) if watch else []
        except Exception as error:  # one bad site must not stop the others
            station.restart(stream, stop)
            return Findings(failures=[(stream.site, error)], moved=True)
        own_flags = [(stream, flag) for flag in flags] if owned else []
        return Findings(own_flags, alerts=alerts, moved=True)

    def _close_some(self) -> Findings:
        due = list(islice(filter(self._due_span_s, self._closing), CLOSED_AT_ONCE))
        findings = Findings(moved=bool(due))
        for site in due:
            findings.add(self._close_intervals(site))
        self._closing = dict.fromkeys(dropwhile(lambda s: not self._due_span_s(s), self._closing))
        return findings

    def _due_span_s(self, site: str) -> tuple[int, int] | None:
        return self.stations[site].intervals.due(self._settled_s(site))

    def _settled_s(self, site: str) -> Fraction:
        return min((pipeline.settled_s for pipeline in self._used_by(site)), default=Fraction(0))

    def _close_intervals(self, site: str) -> Findings:
        findings, station = Findings(), self.stations[site]
        settled_s = self._settled_s(site)
        while span_s := station.intervals.due(settled_s):
            start_s, length_s = span_s
            try:
                if snapshot := self.snapshot(site, span_s):
                    sounding = snapshot.estimate()
                    if any(response.available for response in sounding.responses):
                        station.intervals.learn(sounding)
                        findings.intervals.append(sounding)
                        if self.config.alerts.enabled:
                            findings.alerts += station.change_watch.see(sounding, snapshot)
            except Exception as error:
                findings.failures.append((site, error))
            resumes_s = station.next_window_s(start_s + length_s, length_s)
            station.intervals.pass_on(length_s, min(resumes_s, settled_s))
        return findings

    def _pipelines_of(self, *sites: str) -> list[Pipeline]:
        return [p for site in sites for p in self.stations[site].pipelines.values()]

    def _used_by(self, site: str) -> list[Pipeline]:
        return self._pipelines_of(site, *self.config.span_remotes[site])

    def _near(self, site: str) -> list[Pipeline]:
        """All pipelines whose windows go into one estimate of a span with this site's."""
        return [p for user in self.span_users(site) for p in self._used_by(user)]

    def span_users(self, site: str) -> list[str]:
        remotes = self.config.span_remotes
        return [user for user in self.users[site] if user == site or site in remotes[user]]

    def _horizon(self, pipeline: Pipeline) -> int:
        """Going further might push windows out of a buffer before their span is estimated."""
        stream, near = pipeline.stream, self._near(pipeline.stream.site)
        slowest_s = min((p.position + HOP) / p.stream.rate_hz for p in (pipeline, *near))
        return math.floor((slowest_s + self._lead_s[stream]) * stream.rate_hz)

    def _longest_lead_s(self, station: Station, stream: Stream) -> Fraction:
        settings, hops_s = self.config.estimate, window_hops_s(self.config, stream.rate_hz)
        used = (
            k for length in settings.intervals_s for k in station.levels_in_span(stream, length)
        )
        hop_s = hops_s[min(used, default=max(hops_s))]
        slack_s = (1 - SPAN_SHARE_OF_BUFFER) * settings.buffer_windows * hop_s
        return slack_s - FLUSH_SAMPLES / stream.rate_hz
