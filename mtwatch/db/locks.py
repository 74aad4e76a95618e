"""Ownership of sites, by locks that end when their process does."""

import fcntl
import threading
from collections.abc import Collection
from enum import IntEnum
from typing import IO, Self

from sqlalchemy import Connection, select, text

from mtwatch.db.schema import sites
from mtwatch.db.store import Store, upsert
from mtwatch.model.errors import OwnedError, StorageError


class Purpose(IntEnum):
    RUN = 0x6D7401
    REPROCESS = 0x6D7402


def register_sites(store: Store, names: Collection[str]) -> dict[str, int]:
    """Gives their ids, in ascending order."""
    if not names:
        return {}
    query = select(sites.c.name, sites.c.id).where(sites.c.name.in_(names)).order_by(sites.c.id)
    with store.reading() as transaction:
        known = {row.name: row.id for row in transaction.execute(query)}
    if rows := [{"name": name} for name in sorted(names) if name not in known]:
        with store.writing() as transaction:
            transaction.execute(upsert(transaction, sites).on_conflict_do_nothing(), rows)
            return {row.name: row.id for row in transaction.execute(query)}
    return known


class Ownership:
    """PostgreSQL's advisory locks, or locks on bytes of a file beside an SQLite database."""

    def __init__(self, store: Store, purpose: Purpose = Purpose.RUN) -> None:
        self._store, self._purpose = store, purpose
        self._held: dict[str, int] = {}
        self._mutex = threading.RLock()
        self._file: IO[bytes] | None = None
        self._connection: Connection | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.release()

    def hold(self, names: Collection[str]) -> None:
        """Own exactly these sites. If one is another's, OwnedError, and nothing changes.

        Call it again from time to time: a restart of PostgreSQL ends all locks.
        """
        with self._mutex:
            try:
                self._check_connection()
                self._take([name for name in names if name not in self._held])
                for name in self._held.keys() - set(names):
                    self._unlock(self._held.pop(name))
            except StorageError:
                if self._connection is not None and self._connection.invalidated:
                    self.release()
                raise

    def release(self) -> None:
        with self._mutex:
            if self._file is not None:
                self._file.close()
            if self._connection is not None:
                self._connection.invalidate()  # back in the pool it would keep its locks
                self._connection.close()
            self._held, self._file, self._connection = {}, None, None

    def _take(self, names: Collection[str]) -> None:
        taken: dict[str, int] = {}
        for name, site_id in register_sites(self._store, names).items():
            if not self._lock(site_id):
                for earlier in taken.values():
                    self._unlock(earlier)
                raise OwnedError(self._refusal(name))
            taken[name] = site_id
        self._held |= taken

    def _refusal(self, name: str) -> str:
        if self._purpose is Purpose.REPROCESS:
            return f"{self._store}: site {name} is being reprocessed already; wait for that to end"
        return (
            f"{self._store}: site {name} is owned by another mtwatch; stop that one, "
            "or send it the samples with `mtwatch publish`"
        )

    def _check_connection(self) -> None:
        if self._connection is not None:
            self._ask("SELECT true", 0)

    def _ask(self, statement: str, site_id: int) -> bool:
        with self._store.explained():
            if self._connection is None:
                connection = self._store.engine.connect()
                self._connection = connection.execution_options(isolation_level="AUTOCOMMIT")
            keys = {"purpose": int(self._purpose), "site": site_id}
            return bool(self._connection.scalar(text(statement), keys))

    def _lock(self, site_id: int) -> bool:
        if self._store.path is None:
            return self._ask("SELECT pg_try_advisory_lock(:purpose, :site)", site_id)
        if self._file is None:
            path = self._store.path.resolve()
            self._file = path.with_name(f"{path.name}-{self._purpose.name.lower()}").open("ab")
        try:
            fcntl.lockf(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, site_id)
        except (BlockingIOError, PermissionError):
            return False
        return True

    def _unlock(self, site_id: int) -> None:
        if self._file is None:
            self._ask("SELECT pg_advisory_unlock(:purpose, :site)", site_id)
        else:
            fcntl.lockf(self._file, fcntl.LOCK_UN, 1, site_id)
