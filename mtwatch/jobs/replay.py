"""An engine that reads the archive, and writes its results and checkpoints to the database."""

import time
from collections.abc import Collection, Iterable, Mapping, Sequence
from fractions import Fraction

from mtwatch.config import Config
from mtwatch.db import drafts, schema
from mtwatch.db.archive import Archive
from mtwatch.db.checkpoints import (
    Progress,
    pack_state,
    thinned,
    to_us,
    write_checkpoints,
    write_pages,
    write_progress,
)
from mtwatch.db.estimates import add_sounding
from mtwatch.db.flags import add_flags, remove_flags
from mtwatch.db.locks import register_sites
from mtwatch.db.store import Store, Transaction
from mtwatch.db.warnings import warn_of_failure
from mtwatch.engine.engine import Engine, Findings
from mtwatch.jobs.alert_recorder import AlertRecorder
from mtwatch.jobs.resume import resume
from mtwatch.model.samples import Extent, Stream
from mtwatch.model.timebase import phase_of
from mtwatch.streams.despike.context import BLOCK

# With this many samples between checkpoints, a restart has under a second a site to do again.
CHECKPOINT_SAMPLES = 131_072
MOST_CHECKPOINT_SAMPLES = 16 * CHECKPOINT_SAMPLES
TRANSFORMED_AT_ONCE = 32  # streams; flags wait meanwhile
SAVED_AT_ONCE = 16  # sites; flags and intake wait meanwhile


