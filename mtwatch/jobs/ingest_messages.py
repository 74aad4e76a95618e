"""From messages to the archive or the quarantine. Each ends in one of the two."""

import logging
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime

from mtwatch.config import Config
from mtwatch.db import key_values, quarantine
from mtwatch.db.append import Appender
from mtwatch.db.archive import holdings
from mtwatch.db.quarantine import Message, Refusal
from mtwatch.db.store import Store, Transaction
from mtwatch.db.warnings import Kind, warn
from mtwatch.formats.payloads import AwaitingHeader, Decoded, Decoder
from mtwatch.model.errors import InputError, quoted
from mtwatch.model.plausible_dates import check_follows, check_possible
from mtwatch.model.samples import Packet

_HEADERS = "header/"
_RETRIED_AT_ONCE = 200

log = logging.getLogger(__name__)


@dataclass
class Batch:
    decoded: list[tuple[Message, Decoded]] = field(default_factory=list)
    refused: list[Refusal] = field(default_factory=list)
    headers: dict[str, str] = field(default_factory=dict)
    # What its commit came to, by site: where the samples of the first and the last message that
    # were taken end, and how many messages were refused, with the last reason.
    first_stored_to_s: dict[str, float] = field(default_factory=dict)
    stored_to_s: dict[str, float] = field(default_factory=dict)
    refused_by_site: dict[str, tuple[int, str]] = field(default_factory=dict)

    def note_stored(self, packets: Iterable[Packet]) -> None:
        for packet in packets:
            self.stored_to_s[packet.site] = end_s = packet.stop / float(packet.rate_hz)
            self.first_stored_to_s.setdefault(packet.site, end_s)

    def note_refused(self, refusals: Sequence[Refusal]) -> None:
        counts = Counter(refusal.site for refusal in refusals)
        self.refused_by_site = {r.site: (counts[r.site], r.reason) for r in refusals if r.site}


class Intake:
    def __init__(self, store: Store, config: Config) -> None:
        self._store, self._config = store, config
        with store.reading() as transaction:
            self.decoder = Decoder(config, key_values.recall(transaction, _HEADERS))
            held = holdings(transaction).values()
        self._newest_s = max((float(holding.end_s) for holding in held), default=None)

    def decode(self, messages: Sequence[Message]) -> Batch:
        batch = Batch()
        for message in messages:
            try:
                decoded = self.decoder.decode(message.topic, message.payload)
            except Exception as error:
                batch.refused.append(self._refusal(message, error))
            else:
                batch.decoded.append((message, decoded))
                batch.headers |= decoded.remember
        return batch

    def commit(self, batch: Batch) -> int:
        """Once this returns, the messages may be acknowledged. Gives how many were refused.

        After a StorageError, call it again with the same batch.
        """
        with self._store.writing() as transaction:
            refused = self._write(transaction, batch)
            if batch.headers:
                waiting = quarantine.ids_awaiting(transaction, batch.headers)
                for first in range(0, len(waiting), _RETRIED_AT_ONCE):
                    some = quarantine.messages(transaction, waiting[first:][:_RETRIED_AT_ONCE])
                    self._write(transaction, self.decode(some))
        return refused

    def retry(self, ids: Collection[int] | None = None) -> tuple[int, int]:
        """Try quarantined messages again, all by default. Gives how many passed, and failed."""
        with self._store.reading() as transaction:
            ids = sorted(quarantine.ids_awaiting(transaction) if ids is None else ids)
        tried = failed = 0
        for first in range(0, len(ids), _RETRIED_AT_ONCE):
            with self._store.reading() as transaction:
                some = quarantine.messages(transaction, ids[first:][:_RETRIED_AT_ONCE])
            tried, failed = tried + len(some), failed + self.commit(self.decode(some))
        return tried - failed, failed

    def _write(self, transaction: Transaction, batch: Batch) -> int:
        now = datetime.now(UTC)
        sites = {packet.site for _, decoded in batch.decoded for packet in decoded.packets}
        appender = Appender(transaction, sites, now)
        refused, conflicting, passed = list(batch.refused), [], []
        for message, decoded in batch.decoded:
            try:
                self._check_dates(decoded, now.timestamp())
            except InputError as error:
                refused.append(self._refusal(message, error))
                continue
            appender.add_readings(decoded.readings)
            found = [(p.site, conflict) for p in decoded.packets if (conflict := appender.add(p))]
            if found:
                conflicting.append(Refusal(message, found[0][0], str(found[0][1])))
                continue
            batch.note_stored(decoded.packets)
            if message.quarantine_id is not None:
                passed.append(message.quarantine_id)
        appender.write()
        key_values.remember(transaction, _HEADERS, batch.headers)
        if passed:
            quarantine.remove(transaction, passed)
        quarantine.put(transaction, refused + conflicting, now)
        batch.note_refused(refused + conflicting)
        _report(transaction, "quarantined", refused)
        _report(transaction, "conflict", conflicting)
        return len(refused) + len(conflicting)

    def _check_dates(self, decoded: Decoded, now_s: float) -> None:
        """In floats, which are exact enough for this and much faster than fractions."""
        newest_s = self._newest_s
        for reading in decoded.readings:
            check_possible(reading.time_s, reading.time_s, now_s)
        for packet in decoded.packets:
            rate_hz = float(packet.rate_hz)
            start_s, end_s = packet.first / rate_hz, (packet.stop - 1) / rate_hz
            check_possible(start_s, end_s, now_s)
            if newest_s is not None:
                check_follows(start_s, newest_s, now_s, self._config.longest_backlog_days)
            newest_s = max(end_s, newest_s or end_s)
        self._newest_s = newest_s

    def _refusal(self, message: Message, error: Exception) -> Refusal:
        reason = str(error)
        if not isinstance(error, InputError):  # it would otherwise come back for ever
            log.error("a message could not be decoded", exc_info=error)
            reason = f"a fault in mtwatch: {error!r:.200}"
        awaits = error.key if isinstance(error, AwaitingHeader) else None
        return Refusal(message, self.decoder.site_of(message.topic), reason, awaits)


def _report(transaction: Transaction, kind: Kind, refusals: list[Refusal]) -> None:
    news = [r for r in refusals if r.message.quarantine_id is None and r.awaits is None]
    latest = {refusal.site: refusal for refusal in news}
    for site, times in Counter(refusal.site for refusal in news).items():
        refusal = latest[site]
        text = quarantine.storable(f"{quoted(refusal.message.topic, 80)}: {refusal.reason}", 1000)
        warn(transaction, kind, text, site, times)
