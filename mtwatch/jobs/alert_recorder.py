"""The engine's alerts in the database, whatever part of the record is worked again.

After a crash, late samples or a second `process`, the engine goes over time for which alerts are
stored already. One that comes again keeps its row, and so is not told twice, even if its times
have moved a little. One that does not is withdrawn.
"""

import time
from collections.abc import Collection, Iterable, Iterator

from mtwatch.alerts.installation import as_checks
from mtwatch.alerts.site_alerts import SiteAlerts
from mtwatch.alerts.state_machine import Transition
from mtwatch.db import alerts as stored
from mtwatch.db.alerts import AlertRow
from mtwatch.db.estimates import soundings
from mtwatch.db.site_checks import SiteChecks, store_checks
from mtwatch.db.store import Transaction
from mtwatch.engine.engine import Engine
from mtwatch.model.timebase import to_datetime

CHECKS_EVERY_S = 2.0  # a crew that waits for the installation check sees it this soon


class AlertRecorder:
    def __init__(self, engine: Engine, is_rework: bool) -> None:
        """Of an engine that has just been resumed. A rework's is written once it is adopted."""
        self._engine, self._is_rework = engine, is_rework
        self._began_s = {}
        for alerts in self._alert_sets(engine.sites):
            # A watch with no past says nothing of the time before the archive's first sample.
            starts_s = engine.stations[str(alerts.site)].intervals.next_start_s.values()
            self._began_s[alerts.site, alerts.watch] = alerts.judged_to_s or min(
                starts_s, default=0
            )
        self._held_back: list[Transition] = []
        self._in_doubt: dict[int, AlertRow] = {}  # rows from beyond where the engine began
        self._withdrawn: dict[int, AlertRow] = {}
        self._checked: dict[str, object] = {}  # by site, how far its stored checks had come
        self._checks_due_s = 0.0

    def begin(self, transaction: Transaction) -> None:
        self._learn_pinned_baselines(transaction)
        if not self._is_rework:
            self._doubt(transaction, self._began_s)
            self.settle(transaction, self._engine.sites)

    @property
    def has_work(self) -> bool:
        if not self._is_rework and time.monotonic() >= self._checks_due_s:
            if any(self._with_new_checks(self._engine.sites)):
                return True
            self._checks_due_s = time.monotonic() + CHECKS_EVERY_S
        return any(self._passed())

    def record(self, transaction: Transaction, transitions: Iterable[Transition]) -> None:
        if self._is_rework:
            self._held_back += transitions
            return
        for transition in transitions:
            row = stored.find_row(transaction, transition) or self._earlier(transaction, transition)
            if row is not None:
                self._in_doubt.pop(row.id, None)
                self._withdrawn.pop(row.id, None)
            stored.write_transition(transaction, self._engine.config, transition, row)
        for row in list(self._passed()):
            self._withdrawn[row.id] = self._in_doubt.pop(row.id)
            stored.end_alert(transaction, row, row.fired_at, stored.WITHDRAWN)
        if time.monotonic() >= self._checks_due_s:
            self._store_checks(transaction, self._engine.sites)
            self._checks_due_s = time.monotonic() + CHECKS_EVERY_S

    def settle(self, transaction: Transaction, sites: Collection[str]) -> None:
        """To go with each checkpoint of these sites."""
        if sites:
            self.record(transaction, ())
            stored.settle(transaction, self._engine.config, list(self._alert_sets(sites)))
            self._store_checks(transaction, sites)

    def _with_new_checks(self, sites: Iterable[str]) -> Iterator[tuple[str, object]]:
        for site in sites:
            station = self._engine.stations[site]
            samples = station.sample_watch
            progress = id(station), samples and samples.progress, station.intervals.closed_to_s
            if self._checked.get(site) != progress:
                yield site, progress

    def _store_checks(self, transaction: Transaction, sites: Iterable[str]) -> None:
        found = {}
        for site, progress in self._with_new_checks(sites):
            self._checked[site] = progress
            station = self._engine.stations[site]
            checks = station.sample_watch.installation() if station.sample_watch else as_checks({})
            found[site] = SiteChecks(checks, station.change_watch.smallest_changes())
        store_checks(transaction, found)

    def adopt(self, transaction: Transaction, rework: "AlertRecorder") -> None:
        """Once the engine has the rework's stations."""
        self._doubt(transaction, rework._began_s)
        self.record(transaction, rework._held_back)

    def _alert_sets(self, sites: Iterable[str]) -> Iterator[SiteAlerts]:
        for station in (self._engine.stations[site] for site in sites):
            yield station.change_watch.alerts
            if station.sample_watch is not None:
                yield station.sample_watch.alerts

    def _doubt(
        self, transaction: Transaction, began_s: dict[tuple[str | None, str], float]
    ) -> None:
        earliest = to_datetime(min(began_s.values(), default=0))
        for row in stored.fired_after(transaction, earliest):
            since_s = began_s.get((row.site, row.watch))
            if since_s is not None and row.fired_at > to_datetime(since_s):
                self._in_doubt[row.id] = row

    def _passed(self) -> Iterator[AlertRow]:
        """The rows in doubt that the engine has gone by."""
        alert_sets = self._alert_sets({row.site for row in self._in_doubt.values()})
        judged_to = {
            (alerts.site, alerts.watch): to_datetime(alerts.judged_to_s) for alerts in alert_sets
        }
        return (
            row for row in self._in_doubt.values() if row.fired_at <= judged_to[row.site, row.watch]
        )

    def _earlier(self, transaction: Transaction, transition: Transition) -> AlertRow | None:
        """The row that an earlier pass made for the same trouble."""
        since, at = to_datetime(transition.alert.since_s), to_datetime(transition.time_s)
        key = transition.site, transition.kind, transition.subject
        for row in (*self._in_doubt.values(), *self._withdrawn.values()):
            overlaps = row.since <= at and (row.resolved_at is None or since < row.resolved_at)
            if (row.site, row.kind, row.subject) == key and overlaps:
                return stored.row_by_id(transaction, row.id)
        return None

    def _learn_pinned_baselines(self, transaction: Transaction) -> None:
        for site in self._engine.sites:
            watch = self._engine.stations[site].change_watch
            if watch.pin is not None and watch.is_fresh:
                passed = to_datetime(watch.alerts.judged_to_s)
                span = watch.pin.start, min(watch.pin.end or passed, passed)
                for length_s in self._engine.config.estimate.intervals_s:
                    watch.learn(soundings(transaction, site, length_s, *span))
