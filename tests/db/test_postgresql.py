"""PostgreSQL as users have it: in other encodings, and behind PgBouncer."""

import json
import signal

import psycopg
import pytest
from sqlalchemy import select

from mtwatch.db import key_values, schema
from mtwatch.db.locks import Ownership
from mtwatch.db.store import Store
from mtwatch.model.errors import OwnedError, StorageError
from tests.support.product import Daemon, Logger, ask, between, run, write_config
from tests.support.servers import PgBouncer, wait_for
from tests.support.stored import assert_same_results, holds, wait_to_hold

FOREIGN = "Tromsø 柿岡 🧲"


@pytest.mark.parametrize("encoding", ["SQL_ASCII", "LATIN1"])
def test_a_database_in_another_encoding_holds_a_survey_and_any_text(
    postgres, encoding, processed, survey
):
    url = postgres.new_database(encoding)
    run("restore", processed.removeprefix("sqlite:///"), "--db", url)
    assert holds(url, survey)
    assert_same_results(url, processed, "AB")

    (silence,) = ask("alerts", "--silence", "1h", "--reason", FOREIGN, "--db", url)["silences"]
    escaped = r"Tromsø \u67ff\u5ca1 \ud83e\uddf2"
    assert silence["reason"] == (FOREIGN if encoding == "SQL_ASCII" else escaped)
    with Store.open(url) as store, store.writing() as transaction:
        key_values.remember(transaction, "trial/", {"json": f'"{FOREIGN}"'})
        assert json.loads(key_values.recall(transaction, "trial/")["json"]) == FOREIGN


@pytest.fixture
def pgbouncer_class():
    if PgBouncer.PROGRAM is None:
        pytest.skip("PgBouncer is not installed")
    return PgBouncer


@pytest.fixture
def pgbouncer(pgbouncer_class, postgres):
    with pgbouncer_class(postgres) as server:
        yield server


def locked_sites(url):
    query = (
        "SELECT name FROM pg_locks JOIN sites ON objid = id WHERE locktype = 'advisory' "
        "AND objsubid = 2 AND database = "
        "(SELECT oid FROM pg_database WHERE datname = current_database()) ORDER BY name"
    )
    with psycopg.connect(url) as connection:
        return "".join(name for (name,) in connection.execute(query))


@pytest.mark.parametrize("mode", [None, "session", "transaction"])
def test_a_site_has_one_owner_and_is_free_once_it_is_given_up(
    mode, pgbouncer_class, postgres, postgresql_url
):
    with pgbouncer_class(postgres, mode or "session") as pooler:
        url = pooler.url(postgresql_url) if mode else postgresql_url
        with Store.create(url) as store, Ownership(store) as first, Ownership(store) as second:
            first.hold("BC")
            with pytest.raises(OwnedError, match="site B"):
                second.hold("AB")
            assert locked_sites(postgresql_url) == "BC"
            second.hold("A")
            first.hold("C")
            assert locked_sites(postgresql_url) == "AC"
            with pytest.raises(OwnedError, match="site C"):
                second.hold("BC")
            assert locked_sites(postgresql_url) == "AC"
            with psycopg.connect(postgresql_url) as other:
                holding_vacuum_back = other.execute(
                    "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() "
                    "AND state LIKE 'idle%' AND backend_xmin IS NOT NULL"
                )
                assert holding_vacuum_back.fetchone() == (0,)
        wait_for(lambda: not locked_sites(postgresql_url), "the locks to end")


def test_locks_are_taken_again_after_a_restart_of_the_pooler(pgbouncer, postgresql_url):
    with Store.create(pgbouncer.url(postgresql_url)) as store, Ownership(store) as ownership:
        ownership.hold("A")
        pgbouncer.stop(signal.SIGKILL)
        wait_for(lambda: not locked_sites(postgresql_url), "the lock to end")
        pgbouncer.start()
        with pytest.raises(StorageError):
            ownership.hold("A")
        ownership.hold("A")
        assert locked_sites(postgresql_url) == "A"


def test_commits_through_a_pooler_are_durable_and_leave_its_sessions_as_they_were(
    pgbouncer, postgresql_url
):
    with psycopg.connect(postgresql_url, autocommit=True) as direct:
        direct.execute(f"ALTER DATABASE {direct.info.dbname} SET synchronous_commit = off")
    url = pgbouncer.url(postgresql_url)
    with Store.create(url) as store:
        for _ in range(10):  # psycopg would prepare a statement at its sixth use
            with store.writing() as transaction:
                transaction.execute(select(schema.sites).where(schema.sites.c.name == "A"))
                assert transaction.exec_driver_sql("SHOW synchronous_commit").scalar() == "on"
        with psycopg.connect(url) as other:
            assert other.execute("SHOW synchronous_commit").fetchone() == ("off",)
            assert other.execute("SELECT name FROM pg_prepared_statements").fetchall() == []


def test_a_daemon_records_through_a_pooler_and_its_sites_are_free_when_it_is_killed(
    pgbouncer, postgresql_url, mosquitto, survey, tmp_path
):
    url = pgbouncer.url(postgresql_url)
    config = write_config(tmp_path, "AB", url, mosquitto.url)
    assert "will be set up, through a connection pooler" in run("check", "--config", config)
    with Daemon("--config", config).start() as daemon, Logger(mosquitto.port) as logger:
        for first in range(0, 1000, 100):
            logger.send(between(survey, first, first + 100))
            wait_to_hold(url, survey, first + 100)
        assert locked_sites(postgresql_url) == "AB"
        daemon.stop(signal.SIGKILL)
    wait_for(lambda: not locked_sites(postgresql_url), "the locks to end")
    assert ask("status", "--db", url)["warnings"] == []


def test_a_pooler_that_allows_no_transactions_is_refused(pgbouncer_class, postgres, postgresql_url):
    with (
        pgbouncer_class(postgres, "statement") as pooler,
        pytest.raises(StorageError, match="statement pooling mode"),
    ):
        Store.create(pooler.url(postgresql_url))
