import pytest

from mtwatch.db.store import Store
from mtwatch.model.errors import ConfigError
from mtwatch.simulator import simulate
from tests.support.product import ask, config_for, process, run
from tests.support.stored import assert_same_results, holds


def test_a_backup_of_either_database_restores_whole(processed, database_url, survey, tmp_path):
    first, second = tmp_path / "it's first.db", tmp_path / "second.db"
    run("backup", first, "--db", processed)
    run("restore", first, "--db", database_url)
    run("backup", second, "--db", database_url)
    for copy in (database_url, str(second)):
        assert holds(copy, survey)
        assert_same_results(copy, processed, "AB")
    assert not list(tmp_path.glob("*.part*"))

    later = simulate(["A", "B"], 600, first=survey.first + survey.samples)
    with Store.open(database_url) as store:
        process(store, config_for(later), later.packets(600))
    before, after = (ask("status", "--db", url)["sites"]["A"] for url in (processed, database_url))
    assert after["samples"] == before["samples"] + 5 * 600


def test_nothing_is_overwritten(processed, tmp_path):
    path = tmp_path / "backup.db"
    run("backup", path, "--db", processed)
    with pytest.raises(ConfigError, match="overwrites nothing"):
        run("backup", path, "--db", processed)
    with pytest.raises(ConfigError, match="not empty"):
        run("restore", path, "--db", processed)
