"""Checks of the links, housekeeping, the broker and the disk, whose alerts outlive a restart."""

import logging
import shutil
import time
from collections.abc import Callable, Container, Mapping
from datetime import UTC, datetime
from types import MappingProxyType

from mtwatch.alerts import service
from mtwatch.alerts.site_alerts import SiteAlerts
from mtwatch.alerts.state_machine import Transition
from mtwatch.config import Config
from mtwatch.db import alerts, key_values, notices
from mtwatch.db.last_heard import READINGS_AT_ONCE, last_heard, readings_after
from mtwatch.db.store import Store, Transaction
from mtwatch.model.timebase import to_datetime

_KEPT = "alerts/"
_LINK, _READING, _DISK, _BROKER = "link", "reading ", "disk of ", "broker of "
SAMPLES_WAITED_FOR = 3  # at a low rate, that takes longer than the delays
LOGGED = ("broker_down", "messages_refused")  # a loss is logged as its warning is stored

log = logging.getLogger(__name__)


class ServiceAlerts:
    """After a StorageError, make a new one."""

    def __init__(self, store: Store, config: Config, started_s: float) -> None:
        self._store, self._config, self._started_s = store, config, started_s
        self._sites = config.owned_sites()
        self._limits = [
            (site, limit)
            for limit in config.alerts.limits
            for site in self._sites
            if limit.sites is None or site in limit.sites
        ]
        self._heard_s: dict[str, float] = {}
        self._idle: set[str] = set()
        with store.reading() as transaction:
            self._saved = key_values.recall(transaction, _KEPT)
        self._links = {site: self._alerts(site, _LINK) for site in self._sites}
        self._disk = self._alerts(None, _DISK + config.name)
        self._broker = self._alerts(None, _BROKER + config.name)
        self._readings = [
            self._alerts(s, _READING + service.limit_subject(x)) for s, x in self._limits
        ]

    def _alerts(self, site: str | None, watch: str) -> SiteAlerts:
        held = SiteAlerts(self._config.alerts, site, watch)
        if self._config.alerts.enabled and (saved := self._saved.get(_key(held))):
            held.loads(saved)
        return held

    def settle(self) -> None:
        """Ends the alerts of sites and limits that have left the config."""
        alert_sets = [*self._links.values(), self._disk, self._broker, *self._readings]
        watched = {(held.site, held.watch) for held in alert_sets}
        with self._store.writing() as transaction:
            alerts.settle(transaction, self._config, alert_sets)
            for row in alerts.open_rows(transaction):
                if row.watch.startswith(_READING) and row.site in self._sites:
                    is_gone = (row.site, row.watch) not in watched
                else:
                    is_gone = row.site is not None and row.site not in self._config.sites
                if is_gone and row.daemon == self._config.name:
                    alerts.end_alert(transaction, row, datetime.now(UTC), "resolved")

    def check_links(
        self,
        now_s: float,
        deaf_s: Callable[[float], float] = lambda since_s: 0.0,
        catching_up: Container[str] = (),
        refusals: Mapping[str, service.Refusals] = MappingProxyType({}),
    ) -> None:
        """`deaf_s` gives for how long the daemon could not listen, since a given time."""
        with self._store.reading() as transaction:
            signs = last_heard(transaction, self._sites)
        now = to_datetime(now_s)
        self._rest(
            {site for site in self._sites if not self._config.sites[site].is_recording(now)}, now
        )
        for site, held in self._links.items():
            if site in self._idle:
                continue
            least_s = float(SAMPLES_WAITED_FOR / self._config.sites[site].sample_rate)
            taken_s, refused_s, newest_s = signs[site]
            heard_s = max(taken_s, refused_s)
            began = max(span.start for span in self._config.sites[site].spans if span.start <= now)
            since_s = max(heard_s, self._started_s, began.timestamp())
            service.watch_silence(held, heard_s, now_s - since_s - deaf_s(since_s), now_s, least_s)
            if site in refusals:
                service.watch_refusals(held, refusals[site], now_s)
            if heard_s > self._heard_s.get(site, self._started_s):
                self._heard_s[site] = heard_s
                allowed_s = max(self._config.alerts.stale_s, least_s)
                cause: service.StaleCause = "backlog" if site in catching_up else "old"
                cause = "refused" if refused_s - taken_s > allowed_s / 2 else cause
                service.watch_staleness(held, heard_s, newest_s, cause, allowed_s)
        self._record([(held, held.take_transitions(now_s)) for held in self._links.values()])

    def _rest(self, idle: set[str], now: datetime) -> None:
        """Outside its dates a site has no link to watch."""
        if fresh := [SiteAlerts(self._config.alerts, site, _LINK) for site in idle - self._idle]:
            self._links |= {str(held.site): held for held in fresh}
            with self._store.writing() as transaction:
                alerts.end_alerts_of_finished(transaction, self._config, now)
                for row in alerts.open_rows(transaction):
                    if row.site in idle and row.watch == _LINK:
                        alerts.end_alert(transaction, row, now, "resolved")
                self._write(transaction, [(held, []) for held in fresh])
        self._idle = idle

    def check_broker(self, now_s: float, failure: str | None) -> None:
        name = self._config.name
        service.watch_broker(self._broker, name, failure, now_s)
        with self._store.reading() as transaction:
            lost_at_s = key_values.last_losses(transaction, name)
        for kind in service.LOSSES:
            service.watch_loss(self._broker, name, kind, lost_at_s.get(kind, 0.0), now_s)
        self._record([(self._broker, self._broker.take_transitions(now_s))])

    def check_disk(self, now_s: float) -> None:
        if self._store.path is not None:
            least_bytes = 1e9 * self._config.alerts.least_free_gigabytes
            service.watch_disk(
                self._disk, shutil.disk_usage(self._store.path).free, least_bytes, now_s
            )
            self._record([(self._disk, self._disk.take_transitions(now_s))])

    def check_readings(self) -> bool:
        """Gives whether there are more to take. One that comes after a later one is passed over."""
        moved, more = [], False
        with self._store.reading() as transaction:
            for (site, limit), held in zip(self._limits, self._readings, strict=True):
                if new := readings_after(transaction, site, limit.reading, held.judged_to_s):
                    service.watch_limit(held, limit, new)
                    moved.append((held, held.take_transitions(new[-1][0])))
                    more |= len(new) == READINGS_AT_ONCE
        self._record(moved, always=True)
        return more

    def _record(
        self, found: list[tuple[SiteAlerts, list[Transition]]], always: bool = False
    ) -> None:
        if changed := [(held, transitions) for held, transitions in found if transitions or always]:
            with self._store.writing() as transaction:
                self._write(transaction, changed)
            for each in (each for _, transitions in changed for each in transitions):
                if each.kind in LOGGED and each.alert.phase == "firing":
                    log.warning("%s: %s", each.kind, each.message)

    def _write(
        self, transaction: Transaction, changed: list[tuple[SiteAlerts, list[Transition]]]
    ) -> None:
        for _, transitions in changed:
            alerts.record_transitions(transaction, self._config, transitions)
        key_values.remember(transaction, _KEPT, {_key(b): b.dumps().decode() for b, _ in changed})


def _key(held: SiteAlerts) -> str:
    return f"{held.site or ''}/{held.watch}"


def after_batch(store: Store, config: Config) -> None:
    """`process` sends no notices, and a daemon that follows it tells only of what is still open."""
    service_alerts = ServiceAlerts(store, config, time.time())
    while config.alerts.enabled and service_alerts.check_readings():
        pass
    with store.writing() as transaction:
        found = notices.untold(transaction, config.name)
        past = [each for each in found if each["resolved_at"] and each["told"] == "nothing"]
        notices.mark_told(transaction, past)
