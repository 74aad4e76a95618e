"""Notices: what they say and when, and their way to real receivers on loopback."""

import json
import logging
import os
import signal
import socket
from datetime import UTC, datetime, timedelta

import pytest
from sqlalchemy import select

from mtwatch.config import parse_config
from mtwatch.daemon.notifications import compose
from mtwatch.daemon.notifications.delivery import Delivery
from mtwatch.daemon.notifications.grouping import Grouping
from mtwatch.daemon.notifications.receivers import DeliveryError, receivers
from mtwatch.db import notices
from mtwatch.db.alerts import record_transitions
from mtwatch.db.store import Store
from mtwatch.model.errors import ConfigError
from tests.support.alerting import Webhook, transition
from tests.support.product import Daemon, Logger, ask, write_config
from tests.support.servers import wait_for

NOON = datetime(2024, 1, 1, 12, tzinfo=UTC)
NOON_S = NOON.timestamp()
SITES = {f"S{n}": {"sample_rate": 1} for n in range(12)}


@pytest.fixture
def sqlite(sqlite_url):
    with Store.create(sqlite_url) as store:
        yield store


@pytest.fixture
def hook(monkeypatch):
    with Webhook() as made:
        monkeypatch.setenv("HOOK", made.url)
        yield made


def config_with(sort="webhook", **keys):
    table = {"mqtt": False, "receivers": {"ops": {"type": sort, "url_env": "HOOK"}}} | keys
    return parse_config({"sites": SITES, "notices": table})


def happen(store, *transitions, config=None):
    with store.writing() as transaction:
        record_transitions(transaction, config or config_with(), transitions)


def posted(store):
    with store.reading() as transaction:
        return list(transaction.scalars(select(notices.outbox.c.notice).order_by("id")))


def later(seconds):
    return NOON + timedelta(seconds=seconds)


def test_alerts_that_come_together_are_one_notice_and_recovery_is_another(store):
    grouping = Grouping(store, config_with(), ["ops"])
    happen(store, transition("S0", "polarity", NOON_S))
    assert not grouping.step(NOON)
    happen(store, *(transition(site, "link_silent", NOON_S, severity="critical") for site in SITES))
    assert [grouping.step(later(seconds)) for seconds in (29, 30, 31, 90)] == [0, 1, 0, 0]
    happen(store, transition("S0", "polarity", NOON_S, NOON_S + 540, "resolved"))
    assert grouping.step(later(600), at_once=True)
    group, recovery = posted(store)
    assert group["title"] == "mtwatch main: link_silent at 12 sites, polarity at S0"
    assert (group["severity"], len(group["alerts"])) == ("critical", 13)
    assert group["text"].endswith("And 5 more; see `mtwatch alerts`.")
    assert recovery["severity"] == "ok"
    assert recovery["text"].splitlines()[1:] == [
        "RESOLVED polarity - S0: polarity happened; over at 2024-01-01T12:09:00Z, after 10 min."
    ]


@pytest.mark.parametrize(
    ("tables", "page"),
    [
        ({}, "http://127.0.0.1:8765/"),
        ({"web": {"host": "0.0.0.0", "port": 81}}, f"http://{socket.gethostname()}:81/"),
        (
            {"web": {"host": "::", "tls_cert_file": "page.pem"}},
            f"https://{socket.gethostname()}:8765/",
        ),
        ({"notices": {"page_url": "https://mt.example.org/a"}}, "https://mt.example.org/a/"),
        ({"web": {"enabled": False}}, None),
    ],
)
def test_a_notice_links_to_the_page_at_that_site_and_time(sqlite, tables, page):
    happen(sqlite, transition("S3", "polarity", NOON_S))
    Grouping(sqlite, parse_config({"sites": SITES} | tables), ["ops"]).step(NOON, at_once=True)
    (notice,) = posted(sqlite)
    link = page and f"{page}#/site/S3?at=2024-01-01T11:59:00Z"
    assert notice["alerts"][0]["link"] == link
    assert notice["text"].endswith(link or "Check it.")


def test_the_address_of_the_page_may_hold_no_password():
    with pytest.raises(ConfigError, match="plain address") as refused:
        config_with(page_url="https://me:s3cret@mt.example.org/")
    assert "s3cret" not in str(refused.value)


def test_every_alert_and_its_end_are_in_the_log(sqlite, caplog):
    caplog.set_level(logging.INFO, "mtwatch")
    fired = transition("S3", "polarity", NOON_S)
    happen(sqlite, fired, fired, transition("S3", "polarity", NOON_S, NOON_S + 9, "resolved"))
    assert [(each.levelname, each.message.partition(",")[0]) for each in caplog.records] == [
        ("WARNING", "polarity: S3: polarity happened"),
        ("INFO", "polarity (resolved): S3: polarity happened"),
    ]


def test_a_silence_holds_back_its_own_alerts_until_it_ends(sqlite):
    grouping = Grouping(sqlite, config_with(group_s=0.0), ["ops"])
    with sqlite.writing() as transaction:
        notices.add_silence(transaction, "S0", None, later(3600), "new electrodes")
    happen(
        sqlite,
        *(transition(site, "polarity", NOON_S) for site in ("S0", "S1")),
        transition("S0", "dead_channel", NOON_S, NOON_S + 60, "resolved"),
    )
    assert [grouping.step(later(seconds)) for seconds in (0, 3599, 3600, 3601)] == [1, 0, 1, 0]
    titles = [notice["title"] for notice in posted(sqlite)]
    assert titles == ["mtwatch main: polarity at S1", "mtwatch main: polarity at S0"]


