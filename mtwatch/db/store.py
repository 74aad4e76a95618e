"""Opening a database, and transactions whose failures name their cause."""

import logging
import shutil
import tempfile
import threading
import weakref
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import Any, Self, TypeAlias, cast

from sqlalchemy import URL, Connection, Engine, Table, create_engine, event, exc, make_url
from sqlalchemy.dialects.sqlite import Insert

from mtwatch.db import migrations, postgresql, sqlite
from mtwatch.model.errors import ConfigError, StorageError

Transaction: TypeAlias = Connection

log = logging.getLogger(__name__)


class Store:
    """Safe to share among threads."""

    def __init__(self, url: str, read_only: bool = False) -> None:
        """Connects only when first used; see `read`, `open` and `create`."""
        self.url, self._read_only = _parse(url), read_only
        self.path = Path(str(self.url.database)) if self.url.drivername == "sqlite" else None
        # Without this our own threads would take turns at SQLite's lock by sleeping.
        self._writer: AbstractContextManager[Any] = threading.Lock() if self.path else nullcontext()
        self._has_written = False
        self._upgraded_copy: Store | None = None
        self.engine = _engine(self.url, self.path, read_only)
        if read_only:  # so that no file is left beside the database
            weakref.finalize(self, self.engine.dispose)

    @classmethod
    def read(cls, url: str) -> Self:
        """For reading only. An SQLite file is never changed, even if an earlier release made it."""
        store = cls.as_it_is(url)
        if store.revision() != migrations.HEAD:
            if store.path:
                store._upgraded_copy = store._copy_and_upgrade()
            else:
                with cls(url) as writable:
                    writable.upgrade()
        return store

    @classmethod
    def as_it_is(cls, url: str) -> Self:
        """For reading only, and with the tables of whichever release made it."""
        store = cls(url, read_only=True)
        if store.path and not store.path.exists():
            raise ConfigError(f"{store}: no such database; `mtwatch run` or `process` makes one")
        if store.known_revision() is None:
            raise ConfigError(f"{store}: not an mtwatch database; check --db")
        return store

    @classmethod
    def open(cls, url: str) -> Self:
        """A database that exists, brought up to date if an earlier release made it."""
        with cls.as_it_is(url):
            return cls.create(url)

    @classmethod
    def create(cls, url: str) -> Self:
        """As `open`, but a database that is absent or empty is set up."""
        store = cls(url)
        if store.path and not store.path.parent.is_dir():
            raise ConfigError(f"{store}: its folder does not exist; make it, or check --db")
        if store.path and not sqlite.is_writable(store.path):
            raise ConfigError(
                f"{store}: it or its folder is read-only, and this command writes; "
                "work on a copy, or run it as the file's owner"
            )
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
        revision = self.known_revision()
        if self.path:
            with self.connected() as connection:
                connection.exec_driver_sql("PRAGMA journal_mode = WAL")  # the file keeps it
        if revision != to:
            with self.writing() as transaction:
                migrations.upgrade(transaction, to)
        return self

    def copy_sqlite_file(self, path: Path) -> None:
        """As it was at one moment, whole in one file."""
        with self.connected() as connection:
            connection.exec_driver_sql("VACUUM INTO ?", (str(path),))

    def _copy_and_upgrade(self) -> "Store":
        log.warning(
            "%s is of an earlier release, so an upgraded copy is read; "
            "`mtwatch run` or `process` upgrades the file itself",
            str(self),
        )
        folder = Path(tempfile.mkdtemp(prefix="mtwatch-"))
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        try:
            self.copy_sqlite_file(folder / "copy.db")
        except StorageError as error:
            raise StorageError(f"{error}, in copying it to {folder}; see to TMPDIR") from error
        with Store.create(str(folder / "copy.db")):
            return Store(str(folder / "copy.db"), read_only=True)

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

    def __reduce__(self) -> tuple[type[Self], tuple[str, bool]]:
        """Another process makes connections of its own."""
        url = (self._upgraded_copy or self).url
        return type(self), (url.render_as_string(hide_password=False), self._read_only)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self.path and self._has_written:
            # The last to close would do this, but that may be a reader, which changes nothing.
            with suppress(StorageError), self.connected() as connection:
                connection.exec_driver_sql("PRAGMA wal_checkpoint(PASSIVE)")
        self.engine.dispose()

    @contextmanager
    def connected(self) -> Iterator[Connection]:
        """For statements that SQLite allows only outside a transaction."""
        with self.explained(), self.engine.connect() as connection:
            raw = connection.connection.driver_connection
            try:
                yield connection
            finally:
                if self.path and isinstance(raw, sqlite.Unlocked):
                    connection.invalidate()  # the next may find a writer, and share its locks
                    if raw.stamp != sqlite.stamp(self.path):
                        raise StorageError(f"{self}: it changed while it was read; try again")

    @contextmanager
    def reading(self) -> Iterator[Transaction]:
        """Sees the database as it was at one moment, and holds no writer up."""
        with self.connected() as connection:
            connection.exec_driver_sql(
                "BEGIN" if self.path else "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ"
            )
            # A daemon may upgrade the file while `serve` runs, and the copy is then stale.
            if self._upgraded_copy is None or migrations.current(connection) == migrations.HEAD:
                yield connection
                return
        with self._upgraded_copy.reading() as connection:
            yield connection

    @contextmanager
    def writing(self) -> Iterator[Transaction]:
        """On disk when the block ends, whole or not at all."""
        if self._read_only:
            raise StorageError(f"{self}: it was opened for reading only")
        with self._writer, self.explained(), self.engine.begin() as connection:
            (sqlite if self.path else postgresql).begin_writing(connection)
            yield connection
            self._has_written = True

    @contextmanager
    def explained(self) -> Iterator[None]:
        try:
            yield
        except exc.DBAPIError as error:
            cause = " ".join(str(error.orig).split())[:300]
            raise StorageError(f"{self}: {cause}") from error
        except exc.TimeoutError as error:
            raise StorageError(f"{self}: all connections are busy") from error


def _engine(url: URL, path: Path | None, read_only: bool) -> Engine:
    create = partial(create_engine, url, max_overflow=20, hide_parameters=True)
    if path:
        connect = sqlite.connect_for_reading if read_only else sqlite.connect_for_writing
        return create(creator=partial(connect, path))
    engine = create(connect_args=postgresql.CONNECT_OPTIONS)
    event.listen(engine, "connect", postgresql.set_up)
    return engine


def upsert(transaction: Transaction, table: Table) -> Insert:
    """An INSERT that takes ON CONFLICT, which both dialects write alike."""
    if transaction.dialect.name == "sqlite":
        return Insert(table)
    from sqlalchemy.dialects.postgresql import insert  # slow to import

    return cast(Insert, insert(table))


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
