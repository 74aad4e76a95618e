"""`mtwatch alerts`, and the exit codes of `mtwatch status`."""

from datetime import UTC, datetime, timedelta

import pytest
from typer.testing import CliRunner

from mtwatch.cli.main import build_app
from mtwatch.config import parse_config
from mtwatch.db import key_values, notices
from mtwatch.db.alerts import record_transitions
from mtwatch.db.store import Store
from mtwatch.jobs.replay import Replay
from mtwatch.model.errors import ConfigError
from tests.support.alerting import Webhook, transition
from tests.support.product import ask, run, write_config

CONFIG = parse_config({"sites": {site: {"sample_rate": 1} for site in "ABC"}})
FIRED_S = 1_704_067_200


@pytest.fixture
def sqlite(sqlite_url):
    """A has a warning and B a critical alert; that of C is over."""
    with Store.create(sqlite_url) as store:
        Replay(store, CONFIG, list(CONFIG.sites))
        found = [
            transition("A", "polarity", FIRED_S),
            transition("B", "dead_channel", FIRED_S + 1, severity="critical"),
            transition("C", "noise_onset", FIRED_S + 2, FIRED_S + 600, "resolved"),
        ]
        with store.writing() as transaction:
            record_transitions(transaction, CONFIG, found)
        yield store


def outcome(*words):
    result = CliRunner().invoke(build_app(words[0]), list(map(str, words)), catch_exceptions=False)
    return result.exit_code, result.stdout


def nagios(database, *sites):
    code, text = outcome("status", "--db", database, *sites)
    return code, text.splitlines()[0].partition(" | ")[0]


def test_alerts_are_listed_open_ones_first(sqlite):
    def sites(*words):
        return [alert["site"] for alert in ask("alerts", "--db", sqlite, *words)["alerts"]]

    assert (sites(), sites("--open"), sites("C")) == (["B", "A", "C"], ["B", "A"], ["C"])
    (alert,) = ask("alerts", "--db", sqlite, "--kind", "polarity")["alerts"]
    assert (alert["state"], alert["fired_at"]) == ("firing", "2024-01-01T00:00:00Z")
    assert alert["message"] in run("alerts", "--db", sqlite)


def test_status_exits_as_nagios_expects_but_not_with_json(sqlite, tmp_path):
    assert nagios(sqlite, "C") == (0, "MTWATCH OK - nothing needs attention")
    assert nagios(sqlite, "A") == (1, "MTWATCH WARNING - polarity at A")
    assert nagios(sqlite) == (2, "MTWATCH CRITICAL - dead_channel at B, polarity at A")
    code, line = nagios(tmp_path / "absent.db")
    assert code == 3 and line.startswith("MTWATCH UNKNOWN - ") and "no such database" in line
    report = ask("status", "--db", sqlite)
    assert [site["health"] for site in report["sites"].values()] == ["warning", "critical", "ok"]


def test_status_tells_of_notices_that_wait_and_of_a_daemon_that_has_stopped(sqlite):
    long_ago = datetime.now(UTC) - timedelta(hours=1)
    with sqlite.writing() as transaction:
        notices.post(transaction, "main", ["ops"], {}, long_ago)
        key_values.note_heartbeat(transaction, "main")
    assert nagios(sqlite, "C") == (1, "MTWATCH WARNING - notices to ops wait")
    with sqlite.writing() as transaction:
        key_values.remember(transaction, "heartbeat/", {"main": long_ago.isoformat()})
    code, line = nagios(sqlite, "C")
    assert code == 2 and "daemon main is not running" in line


def test_a_silenced_alert_is_listed_but_leaves_the_status_alone(sqlite):
    report = ask("alerts", "--db", sqlite, "B", "--silence", "2h", "--reason", "[red]new cable")
    assert report["alerts"][0]["silenced"] and nagios(sqlite)[0] == 1
    assert "[red]new cable" in run("alerts", "--db", sqlite)
    run("alerts", "--db", sqlite, "--unsilence", report["silences"][0]["id"])
    assert nagios(sqlite)[0] == 2


@pytest.mark.parametrize(
    ("words", "cure"),
    [
        (["--silence", "soon"], "write 90m, 12h or 7d"),
        (["--silence", "1h", "--kind", "polarty"], "did you mean polarity"),
        (["--silence", "1h", "Z"], "is not a site"),
        (["--unsilence", "7"], "there is no silence 7"),
        (["--reason", "why"], "goes with --silence"),
    ],
)
def test_a_wrong_option_is_named_and_silences_nothing(sqlite, words, cure):
    with pytest.raises(ConfigError, match=cure):
        run("alerts", "--db", sqlite, *words)
    assert ask("alerts", "--db", sqlite)["silences"] == []


def test_a_test_notice_reports_on_each_receiver(tmp_path, sqlite_url, mosquitto):
    tables = '[notices.receivers.ops]\ntype = "webhook"\nurl_file = "hook.txt"'
    path = write_config(tmp_path, "A", sqlite_url, mosquitto.url, tables=tables)
    with Webhook() as hook:
        (tmp_path / "hook.txt").write_text(f"{hook.url}\n")
        code, text = outcome("alerts", "--test", "--config", path)
        assert code == 1 and "delivered" in text and "failed: it cannot be reached" in text
        hook.start()
        report = ask("alerts", "--test", "--config", path)
    assert report == {"receivers": {"mqtt": {"error": None}, "ops": {"error": None}}}
    assert [notice["type"] for notice in hook.taken] == ["test"]
