"""Ownership of sites, by locks that end when their process does."""

import fcntl
import threading
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from enum import IntEnum
from pathlib import Path
from typing import Self

from sqlalchemy import Connection, exc, select

from mtwatch.db import postgresql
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
        self._turn = threading.RLock()
        self._locks: _FileLocks | _SessionLocks | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.release()

    def hold(self, names: Collection[str]) -> None:
        """Own exactly these sites. If one is another's, OwnedError, and nothing changes.

        Call it again from time to time: a restart of PostgreSQL ends all locks.
        """
        with self._turn:
            with self._locking() as locks:
                locks.check()
            new = register_sites(self._store, [name for name in names if name not in self._held])
            kept = {name: self._held[name] for name in names if name in self._held}
            with self._locking() as locks:
                for name, site_id in new.items():
                    if not locks.take(site_id):
                        locks.keep_only(self._held.values())
                        raise OwnedError(self._refusal(name))
                self._held = kept | new
                locks.keep_only(self._held.values())

    def release(self) -> None:
        with self._turn:
            if self._locks is not None:
                self._locks.close()
            self._held, self._locks = {}, None

    @contextmanager
    def _locking(self) -> Iterator["_FileLocks | _SessionLocks"]:
        """After a failure it is not known which locks stand, so all are given up."""
        try:
            with self._store.explained():
                self._locks = self._locks or self._open()
                yield self._locks
        except StorageError:
            self.release()
            raise

    def _open(self) -> "_FileLocks | _SessionLocks":
        if self._store.path:
            return _FileLocks(self._store.path.resolve(), self._purpose)
        connection = self._store.engine.connect()
        kind = _TransactionLocks if postgresql.is_pooled(connection) else _SessionLocks
        return kind(connection, self._purpose)

    def _refusal(self, name: str) -> str:
        if self._purpose is Purpose.REPROCESS:
            return f"{self._store}: site {name} is being reprocessed already; wait for that to end"
        return (
            f"{self._store}: site {name} is owned by another mtwatch; stop that one, "
            "or send it the samples with `mtwatch publish`"
        )


class _FileLocks:
    def __init__(self, database: Path, purpose: Purpose) -> None:
        self._file = database.with_name(f"{database.name}-{purpose.name.lower()}").open("ab")
        self._taken: set[int] = set()

    def check(self) -> None:
        """They last as long as the process."""

    def take(self, site_id: int) -> bool:
        try:
            fcntl.lockf(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, site_id)
        except (BlockingIOError, PermissionError):
            return False
        self._taken.add(site_id)
        return True

    def keep_only(self, site_ids: Collection[int]) -> None:
        for site_id in self._taken.difference(site_ids):
            fcntl.lockf(self._file, fcntl.LOCK_UN, 1, site_id)
        self._taken = set(site_ids)

    def close(self) -> None:
        self._file.close()


class _SessionLocks:
    """Held by the session of a direct connection."""

    _TAKE, _RELEASE = "pg_try_advisory_lock", "SELECT pg_advisory_unlock_all()"

    def __init__(self, connection: Connection, purpose: Purpose) -> None:
        self._connection = connection.execution_options(isolation_level="AUTOCOMMIT")
        self._purpose = purpose
        self._taken: set[int] = set()

    def check(self) -> None:
        self._connection.exec_driver_sql("SELECT true")

    def take(self, site_id: int) -> bool:
        if is_taken := self._connection.exec_driver_sql(self._call(self._TAKE, [site_id])).scalar():
            self._taken.add(site_id)
        return bool(is_taken)

    def keep_only(self, site_ids: Collection[int]) -> None:
        if unwanted := self._taken.difference(site_ids):
            self._taken = set(site_ids)
            self._give_up(unwanted)

    def close(self) -> None:
        # The server would free the locks only a moment after the connection has closed.
        with suppress(exc.SQLAlchemyError):
            self._connection.exec_driver_sql(self._RELEASE)
        self._connection.invalidate()  # back in our own pool it would keep its locks
        self._connection.close()

    def _give_up(self, site_ids: Collection[int]) -> None:
        self._connection.exec_driver_sql(self._call("pg_advisory_unlock", site_ids))

    def _call(self, function: str, site_ids: Collection[int]) -> str:
        """With no parameters, whose portal would keep a snapshot, and so hold VACUUM back."""
        ids = ",".join(f"{site_id:d}" for site_id in site_ids)
        return f"SELECT {function}({self._purpose:d}, id) FROM unnest(ARRAY[{ids}]::int[]) id;"


class _TransactionLocks(_SessionLocks):
    """Held by a transaction that stays open, since a pooler's sessions outlive their clients."""

    _TAKE, _RELEASE = "pg_try_advisory_xact_lock", "ROLLBACK"
    _NO_TIMEOUT = "SET LOCAL idle_in_transaction_session_timeout = 0;"

    def __init__(self, connection: Connection, purpose: Purpose) -> None:
        super().__init__(connection, purpose)
        self._connection.exec_driver_sql(f"BEGIN ISOLATION LEVEL READ COMMITTED;{self._NO_TIMEOUT}")

    def _give_up(self, site_ids: Collection[int]) -> None:
        """Such locks end only all together, so the session holds the others meanwhile."""
        self._connection.exec_driver_sql(
            self._call("pg_advisory_lock", self._taken)
            + f"ROLLBACK AND CHAIN;{self._NO_TIMEOUT}"
            + self._call("pg_advisory_xact_lock", self._taken)
            + self._call("pg_advisory_unlock", self._taken)
        )
