"""Reading an SQLite file neither needs to write nor changes anything, whatever its release."""

import gc
import json
import shutil
import sqlite3
import subprocess
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import pytest
from sqlalchemy import func, select

from mtwatch.db import schema, sqlite
from mtwatch.db.store import Store
from mtwatch.model.errors import ConfigError, StorageError
from tests.released import databases
from tests.support.product import ask, run

KINDS = ["backup", "working", "crashed", "log without index", "earlier release"]
RELEASE = databases.RELEASES[0]
# Root ignores a file's mode, but not a read-only mount. This one is private to the command.
MOUNT_READ_ONLY = [
    *("unshare", "--map-root-user", "--mount", "sh", "-c"),
    *('mount --bind -o ro "$1" "$1" && shift && exec "$@"', "sh"),
]
RUN_EACH = """
import json, sys
from tests.released.driving import Version
print(json.dumps([Version().attempt(*words) for words in json.loads(sys.argv[1])]))
"""


def make(kind, folder):
    """Each has site C, which in a crashed database is only in the write-ahead log."""
    folder.mkdir(parents=True)
    path = folder / "it's 100% #1?.db"
    with tempfile.TemporaryDirectory() as scratch:
        made = databases.unpack_sqlite(RELEASE, "sqlite", Path(scratch))
        if kind != "earlier release":
            Store.open(str(made)).__exit__()
        with closing(sqlite3.connect(made, isolation_level=None)) as connection:
            connection.execute("INSERT INTO sites (name) VALUES ('C')")
            if kind == "earlier release":
                connection.executescript(
                    "DROP TABLE alerts; DROP TABLE silences; DROP TABLE outbox;"
                    "UPDATE alembic_version SET version_num = '0002'"
                )
            left = {"crashed": ("", "-wal", "-shm"), "log without index": ("", "-wal")}
            for suffix in left.get(kind, ()):
                shutil.copy(f"{made}{suffix}", f"{path}{suffix}")
        if kind == "backup":
            run("backup", path, "--db", made)
        elif kind not in left:
            shutil.copy(made, path)
    return path


def contents(folder):
    """Without the log's index, which holds no data and which SQLite rebuilds at will."""
    files = (file for file in folder.iterdir() if not file.name.endswith("-shm"))
    return {file.name: (file.read_bytes(), file.stat().st_mtime_ns) for file in files}


def reading_commands(path, out):
    out.mkdir(parents=True)
    at = "--db", path
    return [
        ("show", "--json", *at),
        ("status", "--json", *at),
        *((name, *at) for name in ("flags", "alerts", "quarantine")),
        ("export", "A", "--series", "raw", "--out", out, *at),
        ("backup", out / "backup.db", *at),
        ("restore", path, "--db", out / "restored.db"),
    ]


@pytest.mark.parametrize("kind", KINDS)
def test_reading_and_restoring_leave_the_file_as_it_was(kind, tmp_path):
    path = make(kind, tmp_path / "data")
    before = contents(path.parent)
    for words in reading_commands(path, tmp_path / "out"):
        run(*words)
    with pytest.raises(ConfigError, match="not empty"):
        run("restore", path, "--db", path)
    assert list(ask("show", "--db", tmp_path / "out" / "restored.db")["sites"]) == ["A", "B", "C"]
    gc.collect()  # in place of the end of each command's process
    assert contents(path.parent) == before


def test_every_kind_is_read_on_a_read_only_disk(tmp_path):
    disk = tmp_path / "disk"
    paths = [make(kind, disk / kind) for kind in KINDS]
    if not shutil.which("unshare") or subprocess.call([*MOUNT_READ_ONLY, disk, "true"]):
        pytest.skip("this user cannot have a private read-only mount")
    commands = [
        words for path in paths for words in reading_commands(path, tmp_path / path.parent.name)
    ]
    commands += [("modes", "--db", paths[-1]), ("invert", "--db", paths[-1])]
    commands += [("alerts", "--silence", "1h", "--db", paths[0])]
    program = sys.executable, "-c", RUN_EACH, json.dumps(commands, default=str)
    said = subprocess.check_output([*MOUNT_READ_ONLY, disk, *program], cwd=RELEASE.parents[2])
    *outcomes, (code, _, refusal) = json.loads(said)
    assert code == 1 and "read-only, and this command writes" in refusal
    stored = databases.recorded_answers(RELEASE, "sqlite")["answers"]["show"]
    for words, (code, output, errors) in zip(commands, outcomes, strict=False):
        assert code == 0, (words, errors)
        if words[0] == "show":
            assert "C" in json.loads(output)["sites"]
            assert list(databases.differences(stored, json.loads(output))) == []


def count_sites(store):
    with store.reading() as transaction:
        return transaction.scalar(select(func.count()).select_from(schema.sites))


def add_site(store):
    with store.writing() as transaction:
        transaction.execute(schema.sites.insert().values(name="D"))


def test_a_reader_leaves_its_upgraded_copy_once_the_file_is_upgraded(tmp_path, monkeypatch):
    url = str(make("earlier release", tmp_path / "data"))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with Store.read(url) as reader:
        assert count_sites(reader) == 3 and list(tmp_path.glob("mtwatch-*"))
        with Store.open(url) as writer:
            add_site(writer)
        assert count_sites(reader) == 4
    del reader
    assert not list(tmp_path.glob("mtwatch-*"))


def test_a_reader_that_cannot_lock_notices_a_writer(tmp_path, monkeypatch):
    url = str(make("working", tmp_path / "data"))
    monkeypatch.setattr(sqlite, "is_writable", lambda path: False)  # as for another user
    with Store.read(url) as reader, Store(url) as writer:
        with pytest.raises(StorageError, match="changed while it was read"), reader.reading():
            add_site(writer)
        assert count_sites(reader) == 4


def test_the_file_alone_is_whole_when_the_writer_ends_before_a_reader(tmp_path):
    path = make("working", tmp_path / "data")
    with Store.open(str(path)) as writer:
        add_site(writer)
        reader = Store.read(str(path))
    with reader, Store.read(str(shutil.copy(path, tmp_path / "copy.db"))) as copy:
        assert count_sites(copy) == 4


def test_another_programs_database_is_refused_untouched(tmp_path):
    with closing(sqlite3.connect(tmp_path / "other.db")) as connection:
        connection.execute("CREATE TABLE notes (text)")
    before = contents(tmp_path)
    for opener in (Store.read, Store.open):
        with pytest.raises(ConfigError, match="not an mtwatch database"):
            opener(str(tmp_path / "other.db"))
    assert contents(tmp_path) == before
