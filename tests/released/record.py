"""Records a release for the tests in this folder: databases that it made, and its surface.

    git worktree add ../release COMMIT
    python -m tests.released.record COMMIT ../release

It needs Mosquitto and the `dev` extra. A release is recorded once, and its files never change.
"""

import gzip
import json
import sqlite3
import subprocess
import sys
import tarfile
import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np

from mtwatch.simulator import Earth, simulate
from tests.released import databases, surface
from tests.released.driving import Version
from tests.support.servers import Mosquitto, Postgres

# Retention removes whole chunks of 8192 samples, so the record begins with one.
FIRST, STORED, LATER = 208_016 * 8192, 8800, 900
# Leaving out the shortest periods takes three quarters off the size of the buffers.
CONFIG = """\
estimate.shortest_period_s = 12

[sites.A]
sample_rate = 1

[sites.B]
sample_rate = 1
channels.ey.gain = -1
"""


def write_samples(stored_folder, later_folder):
    earths = {site: Earth.half_space(rho) for site, rho in databases.RESISTIVITY_OHM_M.items()}
    survey = simulate(earths, STORED + LATER, seed=12, first=FIRST)
    survey.add_spikes("A", 4, at=[8400], length=(1, 10))
    survey.add_steps("B", 1)
    survey.add_gap("B", 3000, 3020)
    survey.values["B"][4] *= -1
    times = (FIRST + np.arange(survey.samples)).astype("datetime64[s]")
    for site, values in survey.values.items():
        rows = [
            f"{time}Z,{','.join(f'{value:.3f}' for value in row)}\n"
            for time, row in zip(times, values.T, strict=True)
        ]
        for folder, some in ((stored_folder, rows[:STORED]), (later_folder, rows[STORED:])):
            text = "time,hx,hy,hz,ex,ey\n" + "".join(row for row in some if "nan" not in row)
            (folder / f"{site}.csv.gz").write_bytes(gzip.compress(text.encode(), mtime=0))


def fill(version, release, scratch, database, tables=""):
    """So that every table has rows. Gives the answers that the database then holds."""
    at = "--config", databases.write_config(release, scratch, tables), "--db", database
    version.say("process", "--studies", *sorted(scratch.glob("*.csv.gz")), *at)
    version.say("alerts", "B", "--kind", "polarity", "--silence", "9999d", "--reason", "new", *at)
    with (
        Mosquitto() as broker,
        surface.troubled_daemon(version, release, scratch, database, broker, "battery_v"),
    ):
        pass
    studies = databases.stored_studies(version, database)
    return {"answers": databases.stored_answers(version, database), "studies": studies}


def record(version, release, scratch):
    release.mkdir()
    (release / "mtwatch.toml").write_text(CONFIG)
    write_samples(scratch, release)
    answers = {}
    for name, tables in (("sqlite", ""), ("pruned", databases.KEEP_NO_SAMPLES)):
        path = scratch / f"{name}.db"
        answers[name] = fill(version, release, scratch, path, tables)
        with closing(sqlite3.connect(path)) as connection:
            connection.execute("VACUUM")  # drops the free pages, which hold removed samples
    with Postgres() as server:
        url = server.new_database()
        answers["postgresql"] = fill(version, release, scratch, url)
        dump = subprocess.check_output([server.PROGRAMS / "pg_dump", url])
        (scratch / "postgresql.sql").write_bytes(dump)
    (scratch / "answers.json").write_text(json.dumps(answers))
    with tarfile.open(release / "databases.tar.xz", "w:xz") as archive:
        for name in ("answers.json", "sqlite.db", "pruned.db", "postgresql.sql"):
            archive.add(scratch / name, name)

    lines = {*surface.commands(version), *surface.config_keys(version)}
    with Mosquitto() as broker:
        lines.update(surface.in_use(version, release, scratch, scratch / "pruned.db", broker))
    (release / "surface.txt").write_text("".join(f"{line}\n" for line in sorted(lines)))


if __name__ == "__main__":
    name, checkout = sys.argv[1:]
    if not (Path(checkout) / "mtwatch").is_dir():
        sys.exit(f"{checkout} is not a checkout of mtwatch")
    with tempfile.TemporaryDirectory() as folder:
        record(Version(Path(checkout).resolve()), Path(__file__).parent / name, Path(folder))
