"""The stations that an engine holds, and how each depends on the others."""

import math
from collections.abc import Collection, Iterable, Iterator
from fractions import Fraction
from itertools import islice

from mtwatch.config import Config
from mtwatch.engine.intervals import SPAN_SHARE_OF_BUFFER
from mtwatch.engine.masking import MaskedSnapshot, masked
from mtwatch.engine.record_blocks import RecordBlocks
from mtwatch.engine.site_samples import streams_read_for
from mtwatch.engine.snapshots import take_snapshot
from mtwatch.engine.station import Station
from mtwatch.model.masks import Mask
from mtwatch.model.samples import Extent, Stream
from mtwatch.streams.despike.context import BLOCK
from mtwatch.streams.despike.despiker import DELAY
from mtwatch.streams.pipeline import Pipeline, window_hops_s

FLUSH_SAMPLES = DELAY + 2 * BLOCK  # of silence, which push a stream's last samples through


def with_remotes(config: Config, sites: Iterable[str]) -> list[str]:
    """The sites that must be held to estimate these."""
    return sorted({name for site in sites for name in (site, *config.remotes[site])})


class Network:
    def __init__(self, config: Config, sites: Collection[str]) -> None:
        """`sites` are estimated; the other stations only serve as their remotes."""
        self.config, self.sites = config, sorted(sites)
        self.masks: tuple[Mask, ...] = ()  # they leave the buffers whole, and act on snapshots
        self.stations = {site: Station(config, site) for site in with_remotes(config, sites)}
        self.users: dict[str, list[str]] = {site: [] for site in self.stations}  # of its windows
        for site in self.sites:
            for used in {site, *config.remotes[site]}:
                self.users[used].append(site)
        self.readers: dict[Stream, list[Stream]] = {}  # of its raw samples
        self._lead_s: dict[Stream, Fraction] = {}
        for station in self.stations.values():
            for stream in station.streams:
                self._lead_s[stream] = self._longest_lead_s(station, stream)
                for read in {stream, *streams_read_for(config, stream)}:
                    self.readers.setdefault(read, []).append(stream)

    def pipelines(self) -> Iterator[Pipeline]:
        return (p for station in self.stations.values() for p in station.pipelines.values())

    def owns(self, site: str) -> bool:
        return site in self.users[site]

    def span_users(self, site: str) -> list[str]:
        remotes = self.config.span_remotes
        return [user for user in self.users[site] if user == site or site in remotes[user]]

    def snapshot(self, site: str, span_s: tuple[int, int] | None = None) -> MaskedSnapshot | None:
        config, names = self.config, self.config.remotes[site]
        if span_s is not None:
            names = tuple(n for n in config.first_remotes[site] if n in config.span_remotes[site])
        remotes = [self.stations[name] for name in names]
        whole = take_snapshot(self.config, self.stations[site], remotes, span_s)
        return masked(whole, self.config, self.masks) if whole else None

    def progress_mark(self, site: str) -> tuple[Fraction, ...]:
        """It changes whenever the site's best estimate would."""
        own = [p.grew_at / p.stream.rate_hz for p in self.stations[site].pipelines.values()]
        newest_s = max(own, default=Fraction(0))
        used = self._pipelines_of(site, *self.config.remotes[site])
        return (*own, *(min(pipeline.time_s, newest_s) for pipeline in used))

    def settled_s(self, site: str) -> Fraction:
        """The site and its remotes have every window that ends by this time."""
        return min((pipeline.settled_s for pipeline in self._used_by(site)), default=Fraction(0))

    def horizon(self, pipeline: Pipeline, due_ends_s: Iterable[Fraction]) -> int:
        """Going further might push windows out of a buffer before they have been used."""
        stream, near = pipeline.stream, {pipeline, *self._near(pipeline.stream.site)}
        slowest = min(near, key=lambda p: (p.position + BLOCK) / p.rate_hz)
        needed_s = min([(slowest.position + BLOCK) / slowest.stream.rate_hz, *due_ends_s])
        horizon = math.floor((needed_s + self._lead_s[stream]) * stream.rate_hz)
        for blocks in self.blocks_using(stream.site):
            for level, source in islice(blocks.levels_with(stream), 1):  # it fills soonest
                window = blocks.oldest_needed(level, source) + self.config.estimate.buffer_windows
                start_s = window * window_hops_s(self.config, stream.rate_hz)[source.level]
                horizon = min(horizon, math.floor(start_s * stream.rate_hz) + DELAY)
        return horizon

    def blocks_using(self, site: str) -> Iterator[RecordBlocks]:
        """The spectral blocks in the making that may take this site's windows."""
        for user in self.span_users(site):
            station = self.stations[user]
            yield from (station.blocks[stream] for stream in station.pipelines)

    def close_blocks(self, site: str, finally_: bool = False) -> bool:
        """Make the site's spectral blocks that are due. Gives whether there were any."""
        station, pipelines = self.stations[site], {p.stream: p for p in self._used_by(site)}
        moved = [station.blocks[each].close(pipelines, finally_) for each in station.pipelines]
        return any(moved)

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

    def start(self, stream: Stream, first: int) -> Pipeline:
        """A stream that has no pipeline yet. Spans that were closed without it are stale."""
        users, first_s = self.users[stream.site], first / stream.rate_hz
        if any(first_s < self.stations[user].closed_to_s for user in users):
            self.mark_stale(stream.site, first_s)
        return self.stations[stream.site].start(stream, first)

    def admit(self, stream: Stream, first: int) -> None:
        """As `start`, but one with a long backlog joins at the present, and so holds nobody up."""
        grown = (p.grew_at / p.stream.rate_hz for p in self._near(stream.site) if p.has_windows)
        present_s = max(grown, default=first / stream.rate_hz)
        if first / stream.rate_hz + self._lead_s[stream] < present_s:
            self.mark_stale(stream.site, first / stream.rate_hz)
            first = math.floor(present_s * stream.rate_hz)
        self.start(stream, first)

    def _pipelines_of(self, *sites: str) -> list[Pipeline]:
        return [p for site in sites for p in self.stations[site].pipelines.values()]

    def _used_by(self, site: str) -> list[Pipeline]:
        return self._pipelines_of(site, *self.config.span_remotes[site])

    def _near(self, site: str) -> list[Pipeline]:
        """All pipelines whose windows go into one estimate of a span with this site's."""
        return [p for user in self.span_users(site) for p in self._used_by(user)]

    def _longest_lead_s(self, station: Station, stream: Stream) -> Fraction:
        settings, hops_s = self.config.estimate, window_hops_s(self.config, stream.rate_hz)
        used = (
            k for length in settings.intervals_s for k in station.levels_in_span(stream, length)
        )
        hop_s = hops_s[min(used, default=max(hops_s))]
        slack_s = (1 - SPAN_SHARE_OF_BUFFER) * settings.buffer_windows * hop_s
        return slack_s - FLUSH_SAMPLES / stream.rate_hz