def test_each_daemon_tells_of_its_own_sites(sqlite):
    sites = {"A": {"sample_rate": 1}, "B": {"sample_rate": 1, "daemon": "east"}}
    main, east = (parse_config({"sites": sites, "name": name}) for name in ("main", "east"))
    happen(sqlite, *(transition(site, "polarity", NOON_S) for site in sites), config=main)
    for config in (east, main, east):
        Grouping(sqlite, config, ["ops"]).step(NOON, at_once=True)
    titles = [notice["title"] for notice in posted(sqlite)]
    assert titles == ["mtwatch east: polarity at B", "mtwatch main: polarity at A"]


def test_the_digest_comes_once_a_day_whatever_the_restarts(store):
    happen(store, transition("S3", "polarity", NOON_S))
    for hours in (0, 18, 19, 20, 42, 50):
        Grouping(store, config_with(digest_hour=7), ["ops"]).step(later(3600 * hours))
    first, second = posted(store)
    assert (first["time"], second["time"]) == ("2024-01-02T07:00:00Z", "2024-01-03T14:00:00Z")
    assert "11 of 12 sites have no open alert\nAlerts in the last day: 1 polarity." in first["text"]
    assert "last day: none.\nWARNING polarity - S3" in second["text"]


def post(store, *titles):
    with store.writing() as transaction:
        for title in titles:
            notices.post(
                transaction, "main", ["ops"], compose.test("main", NOON) | {"title": title}, NOON
            )


def test_notices_wait_in_order_for_a_receiver_and_its_url_is_never_written(store, hook, caplog):
    caplog.set_level(logging.DEBUG)
    post(store, "first", "second")
    send = receivers(config_with())["ops"]
    assert Delivery(store, "main", "ops", send).deliver_next() is False
    with store.reading() as transaction:
        (waiting,) = notices.backlog(transaction)
    assert (waiting["waiting"], waiting["error"]) == (2, "it cannot be reached")
    hook.start().statuses += [503, 302]
    delivery = Delivery(store, "main", "ops", send)
    assert [delivery.deliver_next() for _ in range(5)] == [False, False, True, True, None]
    assert [notice["title"] for notice in hook.taken] == ["first", "second"]
    assert "HTTP 503" in caplog.text and hook.SECRET not in caplog.text


def test_the_outbox_keeps_the_newest(store, monkeypatch):
    monkeypatch.setattr(notices, "MOST_WAITING", 2)
    post(store, "a", "b", "c")
    assert [notice["title"] for notice in posted(store)] == ["b", "c"]


def test_apprise_delivers_and_keeps_its_url_out_of_the_log(hook, monkeypatch, caplog):
    caplog.set_level(logging.DEBUG)
    monkeypatch.setenv("HOOK", hook.url.replace("http://", "json://"))
    send, notice = receivers(config_with("apprise"))["ops"], compose.test("main", NOON)
    with pytest.raises(DeliveryError) as failure:
        send(notice)
    hook.start()
    send(notice)
    (taken,) = hook.taken
    assert (taken["title"], taken["message"]) == (notice["title"], "Notices reach this receiver.")
    assert hook.SECRET not in caplog.text + str(failure.value)


@pytest.mark.parametrize("sort", ["webhook", "apprise"])
@pytest.mark.parametrize("url", ["", "s3cr3t", "nothing://s3cr3t", "http://[s3cr3t"])
def test_a_url_that_is_missing_or_wrong_is_refused_without_being_repeated(monkeypatch, sort, url):
    monkeypatch.setenv("HOOK", url)
    with pytest.raises(ConfigError, match=r"notices\.receivers\.ops\.url") as failure:
        receivers(config_with(sort))
    assert "s3cr3t" not in str(failure.value)


def test_a_notice_survives_a_receiver_that_is_down_and_a_kill(
    tmp_path, sqlite_url, mosquitto, hook
):
    tables = (
        "[alerts.delays]\nlink_silent.fire_after_s = 0\n[notices]\ngroup_s = 0\n"
        'receivers.ops = { type = "webhook", url_env = "HOOK" }'
    )
    path, heard = write_config(tmp_path, "A", sqlite_url, mosquitto.url, tables=tables), []

    def listen(client):
        client.on_connect = lambda *_: client.subscribe("mtwatch/main/alerts", qos=1)
        client.on_message = lambda *words: heard.append(json.loads(words[2].payload))

    def waiting():
        return [each["receiver"] for each in ask("status", "--db", sqlite_url)["notices"]]

    with Logger(mosquitto.port, listen), Daemon("--config", path, env=os.environ) as daemon:
        daemon.start(until="a notice to ops waits")
        wait_for(lambda: heard and waiting() == ["ops"], "the notice by MQTT")
        daemon.stop(signal.SIGKILL)
        log = "".join(daemon.lines)
        hook.start()
        daemon.start()
        wait_for(lambda: not waiting(), "the notice by webhook")
        assert daemon.stop() == 0
    assert hook.taken == heard
    assert [notice["title"] for notice in heard] == ["mtwatch main: link_silent at A"]
    stored = b"".join(file.read_bytes() for file in tmp_path.glob("mtwatch.db*"))
    assert hook.SECRET not in log + "".join(daemon.lines) and hook.SECRET.encode() not in stored