def _checkpoint_samples(ahead: int) -> int:
    """With a long backlog `ahead` they are further apart, since most would soon be thinned out."""
    return min(max(ahead // 2, CHECKPOINT_SAMPLES), MOST_CHECKPOINT_SAMPLES)


class Replay:
    """The caller must own `sites`. After a StorageError, make a new one: it loses nothing."""

    def __init__(
        self,
        store: Store,
        config: Config,
        sites: Collection[str],
        rewind_s: Mapping[str, Fraction] | None = None,
        is_rework: bool = False,
    ) -> None:
        """A rework shows nothing and stores no checkpoint until another replay adopts it."""
        self.store, self.archive = store, Archive(store)
        self._draft = drafts.Draft.REWORK if is_rework else schema.PUBLISHED
        register_sites(store, sites)
        resumed = resume(store, self.archive, config, sites, rewind_s)
        self.engine: Engine = resumed.engine
        self._seen, self._valid_to_us = resumed.seen, resumed.valid_to_us
        self._saved_at = self.positions()
        self._saved_windows = {p.stream: p.next_windows() for p in self.engine.pipelines()}
        self._saved_seen: dict[str, int] = {}
        self.late_polls = 0  # that brought samples which the engine had gone past
        self._unsettled = set(resumed.rewound)  # their pages hold windows that must go
        self._unsaved: dict[str, list[tuple[int, bytes]]] = {}
        self._alerts = AlertRecorder(self.engine, is_rework)
        with store.writing() as transaction:
            drafts.discard(transaction, sites, drafts.Draft.REWORK)
            self._alerts.begin(transaction)
            if not is_rework:
                self._remove_old_flags(transaction, sites)
                self._save(transaction, resumed.rewound.intersection(sites))

    def positions(self) -> dict[Stream, int]:
        return {pipeline.stream: pipeline.position for pipeline in self.engine.pipelines()}

    def stale(self) -> dict[str, Fraction]:
        stations = self.engine.stations.items()
        return {site: s.stale_from_s for site, s in stations if s.stale_from_s is not None}

    def waiting(self) -> list[Extent]:
        """All that the archive holds beyond what the engine has read."""
        extents, positions = [], self.positions()
        for stream, holding in self.archive.refresh().items():
            if stream in self.engine.readers:
                reached = (positions[s] for s in self.engine.readers[stream] if s in positions)
                first = max(min(reached, default=holding.first), holding.first)
                extents.append(Extent(stream, min(first, holding.stop), first, holding.channels))
                extents += self.archive.extents_after(stream, first)
        return extents

    def poll(self) -> list[Extent]:
        """What has reached the archive since the last call. What is late marks sites as stale."""
        extents = self.archive.follow(self._seen, self.engine.readers, BLOCK)
        self.late_polls += self.notice(extents)
        return extents

    def notice(self, extents: Iterable[Extent]) -> bool:
        """Whether any of them is late."""
        late = False
        for extent in extents:
            if extent.serial > self._seen:
                if extent.stream not in self.archive.ids:
                    self.archive.refresh()
                late |= self.engine.notice(extent)
                self._seen = extent.serial
        return late

    def advance(self, limits: Mapping[Stream, int]) -> bool:
        """One step of the engine, as each of its halves is below. Gives whether it moved."""
        return self._record_step(self.engine.advance(limits), limits)

    def despike_or_transform(self, limits: Mapping[Stream, int]) -> bool:
        """What is ready; or if nothing is, a little of what `finish_step` would do."""
        findings = self.engine.despike(limits)
        if not findings.moved:
            findings = self.engine.transform(TRANSFORMED_AT_ONCE)
        self.record(findings)
        return findings.moved

    def finish_step(self) -> bool:
        return self._record_step(self.engine.finish_step(), {})

    def _record_step(self, findings: Findings, limits: Mapping[Stream, int]) -> bool:
        self.record(findings)
        if findings.moved:
            far = {
                stream.site
                for stream, position in self.positions().items()
                if position - self._saved_at.setdefault(stream, position)
                >= _checkpoint_samples(limits.get(stream, position) - position)
                * (1 - phase_of(stream.site) / 2)
            }
            self.checkpoint(sorted(far.intersection(self.engine.sites))[:SAVED_AT_ONCE])
        return findings.moved

    def record(self, findings: Findings) -> None:
        has_alerts = findings.alerts or self._alerts.has_work
        if findings.flags or findings.intervals or has_alerts or findings.failures:
            with self.store.writing() as transaction:
                add_flags(transaction, findings.flags, self._draft)
                for sounding in findings.intervals:
                    add_sounding(transaction, sounding, self._draft)
                self._alerts.record(transaction, findings.alerts)
                for site, error in findings.failures:
                    warn_of_failure(transaction, site, error)

    def checkpoint(self, sites: Sequence[str]) -> None:
        if self._draft != schema.PUBLISHED:
            for site in sites:
                self._note_state(site)
            return
        for first in range(0, len(sites), SAVED_AT_ONCE):
            if first:
                time.sleep(0.002)  # for another process that waits to write
            with self.store.writing() as transaction:
                self._save(transaction, sites[first : first + SAVED_AT_ONCE])

    def checkpoint_if_changed(self, sites: Iterable[str]) -> None:
        self.checkpoint([site for site in sites if self._saved_seen.get(site) != self._seen])

    def adopt(self, rework: "Replay", stale_sites: Iterable[str]) -> None:
        """Take over the sites of a rework that has caught up, and its results, all at once."""
        sites = rework.engine.sites
        for site in stale_sites:
            station = rework.engine.stations[site]
            self.engine.replace(station)
            self._valid_to_us[site] = rework._valid_to_us[site]
            self._unsaved[site] = rework._unsaved.get(site, [])
            self._unsettled.add(site)
            for stream in station.pipelines:
                self._saved_windows[stream] = rework._saved_windows.get(stream, {})
        for site, time_s in self.stale().items():  # their users have just lost the mark
            self.engine.mark_stale(site, time_s)
        with self.store.writing() as transaction:
            self._remove_old_flags(transaction, sites)
            drafts.publish(transaction, sites, drafts.Draft.REWORK)
            self._alerts.adopt(transaction, rework._alerts)
            self._save(transaction, sites)

    def _remove_old_flags(self, transaction: Transaction, sites: Iterable[str]) -> None:
        for site in sites:
            for stream, pipeline in self.engine.stations[site].pipelines.items():
                remove_flags(transaction, stream, after=pipeline.began_at)

    def _note_state(self, site: str) -> None:
        station = self.engine.stations[site]
        noted = [*self._unsaved.get(site, []), (to_us(station.time_s), pack_state(station.state()))]
        kept = thinned([time_us for time_us, _ in noted])
        self._unsaved[site] = [state for i, state in enumerate(noted) if i in kept]
        self._saved_at |= {s: pipeline.position for s, pipeline in station.pipelines.items()}

    def _save(self, transaction: Transaction, sites: Collection[str]) -> None:
        self._alerts.settle(transaction, sites)
        for site in sites:
            station = self.engine.stations[site]
            if station.pipelines:
                self._save_station(transaction, site)
            self._saved_seen[site] = self._seen
            write_progress(transaction, site, Progress(self._seen, station.stale_from_s))

    def _save_station(self, transaction: Transaction, site: str) -> None:
        self._note_state(site)
        states = self._unsaved.pop(site)
        write_checkpoints(transaction, site, self._valid_to_us[site], states)
        self._valid_to_us[site] = states[-1][0]
        for stream, pipeline in self.engine.stations[site].pipelines.items():
            saved, now = self._saved_windows.get(stream, {}), pipeline.next_windows()
            changed = [
                (level, buffer.windows, saved.get(level, 0))
                for level, buffer in pipeline.buffers.items()
                if saved.get(level) != now[level] or site in self._unsettled
            ]
            write_pages(transaction, self.archive.ids[stream], changed)
            self._saved_windows[stream] = now
        self._unsettled.discard(site)
