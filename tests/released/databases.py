"""The recorded databases of each release, and the answers that they hold."""

import hashlib
import json
import subprocess
import tarfile
import tempfile
from pathlib import Path

from tests.released.driving import get, soundings_view
from tests.support.servers import free_port

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/surface.txt"))
RESISTIVITY_OHM_M = {"A": 100.0, "B": 10.0}  # each site stands on a half-space
KEEP_NO_SAMPLES = "[retention]\nraw_days = 0.001\n"
_PROSE = ("message", "reason")  # these keys must stay, but their words are free


def write_config(release, folder, tables=""):
    path = folder / "mtwatch.toml"
    path.write_text((release / "mtwatch.toml").read_text() + tables)
    return path


def later_files(release):
    """The samples that follow those in the databases."""
    return sorted(release.glob("*.csv.gz"))


def _recorded(release, name):
    """One archive holds them all, since the two SQLite files are mostly alike."""
    with tarfile.open(release / "databases.tar.xz") as archive:
        return archive.extractfile(name).read()


def unpack_sqlite(release, name, folder):
    path = folder / f"{name}.db"
    path.write_bytes(_recorded(release, f"{name}.db"))
    return path


def load_postgresql(release, postgres):
    url = postgres.new_database()
    dump = _recorded(release, "postgresql.sql")
    command = [postgres.PROGRAMS / "psql", "--no-psqlrc", "-v", "ON_ERROR_STOP=1", url]
    subprocess.run(command, input=dump, stdout=subprocess.DEVNULL, check=True)
    return url


def recorded_answers(release, name):
    return json.loads(_recorded(release, "answers.json"))[name]


def stored_answers(version, database):
    """Only what is read back. What is estimated afresh may improve from release to release."""
    at = "--db", database
    found = {name: version.ask(name, *at) for name in ("show", "flags", "alerts", "quarantine")}
    found["refused payload"] = version.say("quarantine", 1, "--payload", *at)
    status = version.ask("status", *at)
    found["archive"] = {
        site: {key: row[key] for key in ("samples", "start", "end", "received_at")}
        for site, row in status["sites"].items()
    }
    found["waiting notices"] = {row["receiver"]: row["waiting"] for row in status["notices"]}
    with tempfile.TemporaryDirectory() as folder:
        version.say("export", "--series", "raw", "--out", folder, *at)
        files = sorted(Path(folder).glob("*.csv"))
        found["raw"] = {file.name: hashlib.sha256(file.read_bytes()).hexdigest() for file in files}
    found["soundings"] = soundings_view(database)
    return found


def stored_studies(version, database):
    """The stored array modes and 1-D model, which only the web API gives."""
    port = free_port()
    with version.running("serve", "--db", database, "--port", port):
        return {
            "modes": get(port, "/api/sites/A/modes").json(),
            "model": get(port, "/api/sites/A").json()["model"],
        }


def differences(old, new, path=""):
    """An answer may gain keys, and may not lose or change one."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key, value in old.items():
            if key not in new:
                yield f"{path}/{key} is gone"
            elif key not in _PROSE:
                yield from differences(value, new[key], f"{path}/{key}")
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for index, pair in enumerate(zip(old, new, strict=True)):
            yield from differences(*pair, f"{path}/{index}")
    elif old != new and not _is_rounding(old, new):
        yield f"{path} was {str(old)[:60]}, and is {str(new)[:60]}"


def _is_rounding(old, new):
    """Phases and the like are worked out from the stored Z by the machine's own maths library."""
    return isinstance(old, float) and isinstance(new, float) and abs(old - new) <= 1e-12 * abs(old)
