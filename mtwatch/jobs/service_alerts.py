"""Rounds of the links, the housekeeping and the disk, whose alerts outlive a restart."""

import shutil
import time
from datetime import UTC, datetime

from mtwatch.alerts import service
from mtwatch.alerts.site_alerts import Book
from mtwatch.alerts.state_machine import Transition
from mtwatch.config import Config
from mtwatch.db import alerts, key_values, notices
from mtwatch.db.last_heard import READINGS_AT_ONCE, readings_after, signs_of_life
from mtwatch.db.store import Store, Transaction

_KEPT = "alerts/"
_LINK, _READING, _DISK = "link", "reading ", "disk of "
SAMPLES_WAITED_FOR = 3  # at a low rate, that takes longer than the delays


class Vitals:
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
        with store.reading() as transaction:
            self._saved = key_values.recall(transaction, _KEPT)
        self._links = {site: self._book(site, _LINK) for site in self._sites}
        self._disk = self._book(None, _DISK + config.name)
        self._readings = [
            self._book(s, _READING + service.limit_subject(x)) for s, x in self._limits
        ]

    def _book(self, site: str | None, watch: str) -> Book:
        book = Book(self._config.alerts, site, watch)
        if self._config.alerts.enabled and (saved := self._saved.get(_key(book))):
            book.loads(saved)
        return book

    def settle(self) -> None:
        """Ends the alerts of sites and limits that have left the config."""
        books = [*self._links.values(), self._disk, *self._readings]
        watched = {(book.site, book.watch) for book in books}
        with self._store.writing() as transaction:
            alerts.settle(transaction, self._config, books)
            for row in alerts.open_rows(transaction):
                if row.watch.startswith(_READING) and row.site in self._sites:
                    is_gone = (row.site, row.watch) not in watched
                else:
                    is_gone = row.site is not None and row.site not in self._config.sites
                if is_gone and row.daemon == self._config.name:
                    alerts.end_alert(transaction, row, datetime.now(UTC), "resolved")

    def check_links(self, now_s: float) -> None:
        with self._store.reading() as transaction:
            signs = signs_of_life(transaction, self._sites)
        for site, book in self._links.items():
            least_s = float(SAMPLES_WAITED_FOR / self._config.sites[site].sample_rate)
            taken_s, refused_s, newest_s = signs[site]
            heard_s = max(taken_s, refused_s)
            service.watch_silence(book, heard_s, self._started_s, now_s, least_s)
            if heard_s > self._heard_s.get(site, self._started_s):
                self._heard_s[site] = heard_s
                allowed_s = max(self._config.alerts.stale_s, least_s)
                is_refused = refused_s - taken_s > allowed_s / 2
                service.watch_staleness(book, heard_s, newest_s, is_refused, allowed_s)
        self._record([(book, book.close_turn(now_s)) for book in self._links.values()])

    def check_disk(self, now_s: float) -> None:
        if self._store.path is not None:
            least_bytes = 1e9 * self._config.alerts.least_free_gigabytes
            service.watch_disk(
                self._disk, shutil.disk_usage(self._store.path).free, least_bytes, now_s
            )
            self._record([(self._disk, self._disk.close_turn(now_s))])

    def check_readings(self) -> bool:
        """Gives whether there are more to take. One that comes after a later one is passed over."""
        moved, more = [], False
        with self._store.reading() as transaction:
            for (site, limit), book in zip(self._limits, self._readings, strict=True):
                if new := readings_after(transaction, site, limit.reading, book.judged_to_s):
                    service.watch_limit(book, limit, new)
                    moved.append((book, book.close_turn(new[-1][0])))
                    more |= len(new) == READINGS_AT_ONCE
        self._record(moved, always=True)
        return more

    def _record(self, found: list[tuple[Book, list[Transition]]], always: bool = False) -> None:
        if changed := [(book, transitions) for book, transitions in found if transitions or always]:
            with self._store.writing() as transaction:
                self._write(transaction, changed)

    def _write(
        self, transaction: Transaction, changed: list[tuple[Book, list[Transition]]]
    ) -> None:
        for _, transitions in changed:
            alerts.record_transitions(transaction, self._config, transitions)
        key_values.remember(transaction, _KEPT, {_key(b): b.dumps().decode() for b, _ in changed})


def _key(book: Book) -> str:
    return f"{book.site or ''}/{book.watch}"


def after_batch(store: Store, config: Config) -> None:
    """`process` sends no notices, and a daemon that follows it tells only of what is still open."""
    vitals = Vitals(store, config, time.time())
    while config.alerts.enabled and vitals.check_readings():
        pass
    with store.writing() as transaction:
        found = notices.untold(transaction, config.name)
        past = [each for each in found if each["resolved_at"] and each["told"] == "nothing"]
        notices.mark_told(transaction, past)
