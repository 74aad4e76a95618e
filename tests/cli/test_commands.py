import re
import subprocess
from pathlib import Path

import pytest
import sqlalchemy as sa

from mtwatch.config import load_config
from mtwatch.daemon.checks import run_checks
from mtwatch.db.store import Store
from mtwatch.model.errors import ConfigError
from mtwatch.model.timebase import parse_time
from tests.support.product import COMMAND, ask, run, write_config
from tests.support.servers import free_port


def test_flags_lists_what_was_implanted(processed, survey):
    flags = ask("flags", "--db", processed)["flags"]
    for implant in (each for each in survey.implanted if each.first > survey.first + 1000):
        assert any(
            (flag["site"], flag["channel"]) == (implant.site, implant.channel)
            and flag["kind"] == implant.kind
            and parse_time(flag["start"]) < implant.stop
            and implant.first < parse_time(flag["end"])
            for flag in flags
        ), implant
    gaps = ask("flags", "B", "--kind", "gap", "--since", "2024-01-01T01:00Z", "--db", processed)
    assert [flag["start"] for flag in gaps["flags"]] == ["2024-01-01T01:40:00Z"] * 5


def test_show_prints_the_resistivity_of_the_earth(processed, survey):
    row = re.search(r"^ *16 +([\d.]+) ±", run("show", "A", "--db", processed), re.MULTILINE)
    truth = 0.2 * 16 * abs(survey.earths["A"].impedance(16)[0, 0, 1]) ** 2
    assert float(row[1]) == pytest.approx(truth, rel=0.03)


def test_the_documented_query_gives_resistivity_against_time(processed, database_url, survey):
    page = (Path(__file__).parents[2] / "docs" / "database.md").read_text()
    query = re.search(r"```sql\n(.*?)```", page, re.DOTALL)[1].replace("ST62", "A")
    run("restore", processed.removeprefix("sqlite:///"), "--db", database_url)
    with Store.open(database_url) as store, store.reading() as transaction:
        rows = transaction.execute(sa.text(query)).all()
    truth = 0.2 * 32 * abs(survey.earths["A"].impedance(32)[0, 0, 1]) ** 2
    assert [row.rho_ohm_m for row in rows] == pytest.approx([truth] * 3, rel=0.1)


@pytest.mark.parametrize(
    ("kind", "name"),
    [("edi", "A.edi"), ("xml", "A.xml"), ("csv", "A.estimates.csv"), ("modem", "modem.dat")],
)
def test_an_export_replaces_its_own_estimates_and_no_other_file(processed, tmp_path, kind, name):
    words = "export", "A", "--format", kind, "--db", processed, "--out", tmp_path
    path = tmp_path / name
    for other in (path, tmp_path / "A.csv"):
        other.write_text("the user's")
    with pytest.raises(ConfigError, match="exists, and mtwatch did not write it"):
        run(*words)
    assert path.read_text() == "the user's"
    assert run(*words, "--overwrite").strip() == str(path)
    before = path.stat().st_ino
    run(*words)
    assert path.stat().st_ino != before
    assert (tmp_path / "A.csv").read_text() == "the user's"


def test_an_exported_series_is_replaced_only_on_request(processed, tmp_path):
    words = "export", "A", "--series", "raw", "--db", processed, "--out", tmp_path
    whole = (path := Path(run(*words).strip())).read_bytes()
    with pytest.raises(ConfigError, match="may hold other samples"):
        run(*words, "--since", "2024-01-01T01:00Z")
    assert path.read_bytes() == whole
    run(*words, "--since", "2024-01-01T01:00Z", "--overwrite")
    assert path.read_text().splitlines()[1].startswith("2024-01-01T01:00:00")


def test_check_judges_the_daemon_that_is_named(mosquitto, sqlite_url, tmp_path):
    north = '[sites.N]\nsample_rate = 1\ndaemon = "north"'
    config = write_config(tmp_path, "AB", sqlite_url, mosquitto.url, tables=north)
    assert "config: 2 sites" in run("check", "--config", config)
    assert "config: 1 site" in run("check", "--config", config, "--name", "north")
    with pytest.raises(ConfigError, match="--name: use up to 64"):
        run("check", "--config", config, "--name", "a/b")
    with pytest.raises(ConfigError, match="the first not _ or -"):
        run("check", "--config", config, "--name", "_north")


def test_an_error_is_one_line_and_no_traceback(tmp_path):
    done = subprocess.run([*COMMAND, "run"], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (1, "")
    assert done.stderr.count("\n") == 1 and "mtwatch init" in done.stderr


def test_check_tells_each_part_and_makes_no_database(
    mosquitto, sqlite_url, postgresql_url, tmp_path
):
    config = write_config(tmp_path, "AB", sqlite_url, mosquitto.url)
    assert "will be made" in run("check", "--config", config)
    assert not (tmp_path / "mtwatch.db").exists()
    for _ in range(2):
        assert "will be set up" in run("check", "--config", config, "--db", postgresql_url)

    nowhere = f"127.0.0.1:{free_port()}"
    write_config(tmp_path, "AB", f"postgresql://mt@{nowhere}/mt", f"mqtt://{nowhere}")
    checks = run_checks(load_config(config))
    assert [check.passed for check in checks] == [True, False, False]
    assert all("Connection refused" in check.message for check in checks[1:])
