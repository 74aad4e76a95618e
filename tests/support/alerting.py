"""Timelines of alerts from simulated surveys, and a receiver of notices on loopback."""

import json
import threading
from contextlib import AbstractContextManager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple

from mtwatch.alerts.sample_watch import SampleWatch
from mtwatch.alerts.state_machine import Alert, Finding, Transition
from mtwatch.model.samples import Packet, Stream
from tests.support.offline import run_offline
from tests.support.product import config_for
from tests.support.servers import free_port

MINUTE, HOUR = 60, 3600


class Event(NamedTuple):
    site: str
    kind: str
    phase: str
    cause: str
    time_s: float  # from the start of the survey
    message: str


def events(survey, transitions):
    start_s = float(survey.first / survey.rate_hz)
    return [
        Event(t.site, t.kind, t.alert.phase, t.alert.finding.cause, t.time_s - start_s, t.message)
        for t in sorted(transitions, key=lambda t: (t.time_s, t.site, t.kind, t.subject))
    ]


def outline(found):
    return [(event.kind, event.phase, event.cause) for event in found]


def packets_of(survey, config, site, first, stop):
    """The site's own, and then its remotes'."""
    return [
        Packet(name, survey.rate_hz, survey.first + first, survey.values[name][:, first:stop])
        for name in (site, *config.first_remotes[site])
    ]


def on_samples(survey, site="A", config=None):
    """From the watch on raw samples alone, which is far quicker than the whole engine."""
    config, first = config or config_for(survey), -survey.first % 192
    stop = survey.samples - (survey.samples - first) % 192
    own, *remotes = packets_of(survey, config, site, first, stop)
    watch = SampleWatch(config, Stream(site, survey.rate_hz), own.first)
    return events(survey, watch.see(own, remotes, ()))


def on_engine(survey, sites="A", config=None):
    found = run_offline(config or config_for(survey), survey.packets(survey.samples), sites)
    return events(survey, found.findings.alerts)


def transition(site, kind, fired_s, time_s=None, phase="firing", severity="warning"):
    finding = Finding("cause", f"{kind} happened", "Check it", severity)
    alert = Alert(phase, fired_s - 60, fired_s, fired_s, finding=finding)
    return Transition(site, "test", kind, "", time_s or fired_s, alert)


class Webhook(AbstractContextManager):
    """It is down until it is started. `statuses` are its next answers, after which it says 200."""

    SECRET = "s3cr3t-t0ken"

    def __init__(self):
        self.port, self.taken, self.statuses, self._server = free_port(), [], [], None
        self.url = f"http://127.0.0.1:{self.port}/hook/{self.SECRET}"

    def start(self):
        hook = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
                status = hook.statuses.pop(0) if hook.statuses else 200
                if status == 200:
                    hook.taken.append(body)
                self.send_response(status)
                self.send_header("Location", hook.url)
                self.send_header("Content-Length", "0")
                self.end_headers()

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", self.port), Handler)
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_):
        if self._server is not None:
            self._server.shutdown()
            self._server.server_close()
