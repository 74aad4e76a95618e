"""The engine behind `run`, `process` and `reprocess`: samples in, flags and estimates out.

It pulls samples as far as it is told that they are final, so nothing that it makes depends on
how they were packed, or on the order in which they came.
"""

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from functools import lru_cache
from itertools import dropwhile, islice
from typing import NamedTuple

from mtwatch.alerts.sample_watch import SampleWatch
from mtwatch.alerts.state_machine import Transition
from mtwatch.config import Config
from mtwatch.engine.network import FLUSH_SAMPLES, Network
from mtwatch.engine.site_samples import Samples, site_samples
from mtwatch.engine.station import Station
from mtwatch.model.samples import Flag, Packet, Stream
from mtwatch.model.sounding import Sounding
from mtwatch.streams.despike.context import BLOCK
from mtwatch.streams.pipeline import Pipeline

LONGEST_READ = 160 * BLOCK
READS_KEPT = 4  # since a site's remotes are mostly the next to step
CLOSED_AT_ONCE = 4  # all sites' spans end together, and flags must not wait for them all
SUMMED_AT_ONCE = 16  # and so do their spectral blocks
MOST_HELD_SAMPLES = 400_000  # of all streams, between `despike` and `finish_step`


_Read = Callable[[Stream, int, int], Packet]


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


class _Despiked(NamedTuple):
    own: Packet
    remotes: list[Packet]
    flags: list[Flag]


