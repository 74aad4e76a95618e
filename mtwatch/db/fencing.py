"""Changing the record under a running engine, which must then write nothing that it still holds."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from sqlalchemy import text

from mtwatch.db import key_values
from mtwatch.db.append import lock_archive
from mtwatch.db.store import Store, Transaction
from mtwatch.model.errors import StorageError

_FENCE_LOCK = 0x6D7477_02


class OutdatedError(StorageError):
    """The engine must start again from the database."""


def outdate_engines(transaction: Transaction) -> None:
    """Waits for their writes to end, and fails all later ones. Call it first in a transaction."""
    _lock(transaction, "pg_advisory_xact_lock")
    lock_archive(transaction)
    key_values.note_reprocessing(transaction)


def _lock(transaction: Transaction, function: str) -> None:
    if transaction.dialect.name == "postgresql":  # SQLite has one writer at a time
        transaction.execute(text(f"SELECT {function}(:key)"), {"key": _FENCE_LOCK})


class FencedStore(Store):
    """An engine's way to `store`. It can write until `outdate_engines` is next called."""

    def __init__(self, store: Store, token: str | None) -> None:
        self.__dict__.update(store.__dict__)
        self._store, self._token = store, token

    def __reduce__(self) -> tuple[Any, Any]:
        return type(self), (self._store, self._token)

    def is_outdated(self) -> bool:
        with self.reading() as transaction:
            return key_values.last_reprocessing(transaction) != self._token

    @contextmanager
    def writing(self) -> Iterator[Transaction]:
        with self._store.writing() as transaction:
            _lock(transaction, "pg_advisory_xact_lock_shared")
            if key_values.last_reprocessing(transaction) != self._token:
                raise OutdatedError(
                    f"{self}: `mtwatch mask`, `delete` or `reprocess` changed it meanwhile; "
                    "run this command again"
                )
            yield transaction


def fenced(store: Store) -> FencedStore:
    with store.reading() as transaction:
        return FencedStore(store, key_values.last_reprocessing(transaction))


class JoinedStore(Store):
    """All that is done through it is part of one open transaction."""

    def __init__(self, store: Store, transaction: Transaction) -> None:
        self.__dict__.update(store.__dict__)
        self._transaction = transaction

    @contextmanager
    def reading(self) -> Iterator[Transaction]:
        yield self._transaction

    writing = reading
