"""Daemons that share a broker and a database, each in a real process."""

import signal

import pytest

from mtwatch.config import parse_config
from mtwatch.daemon.broker_session import BrokerSession
from tests.support.product import Daemon, Logger, between, write_config
from tests.support.stored import assert_same_results, wait_to_hold

pytestmark = pytest.mark.slow


def test_two_daemons_and_a_standby_give_the_results_of_one(
    mosquitto, postgresql_url, survey, processed, tmp_path
):
    config = write_config(tmp_path, "AB", postgresql_url, mosquitto.url)
    config.write_text(config.read_text() + 'daemon = "south"\n')
    with (
        Daemon("--config", config).start(until=None) as north,
        Daemon("--config", config, "--name", "south").start() as south,
        Logger(mosquitto.port) as logger,
    ):
        north.wait_to_say("online at")
        with Daemon("--config", config, "--name", "south", "--standby") as standby:
            standby.start(until="standing by")
            logger.send(between(survey, 0, 5000))
            wait_to_hold(postgresql_url, survey, 5000)
            logger.send(between(survey, 5000, 8000))
            south.stop(signal.SIGKILL)
            logger.send(between(survey, 8000, 11_000))
            wait_to_hold(postgresql_url, survey)
            assert (north.stop(), standby.stop()) == (0, 0)
    assert_same_results(postgresql_url, processed, "AB")


def test_a_site_that_moves_is_taken_by_its_old_daemon_until_the_new_one_has_subscribed(store):
    sites = {"sites": {"A": {"sample_rate": 1}}}
    north, south = (
        BrokerSession(store, parse_config(sites | {"name": n})) for n in ("north", "south")
    )
    a, b, c = (f"mt/{site}/data" for site in "ABC")
    north.connected([a, b], False, None)
    assert north.plan([a], [a, b, c]) == ([a, b], [])
    south.connected([b, c], False, None)
    assert north.plan([a], [a, b, c]) == ([a], [b])
