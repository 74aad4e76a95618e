"""A notice that a receiver refuses holds up no other, and one that is down loses none."""

import json
import threading
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mtwatch.config import parse_config
from mtwatch.daemon.notifications import compose
from mtwatch.daemon.notifications.delivery import MOST_REFUSALS, Delivery
from mtwatch.daemon.notifications.receivers import receivers
from mtwatch.db import notices
from mtwatch.db.alerts import PUBLIC
from mtwatch.db.store import Store
from tests.support.product import Logger, ask
from tests.support.servers import wait_for

NOON = datetime(2024, 1, 1, 12, tzinfo=UTC)
SILENCE = "no message has come, since 2024-01-01T11:50:00Z. Check " + "the link, " * 7 + "and all."


def notice_of(*messages):
    common = dict.fromkeys(PUBLIC) | {"kind": "link_silent", "severity": "critical"}
    alerts = [common | {"site": f"S{n}", "message": text} for n, text in enumerate(messages)]
    return compose.of_alerts("main", alerts, NOON)


def nine_silent_sites():
    notice = notice_of(*(f"S{n}: {SILENCE}" for n in range(9)))
    assert len(notice["text"]) > 1200
    return notice


class Service(HTTPServer):
    """`judge` gives the HTTP status for a text."""

    def __init__(self):
        self.judge, self.taken, self.texts = None, [], []
        super().__init__(("127.0.0.1", 0), _Handler)


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        text = body.get("text") or f"{body['title']}\n{body['message']}"
        status = self.server.judge(text)
        if status == 200:
            self.server.taken.append(body)
            self.server.texts.append(text)
        self.send_response(status)
        self.send_header("Content-Length", "0")
        self.end_headers()

    def log_message(self, *_):
        pass


@pytest.fixture
def service():
    with Service() as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def store(sqlite_url):
    with Store.create(sqlite_url) as made:
        yield made


def delivery_of(store, send, *waiting):
    with store.writing() as transaction:
        for notice in waiting:
            notices.post(transaction, "main", ["ops"], notice, NOON)
    return Delivery(store, "main", "ops", send)


@pytest.fixture
def sender(service, monkeypatch):
    def make(scheme, path="/"):
        monkeypatch.setenv("HOOK", f"{scheme}://127.0.0.1:{service.server_port}{path}")
        ops = {"type": "webhook" if scheme == "http" else "apprise", "url_env": "HOOK"}
        tables = {"sites": {"A": {"sample_rate": 1}}, "notices": {"receivers": {"ops": ops}}}
        return receivers(parse_config(tables))["ops"]

    return make


def dropped(store):
    warnings = ask("status", "--db", store.path)["warnings"]
    return [warning["message"] for warning in warnings if warning["kind"] == "notice_dropped"]


@pytest.mark.parametrize("scheme", ["http", "json"])
def test_a_text_past_a_services_limit_arrives_whole_in_parts(scheme, store, service, sender):
    service.judge = lambda text: 400 if len(text) > 1024 else 200
    long, short = nine_silent_sites(), notice_of("S0: fine")
    delivery = delivery_of(store, sender(scheme), long, short)
    assert [delivery.deliver_next() for _ in range(3)] == [True, True, None]
    first, second, last = (text.splitlines() for text in service.texts)
    assert (first[0], second[0]) == (f"{long['title']} (1/2)", f"{long['title']} (2/2)")
    assert first[1:] + second[1:] == long["text"].splitlines()[1:]
    assert last == short["text"].splitlines()


def test_a_part_that_was_taken_is_not_sent_again(store, service, sender):
    statuses = [413, 200, 503, 200]
    service.judge = lambda text: statuses.pop(0)
    delivery = delivery_of(store, sender("http"), nine_silent_sites())
    assert [delivery.deliver_next() for _ in range(3)] == [False, True, None]
    assert [part["title"][-5:] for part in service.taken] == ["(1/2)", "(2/2)"]


@pytest.mark.parametrize(("query", "count"), [("", 2), ("?overflow=truncate", 1)])
def test_a_limit_that_apprise_knows_is_kept_from_the_first(query, count, service, sender):
    service.judge = lambda text: 200
    sender("mmost", f"/token{query}")(notice_of(*["word " * 150] * 8))
    assert len(service.texts) == count and max(map(len, service.texts)) <= 4000


