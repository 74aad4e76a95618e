"""The web page's server in this process, and requests to it."""

import http.client
import json
import threading
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import NamedTuple

from sqlalchemy import insert

from mtwatch.config.web import Web
from mtwatch.db.alerts import alerts
from mtwatch.web.server import Listener
from tests.support.servers import free_port, is_listening, wait_for

HOSTILE = "</script><img src=x onerror=alert(1)><b>\"bold\" & 'quoted'</b><!--<script>$policy"


class Reply(NamedTuple):
    status: int
    headers: http.client.HTTPMessage
    text: str


class Client(NamedTuple):
    port: int

    @property
    def url(self):
        return f"http://127.0.0.1:{self.port}/"

    def get(self, path, method="GET", body=None, **headers):
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=120)
        try:
            connection.request(method, path, body, headers)
            reply = connection.getresponse()
            return Reply(reply.status, reply.headers, reply.read().decode(errors="replace"))
        finally:
            connection.close()

    def send(self, path, content=None, method="POST", **headers):
        """As the page does."""
        own = {"X-Mtwatch-Page": "1", "Content-Type": "application/json"}
        return self.get(f"/page/{path}", method, json.dumps(content), **own | headers)

    def json(self, path, prefix="api"):
        reply = self.get(f"/{prefix}/{path}")
        assert reply.status == 200, reply.text
        return json.loads(reply.text)


@contextmanager
def in_thread(server):
    thread = threading.Thread(target=server.run, daemon=True)
    thread.start()
    try:
        yield thread
    finally:
        server.stop()
        thread.join(60)
    assert not thread.is_alive()


@contextmanager
def serving(store, port=None, **keys):
    web = Web(port=port or free_port(), **keys)
    with in_thread(Listener(store, web, None)):
        wait_for(lambda: is_listening(web.port), "the page")
        yield Client(web.port)


def add_alert(store, site, kind="noise_onset", severity="warning", message="noise", is_open=True):
    now = datetime.now(UTC)
    row = {"site": site, "kind": kind, "severity": severity, "message": message}
    row |= {"watch": "test", "subject": "", "cause": "", "daemon": "main", "told": "firing"}
    row |= {"since": now, "fired_at": now, "changed_at": now}
    row |= {"state": "firing"} if is_open else {"state": "resolved", "resolved_at": now}
    with store.writing() as transaction:
        transaction.execute(insert(alerts), row)
