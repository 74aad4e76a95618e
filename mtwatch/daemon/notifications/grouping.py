"""Turns what has happened to alerts into notices in the outbox, each thing once."""

from collections.abc import Collection
from datetime import datetime, timedelta

from mtwatch.config import Config
from mtwatch.daemon.notifications import compose
from mtwatch.db import alerts, key_values, notices
from mtwatch.db.store import Store, Transaction

_LAST_DIGEST = "digest/"


class Grouping:
    def __init__(self, store: Store, config: Config, receivers: Collection[str]) -> None:
        self._store, self._config, self._receivers = store, config, receivers
        self._page = compose.page_url(config)
        self._news_since: datetime | None = None
        self._digested: str | None = None

    def step(self, now: datetime, at_once: bool = False) -> bool:
        """Gives whether it has posted a notice. News waits for `group_s`, to go out with more."""
        with self._store.reading() as transaction:
            has_news = any(self._sort_out(transaction, now))
        self._news_since = (self._news_since or now) if has_news else None
        posted = False
        waited_s = (now - (self._news_since or now)).total_seconds()
        if has_news and (at_once or waited_s >= self._config.notices.group_s):
            with self._store.writing() as transaction:
                posted = self._tell(transaction, now)
            self._news_since = None
        return self._digest(now) or posted

    def _sort_out(
        self, transaction: Transaction, now: datetime
    ) -> tuple[list[dict[str, object]], list[dict[str, object]]]:
        """What is to be told, and what never needs to be.

        An open alert waits out its silence. One that was told is always told to be over.
        """
        found = notices.untold(transaction, self._config.name)
        silences = notices.list_silences(transaction, now) if found else []
        news, moot = [], []
        for alert in found:
            is_silenced = notices.is_silenced(alert, silences)
            if alert["told"] == "firing" or not (is_silenced or alert["state"] == alerts.WITHDRAWN):
                news.append(alert)
            elif alert["resolved_at"] is not None:
                moot.append(alert)
        return news, moot

    def _tell(self, transaction: Transaction, now: datetime) -> bool:
        news, moot = self._sort_out(transaction, now)
        notices.mark_told(transaction, news + moot)
        if news:
            self._post(
                transaction, compose.of_alerts(self._config.name, news, now, self._page), now
            )
        return bool(news)

    def _digest(self, now: datetime) -> bool:
        """One that fell due while the daemon was down goes out when it is back."""
        name, hour = self._config.name, self._config.notices.digest_hour
        day = None if hour is None else (now - timedelta(hours=hour)).date().isoformat()
        if day is None or day == self._digested:
            return False
        with self._store.writing() as transaction:
            last = key_values.recall(transaction, _LAST_DIGEST).get(name)
            is_due = last is not None and last < day
            if is_due:
                sites = self._config.owned_sites()
                still_open = alerts.list_alerts(transaction, sites, open_only=True)
                fired = alerts.count_fired(transaction, name, now - timedelta(days=1))
                notice = compose.digest(name, sites, still_open, fired, now, self._page)
                self._post(transaction, notice, now)
            key_values.remember(transaction, _LAST_DIGEST, {name: max(day, last or day)})
        self._digested = day
        return is_due

    def _post(self, transaction: Transaction, notice: compose.Notice, now: datetime) -> None:
        notices.post(transaction, self._config.name, self._receivers, notice, now)