@pytest.mark.parametrize(("scheme", "status"), [("http", 400), ("http", 500), ("json", 403)])
def test_notices_refused_for_their_words_are_dropped_and_the_receiver_is_told(
    scheme, status, store, service, sender
):
    service.judge = lambda text: status if "unwelcome" in text else 200
    waiting = notice_of("unwelcome"), notice_of("unwelcome too"), notice_of("fine")
    delivery = delivery_of(store, sender(scheme), *waiting)
    one_given_up = [False] * (MOST_REFUSALS - 1) + [True]
    outcomes = [delivery.deliver_next() for _ in range(2 * MOST_REFUSALS + 2)]
    assert outcomes == [*one_given_up, *one_given_up, True, None]
    assert ["a notice was refused" in text for text in service.texts] == [True, True, False]
    assert service.texts[-1] == waiting[-1]["text"]
    assert "ops refused 'mtwatch main: link_silent at S0'" in dropped(store)[0]


def test_a_webhook_that_calls_a_notice_unfit_is_believed(store, service, sender):
    service.judge = lambda text: 200 if "fine" in text else 422
    delivery = delivery_of(store, sender("http"), notice_of("unwelcome"), notice_of("fine"))
    for _ in range(MOST_REFUSALS + 1):
        delivery.deliver_next()
    assert len(service.texts) == len(dropped(store)) == 1


@pytest.mark.parametrize(("scheme", "status"), [("http", 503), ("http", 401), ("json", 503)])
@pytest.mark.parametrize("failures", range(14, 17))  # it comes back at each step of a try
def test_a_receiver_that_takes_nothing_for_a_time_loses_nothing(
    scheme, status, failures, store, service, sender
):
    statuses = [status] * failures
    service.judge = lambda text: statuses.pop() if statuses else 200
    waiting = nine_silent_sites(), notice_of("S0: fine")
    delivery = delivery_of(store, sender(scheme), *waiting)
    while delivery.deliver_next() is not None:
        pass
    lines = [line for text in service.texts for line in text.splitlines() if "CRITICAL" in line]
    assert lines == [
        line for each in waiting for line in each["text"].splitlines() if "CRITICAL" in line
    ]
    assert not dropped(store)


def test_a_notice_too_large_for_the_broker_holds_up_no_other(store, mosquitto_class):
    heard, subscribed = [], []

    def listen(client):
        client.on_connect = lambda *_: client.subscribe("mtwatch/main/alerts", qos=1)
        client.on_subscribe = lambda *_: subscribed.append(True)
        client.on_message = lambda *words: heard.append(json.loads(words[2].payload)["title"])

    settings = "allow_anonymous true\nmax_packet_size 1000"
    with mosquitto_class(settings) as broker, Logger(broker.port, listen):
        wait_for(lambda: subscribed, "the subscription")
        config = parse_config({"sites": {"A": {"sample_rate": 1}}, "broker": {"url": broker.url}})
        large, small = notice_of(*["short"] * 50), notice_of("fine")
        delivery = delivery_of(store, receivers(config)["mqtt"], large, small)
        wait_for(lambda: delivery.deliver_next() is None and len(heard) == 2, "both notices")
    assert heard == ["mtwatch main: a notice was refused", small["title"]]


@given(st.lists(st.tuples(st.integers(1, 1500), st.integers(1, 40)), min_size=1, max_size=12))
def test_parts_are_short_and_have_every_letter_and_alert_once(sizes):
    notice = notice_of(
        *(" ".join(["ø" * length] * (1 + words // length)) for length, words in sizes)
    )
    parts = compose.in_parts(notice)

    def letters(each):
        return "".join(each["text"].partition("\n")[2].split())

    assert all(len(part["text"]) <= compose.PART_CHARACTERS for part in parts)
    assert "".join(map(letters, parts)) == letters(notice)
    assert [alert for part in parts for alert in part["alerts"]] == notice["alerts"]
    assert len({part["id"] for part in parts}) == len(parts) and compose.in_parts(notice) == parts
