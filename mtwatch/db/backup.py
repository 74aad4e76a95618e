"""A backup is an SQLite database, whichever kind it was taken from."""

import os
from collections.abc import Callable
from pathlib import Path

from sqlalchemy import Table, func, insert, inspect, select, text, update
from sqlalchemy import table as table_named

from mtwatch.db import schema
from mtwatch.db.store import Store, Transaction
from mtwatch.model.errors import ConfigError

_ROWS_AT_ONCE = 500

Progress = Callable[[float], None]


def back_up(url: str, path: Path, progress: Progress = lambda share: None) -> None:
    """The database as it was at one moment. `path` appears only once it is whole and on disk.

    An SQLite file keeps the tables of its release, which can therefore still open the backup.
    """
    if path.exists():
        raise ConfigError(f"{path} exists, and a backup overwrites nothing; give another name")
    if not path.absolute().parent.is_dir():
        raise ConfigError(f"{path}: its folder does not exist; make it")
    unfinished = path.absolute().with_name(f"{path.name}.{os.getpid()}.part")
    try:
        if Store(url).path:
            with Store.as_it_is(url) as store:
                store.copy_sqlite_file(unfinished)
        else:
            with Store.read(url) as store, Store.create(str(unfinished)) as target:
                _copy(store, target, progress)
            # Other programs can read a file in WAL mode only where they may write.
            with Store(str(unfinished)) as target, target.connected() as connection:
                connection.exec_driver_sql("PRAGMA journal_mode = DELETE")
        _sync(unfinished)
        unfinished.rename(path)
        _sync(unfinished.parent)
    finally:
        unfinished.unlink(missing_ok=True)


def restore(path: Path, url: str, progress: Progress = lambda share: None) -> None:
    """Into an empty database, whole or not at all. The backup is only read."""
    with Store.read(str(path)) as backup:
        _check_empty(url)
        with Store.create(url) as target:
            _copy(backup, target, progress)


def _check_empty(url: str) -> None:
    """Before it is upgraded, since one that is not empty must stay as it is."""
    with Store(url, read_only=True) as target:
        if target.path and not target.path.exists():
            return
        with target.reading() as transaction:
            names = schema.all_tables().tables.keys() & inspect(transaction).get_table_names()
            firsts = (select(1).select_from(table_named(name)).limit(1) for name in names)
            if any(transaction.scalar(first) for first in firsts):
                raise ConfigError(f"{target} is not empty; restore into a new database, with --db")


def _copy(source: Store, target: Store, progress: Progress) -> None:
    tables = schema.all_tables().sorted_tables
    with source.reading() as reading, target.writing() as writing:
        total = sum(reading.scalar(select(func.count()).select_from(t)) or 0 for t in tables)
        done = 0
        for table in tables:
            rows = reading.execute(select(table).execution_options(yield_per=_ROWS_AT_ONCE))
            for some in rows.mappings().partitions():
                writing.execute(insert(table), [dict(row) for row in some])
                done += len(some)
                progress(done / total)
            _count_on(writing, table)
        # Retention may have removed the newest chunks, whose ids will now be used again.
        newest = select(func.coalesce(func.max(schema.chunks.c.id), 0)).scalar_subquery()
        beyond = update(schema.sites).where(schema.sites.c.seen_chunk > newest)
        writing.execute(beyond.values(seen_chunk=newest))


def _count_on(transaction: Transaction, table: Table) -> None:
    """PostgreSQL's counters do not see the ids that are copied."""
    column = table.autoincrement_column
    if column is not None and transaction.dialect.name == "postgresql":
        last = transaction.scalar(select(func.max(column)))
        statement = text("SELECT setval(pg_get_serial_sequence(:table, :column), :last)")
        if last:
            transaction.execute(
                statement, {"table": table.name, "column": column.name, "last": last}
            )


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
