"""Connections to an SQLite file. Those for reading need no right to write, and change nothing."""

import os
import sqlite3
import time
from pathlib import Path
from typing import NamedTuple

from sqlalchemy import Connection, exc

BUSY_TIMEOUT_S = 5


class _FileState(NamedTuple):
    inode: int
    bytes: int
    written_ns: int


_Stamp = tuple[_FileState | None, _FileState | None]


class Unlocked(sqlite3.Connection):
    """It takes no locks, so what it has read holds only if the files have not changed since."""

    stamp: _Stamp


def is_writable(path: Path) -> bool:
    """The folder too, since the write-ahead log is made there."""
    path = path.resolve()
    return os.access(path.parent, os.W_OK) and (os.access(path, os.W_OK) or not path.exists())


def stamp(path: Path) -> _Stamp:
    """It differs once the database or its write-ahead log has been written."""

    def of(file: Path) -> _FileState | None:
        try:
            status = file.stat()
        except FileNotFoundError:
            return None
        return _FileState(status.st_ino, status.st_size, status.st_mtime_ns)

    return of(path), of(_beside(path, "wal"))


def connect_for_writing(path: Path) -> sqlite3.Connection:
    connection = _connect(path, "mode=rwc")
    connection.executescript(
        "PRAGMA synchronous = FULL; PRAGMA foreign_keys = ON; PRAGMA journal_size_limit = 67108864"
    )
    return connection


def connect_for_reading(path: Path) -> sqlite3.Connection:
    """A reader in WAL mode needs the log and its index, and makes them if they are absent."""
    before = stamp(path)
    log = before[1]
    if is_writable(path):
        # On closing, "rw" removes an empty log, but would fold a crashed writer's into the file.
        return _connect(path, "mode=ro" if log and log.bytes else "mode=rw")
    if log and _beside(path, "shm").exists():
        return _connect(path, "mode=ro")
    # No writer has it open. With an exclusive lock, SQLite keeps the log's index in memory.
    connection = _connect(path, "mode=ro&vfs=unix-none" if log else "immutable=1", Unlocked)
    assert isinstance(connection, Unlocked)
    connection.stamp = before
    connection.execute("PRAGMA locking_mode = EXCLUSIVE")
    return connection


def begin_writing(connection: Connection) -> None:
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


def _beside(path: Path, suffix: str) -> Path:
    return Path(f"{path.resolve()}-{suffix}")


def _connect(
    path: Path, query: str, factory: type[sqlite3.Connection] = sqlite3.Connection
) -> sqlite3.Connection:
    return sqlite3.connect(
        f"{path.as_uri()}?{query}",
        uri=True,
        timeout=BUSY_TIMEOUT_S,
        isolation_level=None,
        check_same_thread=False,
        factory=factory,
    )