class Engine(Network):
    def __init__(self, config: Config, samples: Samples, sites: Collection[str]) -> None:
        super().__init__(config, sites)
        self._samples = site_samples(config, samples)
        self._limits: Mapping[Stream, int] = {}
        self._stepped: set[Stream] = set()  # since the last `finish_step`
        self._held: dict[Stream, _Despiked] = {}
        self._held_samples = 0
        self._unchecked = set(self.sites)  # a span of theirs may have fallen due
        self._unsummed = dict.fromkeys(self.sites)  # and a spectral block, in their turn
        self._closing: dict[str, None] = {}  # sites with a span to estimate, in their turn
        self.is_behind = False  # whether the last step left work that it could have done

    def advance(self, limits: Mapping[Stream, int]) -> Findings:
        """One bounded step towards `limits`, before which each stream's samples are final."""
        findings = self.despike(limits)
        findings.add(self.finish_step())
        return findings

    def despike(self, limits: Mapping[Stream, int]) -> Findings:
        """The first half of a step, which gives the flags. It may be repeated for more streams.

        `finish_step` must follow, before any state or snapshot is taken.
        """
        findings, self._limits = Findings(), limits
        self._admit_newcomers()
        self._note_due_spans()
        steps = [
            (pipeline, self.horizon(pipeline, self._due_ends_s(pipeline.stream.site)))
            for pipeline in self._with_work()
            if pipeline.stream not in self._stepped
        ]
        read = lru_cache(READS_KEPT)(self._samples.read)
        for pipeline, horizon in steps:
            if (step := self._despike(pipeline, limits[pipeline.stream], horizon, read)).moved:
                self._stepped.add(pipeline.stream)
                self._unchecked.update(self.users[pipeline.stream.site])
                self._unsummed |= dict.fromkeys(self.users[pipeline.stream.site])
                findings.add(step)
            if self._held_samples > MOST_HELD_SAMPLES:
                findings.add(self.transform())
        return findings

    def transform(self, most_streams: int | None = None) -> Findings:
        """Part of `finish_step`, for a caller that has more to despike between the parts."""
        findings = Findings(moved=bool(self._held))
        for stream in list(islice(self._held, most_streams)):
            despiked = self._held.pop(stream)
            self._held_samples -= despiked.own.stop - despiked.own.first
            try:
                self.stations[stream.site].pipelines[stream].transform()
                if watch := self._watch(stream):
                    findings.alerts += watch.see(*despiked)
            except Exception as error:
                findings.add(self._failed(despiked.own, error))
        return findings

    def finish_step(self) -> Findings:
        """The second half: windows, alerts, and the estimates of some spans that have closed."""
        findings, stepped, self._stepped = self.transform(), self._stepped, set()
        summed = (each for each in map(self._close_blocks, list(self._unsummed)) if each.moved)
        for each in islice(summed, SUMMED_AT_ONCE):
            findings.add(each)
        self._note_due_spans()
        for site in islice(filter(self._due_span_s, self._closing), CLOSED_AT_ONCE):
            findings.add(self._close_intervals(site))
        self._note_due_spans()
        findings.moved |= bool(stepped)
        has_work = self._closing or self._unsummed or any(self._with_work())
        self.is_behind = findings.moved and bool(has_work)
        return findings

    def flush(self, end_s: Fraction) -> Iterator[Findings]:
        """Take the record to end at `end_s`. The engine is of no use for later samples."""
        streams = (stream for station in self.stations.values() for stream in station.streams)
        limits = {stream: math.ceil(end_s * stream.rate_hz) + FLUSH_SAMPLES for stream in streams}
        while (findings := self.advance(limits)).moved:
            findings.intervals = [s for s in findings.intervals if s.end.timestamp() <= end_s]
            findings.alerts = [each for each in findings.alerts if each.time_s <= end_s]
            yield findings

    def replace(self, station: Station) -> None:
        """By one that another engine has worked up to the same time."""
        self.stations[station.site] = station
        self._unchecked.update(self.users[station.site])
        self._unsummed |= dict.fromkeys(self.users[station.site])

    def _admit_newcomers(self) -> None:
        for station in self.stations.values():
            for stream in station.streams if len(station.pipelines) < len(station.streams) else ():
                is_new = stream in self._limits and stream not in station.pipelines
                if is_new and (first := self._samples.next_sample(stream)) is not None:
                    self.admit(stream, first)

    def _with_work(self) -> Iterator[Pipeline]:
        limits = self._limits
        return (
            p for p in self.pipelines() if limits.get(p.stream, p.position) - p.position >= BLOCK
        )

    def _watch(self, stream: Stream) -> SampleWatch | None:
        station = self.stations[stream.site]
        watched = self.owns(stream.site) and stream == station.streams[0]
        return station.sample_watch if watched and self.config.alerts.enabled else None

    def _despike(self, pipeline: Pipeline, limit: int, horizon: int, read: _Read) -> Findings:
        stream, first = pipeline.stream, pipeline.position
        if pipeline.is_empty:
            resumes = self._samples.next_sample(stream, first)
            silent_to = limit if resumes is None else min(resumes, limit)
            if silent_to - first >= BLOCK:
                pipeline.skip_to(silent_to - silent_to % BLOCK)
                watch = self._watch(stream)
                alerts = watch.skip_to(pipeline.position) if watch else []
                return Findings(alerts=alerts, moved=True)
        stop = min(limit, horizon, first + LONGEST_READ)
        stop -= stop % BLOCK
        if stop <= first:
            return Findings()
        own, *remotes = (read(s, first, stop) for s in (stream, *pipeline.remotes))
        try:
            flags = pipeline.despike(own, remotes)
        except Exception as error:
            return self._failed(own, error)
        self._held[stream] = _Despiked(own, remotes, flags)
        self._held_samples += stop - first
        own_flags = [(stream, flag) for flag in flags] if self.owns(stream.site) else []
        return Findings(own_flags, moved=True)

    def _failed(self, own: Packet, error: Exception) -> Findings:
        """One bad site must not stop the others."""
        self.stations[own.site].restart(own.stream, own.stop)
        return Findings(failures=[(own.site, error)], moved=True)

    def _due_span_s(self, site: str) -> tuple[int, int] | None:
        return self.stations[site].intervals.due(self.settled_s(site))

    def _due_ends_s(self, site: str) -> list[Fraction]:
        """Of the spans that need this site's windows, and wait to be estimated."""
        waiting = (user for user in self.users[site] if user in self._closing)
        return [Fraction(sum(span_s)) for span_s in map(self._due_span_s, waiting) if span_s]

    def _note_due_spans(self) -> None:
        still_due = dropwhile(lambda site: not self._due_span_s(site), self._closing)
        newly_due = filter(self._due_span_s, sorted(self._unchecked))
        self._closing, self._unchecked = dict.fromkeys([*still_due, *newly_due]), set()

    def _close_blocks(self, site: str) -> Findings:
        del self._unsummed[site]
        try:
            return Findings(moved=self.close_blocks(site))
        except Exception as error:  # that block is passed over, and the others follow
            self._unsummed[site] = None
            return Findings(failures=[(site, error)], moved=True)

    def _close_intervals(self, site: str) -> Findings:
        findings, station = Findings(moved=True), self.stations[site]
        settled_s = self.settled_s(site)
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
