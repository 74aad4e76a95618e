"""A real daemon meets each fault, and its archive is compared with what was sent."""

import resource
import signal
import sqlite3

import pytest

from mtwatch.db.status import status
from mtwatch.db.store import Store
from tests.support.product import Daemon, Logger, between, run, write_config
from tests.support.servers import Postgres, wait_for
from tests.support.stored import assert_same_results, holds, results, wait_to_hold

pytestmark = pytest.mark.slow


def warnings(url):
    with Store.open(url) as store, store.reading() as transaction:
        return {warning["kind"] for warning in status(transaction)["warnings"]}


def test_kills_a_broker_restart_and_a_late_backlog_leave_the_results_of_an_unbroken_run(
    mosquitto, sqlite_url, survey, processed, tmp_path
):
    config = write_config(tmp_path, "AB", sqlite_url, mosquitto.url, "max_wait_s = 0.3")
    with Daemon("--config", config).start() as daemon, Logger(mosquitto.port) as logger:
        logger.send(between(survey, 0, 3000))
        daemon.stop(signal.SIGKILL)
        logger.send(between(survey, 2500, 5000))
        mosquitto.stop()
        daemon.start(until="Connection refused")
        mosquitto.start()
        wait_to_hold(sqlite_url, survey, 5000)

        logger.send(between(survey, 5000, 11_000, sites="A") + between(survey, 9000, 11_000))
        last_spike = max(each.first for each in survey.implanted if each.site == "A")
        wait_for(lambda: newest_flag_s(sqlite_url) > last_spike - 2000, "A to go on alone")
        run("backup", tmp_path / "backup.db", "--db", sqlite_url)
        logger.send(between(survey, 5000, 9000, sites="B"))
        wait_to_hold(sqlite_url, survey)
        assert daemon.stop() == 0
        assert daemon.said("samples came late")
    assert_same_results(sqlite_url, processed, "AB")
    assert warnings(sqlite_url) == {"broker_down"}
    assert newest_flag_s(str(tmp_path / "backup.db")) > last_spike - 2000


def newest_flag_s(url):
    flags = results(url, "A")[0]
    return flags[-1]["start"].timestamp() if flags else 0


def test_a_locked_database_and_a_full_disk_only_delay(
    mosquitto, sqlite_url, survey, processed, tmp_path
):
    if not hasattr(resource, "prlimit"):
        pytest.skip("another process's file size can be limited only on Linux")
    config = write_config(tmp_path, "AB", sqlite_url, mosquitto.url)
    with Daemon("--config", config).start() as daemon, Logger(mosquitto.port) as logger:
        intruder = sqlite3.connect(tmp_path / "mtwatch.db", timeout=60)
        intruder.execute("BEGIN IMMEDIATE")
        logger.send(between(survey, 0, 4000))
        daemon.wait_to_say("database is locked; nothing is acknowledged")
        intruder.close()
        wait_to_hold(sqlite_url, survey, 4000)

        limits = resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE)
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (4096, limits[1]))
        logger.send(between(survey, 4000, 11_000))
        daemon.wait_to_say("nothing is acknowledged", times=2)
        assert holds(sqlite_url, survey, 4000)
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, limits)
        wait_to_hold(sqlite_url, survey)
        assert daemon.stop() == 0
    assert_same_results(sqlite_url, processed, "AB")
    assert "database_down" in warnings(sqlite_url)


def test_a_crash_of_postgresql_only_delays(
    mosquitto, postgres, postgresql_url, survey, processed, tmp_path
):
    url = postgresql_url.replace("mt@", "mt:sesame@")
    config = write_config(tmp_path, "AB", url, mosquitto.url)
    with Daemon("--config", config).start() as daemon, Logger(mosquitto.port) as logger:
        logger.send(between(survey, 0, 5000))
        postgres.stop(Postgres.CRASH)
        try:
            logger.send(between(survey, 5000, 11_000))
            daemon.wait_to_say("nothing is acknowledged")
        finally:
            postgres.start()
        wait_to_hold(url, survey)
        assert daemon.stop() == 0
        assert not daemon.said("sesame")
    assert_same_results(url, processed, "AB")


def test_loss_at_the_broker_is_reported_as_such(mosquitto_class, sqlite_url, survey, tmp_path):
    settings = "allow_anonymous true\npersistence false\nmax_queued_messages 5\nsys_interval 1"
    with mosquitto_class(settings) as broker, Logger(broker.port) as logger:
        config = write_config(tmp_path, "AB", sqlite_url, broker.url)
        with Daemon("--config", config).start() as daemon:
            daemon.process.send_signal(signal.SIGSTOP)
            logger.send(between(survey, 0, 5000))
            daemon.process.send_signal(signal.SIGCONT)
            daemon.wait_to_say("queue overflowed")
            broker.stop()
            broker.start()
            daemon.wait_to_say("forgot our session")
            wait_for(lambda: {"broker_dropped", "session_lost"} <= warnings(sqlite_url), "warnings")
