"""Opening a database, and transactions whose failures name their cause."""

import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any, Self, TypeAlias, cast

from sqlalchemy import URL, Connection, Table, create_engine, event, exc, make_url
from sqlalchemy.dialects import sqlite

from mtwatch.db import migrations
from mtwatch.model.errors import ConfigError, StorageError

Transaction: TypeAlias = Connection

BUSY_TIMEOUT_S = 5
# Either end of a PostgreSQL connection finds within 20 s that the other's machine has died.
_POSTGRESQL = {
    "connect_timeout": 10,
    "keepalives_idle": 10,
    "keepalives_interval": 3,
    "keepalives_count": 3,
    "tcp_user_timeout": 20_000,
}
_POSTGRESQL_SESSION = (
    "SET tcp_keepalives_idle = 10; SET tcp_keepalives_interval = 3; SET tcp_keepalives_count = 3; "
    "SET tcp_user_timeout = 20000; SET synchronous_commit = on; SET timezone = 'UTC'"
)


class Store:
    """Safe to share among threads."""

    def __init__(self, url: str) -> None:
        """Connects only when first used; see `open` and `create`."""
        self.url = _parse(url)
        self.path = Path(str(self.url.database)) if self.url.drivername == "sqlite" else None
        # Without this our own threads would take turns at SQLite's lock by sleeping.
        self._writer: AbstractContextManager[Any] = threading.Lock() if self.path else nullcontext()
        options = {"timeout": BUSY_TIMEOUT_S, "isolation_level": None} if self.path else _POSTGRESQL
        self.engine = create_engine(
            self.url, connect_args=options, max_overflow=20, hide_parameters=True
        )
        event.listen(self.engine, "connect", _set_up_sqlite if self.path else _set_up_postgresql)

    @classmethod
    def open(cls, url: str) -> Self:
        """A database that exists, brought up to date if an earlier release made it."""
        store = cls(url)
        if store.path and not store.path.exists():
            raise ConfigError(f"{store}: no such database; `mtwatch run` or `process` makes one")
        if store.revision() is None:
            raise ConfigError(f"{store}: not an mtwatch database; check --db")
        return store.upgrade()

    @classmethod
    def create(cls, url: str) -> Self:
        """As `open`, but a database that is absent or empty is set up."""
        store = cls(url)
        if store.path and not store.path.parent.is_dir():
            raise ConfigError(f"{store}: its folder does not exist; make it, or check --db")
        return store.upgrade()

    def revision(self) -> str | None:
        with self.reading() as transaction:
            return migrations.current(transaction)

    def known_revision(self) -> str | None:
        revision = self.revision()
        if revision is not None and revision not in migrations.REVISIONS:
            raise ConfigError(
                f"{self}: made by a later mtwatch or another program; upgrade mtwatch"
            )
        return revision

    def upgrade(self, to: str = migrations.HEAD) -> Self:
        if self.known_revision() != to:
            with self.writing() as transaction:
                migrations.upgrade(transaction, to)
        return self

    def check_writable(self) -> None:
        with self.writing() as transaction:
            transaction.exec_driver_sql("CREATE TABLE mtwatch_check (id INTEGER)")
            transaction.rollback()

    def __str__(self) -> str:
        """For messages, with no password."""
        if self.path:
            return str(self.path)
        host = self.url.host or self.url.query.get("host", "")
        port = f":{self.url.port}" if self.url.port else ""
        return f"postgresql://{host}{port}/{self.url.database or ''}"

    def __reduce__(self) -> tuple[type[Self], tuple[str]]:
        """Another process makes connections of its own."""
        return type(self), (self.url.render_as_string(hide_password=False),)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.engine.dispose()

    @contextmanager
    def reading(self) -> Iterator[Transaction]:
        """Sees the database as it was at one moment, and holds no writer up."""
        with self.explained(), self.engine.connect() as connection:
            connection.exec_driver_sql(
                "BEGIN" if self.path else "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ"
            )
            yield connection

    @contextmanager
    def writing(self) -> Iterator[Transaction]:
        """On disk when the block ends, whole or not at all."""
        with self._writer, self.explained(), self.engine.begin() as connection:
            if self.path:
                _begin_writing(connection)
            yield connection

    @contextmanager
    def explained(self) -> Iterator[None]:
        try:
            yield
        except exc.DBAPIError as error:
            cause = " ".join(str(error.orig).split())[:300]
            raise StorageError(f"{self}: {cause}") from error
        except exc.TimeoutError as error:
            raise StorageError(f"{self}: all connections are busy") from error


def _begin_writing(connection: Connection) -> None:
    """SQLite's own wait looks ever more seldom, and so misses the gaps between another's turns."""
    raw, give_up_s = connection.connection, time.monotonic() + BUSY_TIMEOUT_S
    raw.execute("PRAGMA busy_timeout = 1")
    try:
        while True:
            try:
                connection.exec_driver_sql("BEGIN IMMEDIATE")
                return
            except exc.OperationalError as error:
                if "locked" not in str(error.orig) or time.monotonic() > give_up_s:
                    raise
    finally:
        raw.execute(f"PRAGMA busy_timeout = {BUSY_TIMEOUT_S * 1000}")


def upsert(transaction: Transaction, table: Table) -> sqlite.Insert:
    """An INSERT that takes ON CONFLICT, which both dialects write alike."""
    if transaction.dialect.name == "sqlite":
        return sqlite.insert(table)
    from sqlalchemy.dialects import postgresql  # slow to import

    return cast(sqlite.Insert, postgresql.insert(table))


def _parse(text: str) -> URL:
    try:
        url = make_url(text) if "://" in text else URL.create("sqlite", database=text)
    except (exc.ArgumentError, ValueError):
        url = URL.create("unknown")
    kind = url.get_backend_name()
    if kind in ("postgresql", "postgres"):
        return url.set(drivername="postgresql+psycopg")
    if kind == "sqlite" and url.database not in (None, "", ":memory:"):
        return url.set(drivername="sqlite", database=str(Path(str(url.database)).absolute()))
    raise ConfigError(
        "the database's URL is not understood; write sqlite:///FILE or postgresql://USER@HOST/NAME"
    )


def _set_up_sqlite(connection: Any, _: object) -> None:
    connection.executescript(
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA foreign_keys = ON;"
        "PRAGMA journal_size_limit = 67108864"
    )


def _set_up_postgresql(connection: Any, _: object) -> None:
    connection.execute(_POSTGRESQL_SESSION)
    connection.commit()
