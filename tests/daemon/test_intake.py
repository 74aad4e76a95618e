"""A real daemon's intake: its own broker, backlogs, and trouble with the service as alerts."""

import json
import signal
import sqlite3
import subprocess

import pytest

from mtwatch.formats.payloads import encode_json
from tests.support.alerting import Webhook
from tests.support.links import Link
from tests.support.product import COMMAND, Daemon, Logger, ask, between, write_config
from tests.support.servers import free_port, wait_for
from tests.support.stored import assert_same_results, holds, wait_to_hold

pytestmark = pytest.mark.slow

AT_ONCE = "notices.group_s = 0\n" + "".join(
    f"alerts.delays.{kind}.fire_after_s = {seconds}\n"
    for kind, seconds in (("broker_down", 0), ("database_down", 0), ("messages_refused", 0.5))
)


def nagios(url):
    done = subprocess.run([*COMMAND, "status", "--db", url], capture_output=True, text=True)
    return done.returncode, done.stdout.partition("\n")[0]


def open_kinds(url):
    return {alert["kind"] for alert in ask("status", "--db", url)["alerts"]}


def embedded_config(folder, url, port, top=""):
    return write_config(folder, "AB", url, f"mqtt://127.0.0.1:{port}", top, "embedded = true")


def test_the_embedded_broker_loses_nothing_that_it_acknowledged_however_it_ends(
    sqlite_url, survey, processed, tmp_path
):
    port, packets = free_port(), between(survey, 0, 11_000, samples_each=10)
    config, statuses = embedded_config(tmp_path, sqlite_url, port), []
    with Daemon("--config", config).start() as daemon, Logger(port) as logger:
        logger.client.on_message = lambda _c, _u, message: statuses.append(message.payload)
        logger.client.subscribe("mtwatch/main/status")
        sent = [logger.client.publish(f"mt/{p.site}/data", encode_json(p), 1) for p in packets]
        for share, how in enumerate((signal.SIGINT, signal.SIGKILL, signal.SIGHUP), 1):
            wait_for(sent[share * len(sent) // 5].is_published, "acknowledgements")
            if how == signal.SIGHUP:
                daemon.process.send_signal(how)
                daemon.wait_to_say("config reloaded")
            else:
                assert daemon.stop(how) == (0 if how == signal.SIGINT else -how)
                assert not daemon.said("Traceback")
                daemon.start()
        wait_for(lambda: all(each.is_published() for each in sent), "the last acknowledgement")
        assert holds(sqlite_url, survey)  # at once, since nothing is acknowledged before
        assert daemon.stop() == 0
    assert statuses[:2] == [b"online", b"offline"]
    assert_same_results(sqlite_url, processed, "AB")


def test_a_backlog_drains_through_a_throttled_link_on_one_connection(
    mosquitto_class, sqlite_url, survey, tmp_path
):
    """It takes longer than the ten seconds for which aiomqtt would wait for a SUBACK."""
    packets = between(survey, 0, 11_000, samples_each=20)
    bytes_per_s = sum(len(encode_json(packet)) for packet in packets) / 12
    with (
        mosquitto_class("allow_anonymous true\nmax_inflight_messages 2000") as broker,
        Link(broker.port, bytes_per_s) as link,
        Logger(broker.port) as logger,
        Daemon("--config", write_config(tmp_path, "AB", sqlite_url, link.url)) as daemon,
    ):
        daemon.start().stop(signal.SIGKILL)
        status, line = nagios(sqlite_url)
        assert status == 3 and line.startswith("MTWATCH UNKNOWN - A has sent no samples")
        logger.send(packets)
        daemon.start(until=None)
        wait_for(lambda: ask("status", "--db", sqlite_url)["sites"]["A"]["catching_up_s"], "news")
        assert "catching up" in nagios(sqlite_url)[1]
        wait_to_hold(sqlite_url, survey)
        daemon.wait_to_say("online at")
        assert link.connections == 2 and not daemon.said("trying again")


@pytest.fixture
def webhook(monkeypatch):
    with Webhook().start() as receiver:
        monkeypatch.setenv("HOOK", receiver.url)
        yield receiver


HOOKED = AT_ONCE + 'notices.receivers.ops = { type = "webhook", url_env = "HOOK" }\n'


def told(webhook, kind):
    alerts = (alert for notice in webhook.taken for alert in notice["alerts"])
    return [alert["state"] for alert in alerts if alert["kind"] == kind]


def test_a_broker_that_is_down_or_forgets_is_an_alert_and_no_logger_is_blamed(
    mosquitto_class, webhook, sqlite_url, survey, tmp_path
):
    top = HOOKED + "alerts.delays.link_silent.fire_after_s = 4"
    with mosquitto_class("allow_anonymous true\npersistence false") as broker:
        config = write_config(tmp_path, "A", sqlite_url, broker.url, top)
        with Daemon("--config", config).start() as daemon:
            with Logger(broker.port) as logger:
                logger.send(between(survey, 0, 100, sites="A"))
            wait_for(lambda: ask("status", "--db", sqlite_url)["sites"]["A"]["samples"], "samples")
            broker.stop()
            wait_for(lambda: told(webhook, "broker_down"), "a notice")
            with pytest.raises(subprocess.TimeoutExpired):
                daemon.process.wait(6)  # long enough for a link to be called silent
            status, line = nagios(sqlite_url)
            assert status == 2 and "broker_down" in line and daemon.said("broker_down:")
            assert ask("status", "--db", sqlite_url)["sites"]["A"]["health"] == "unknown"
            assert not told(webhook, "link_silent")
            broker.start()
            wait_for(lambda: told(webhook, "broker_down") == ["firing", "resolved"], "its end")
            wait_for(lambda: told(webhook, "session_lost"), "the loss")
            wait_for(lambda: told(webhook, "link_silent"), "a link that is truly silent")
            assert "session_lost" in open_kinds(sqlite_url) and not daemon.said("Traceback")


def test_a_locked_database_and_refused_messages_are_alerts_while_they_last(
    webhook, sqlite_url, survey, tmp_path
):
    port = free_port()
    config = embedded_config(tmp_path, sqlite_url, port, HOOKED)
    with Daemon("--config", config).start() as daemon, Logger(port) as logger:
        logger.publish(("mt/B/data", json.dumps({"start": n})) for n in range(3))
        wait_for(lambda: told(webhook, "messages_refused"), "a notice")
        assert daemon.said("B: all its messages are refused")
        logger.send(between(survey, 0, 100))
        wait_for(lambda: told(webhook, "messages_refused") == ["firing", "resolved"], "its end")

        intruder = sqlite3.connect(tmp_path / "mtwatch.db", timeout=60)
        intruder.execute("BEGIN IMMEDIATE")
        sent = logger.client.publish("mt/A/data", encode_json(between(survey, 100, 200)[0]), 1)
        wait_for(lambda: told(webhook, "database_down"), "a notice that needs no database")
        status, line = nagios(sqlite_url)
        assert status == 2 and "database_down" in line and not sent.is_published()
        intruder.close()
        wait_for(lambda: told(webhook, "database_down") == ["firing", "resolved"], "its end")
        assert sent.is_published() and "database_down" not in open_kinds(sqlite_url)
