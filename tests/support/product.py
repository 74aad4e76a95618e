"""Driving mtwatch as a user does: commands, a daemon in its own process, and a logger."""

import json
import logging
import signal
import subprocess
import sys
import threading
from contextlib import AbstractContextManager

import paho.mqtt.client as paho
from typer.testing import CliRunner

from mtwatch.cli.main import build_app
from mtwatch.config import parse_config
from mtwatch.formats.payloads import encode_json
from mtwatch.jobs.ingest_files import import_packets
from mtwatch.jobs.process import process_archive
from tests.support.servers import wait_for

COMMAND = [sys.executable, "-m", "mtwatch"]


def run(*words):
    """A command's output, from within this process. An error meant for the user is raised."""
    words = [str(word) for word in words]
    log = logging.getLogger("mtwatch")
    before, level = (log.handlers[:], log.propagate), log.level
    try:
        result = CliRunner().invoke(build_app(words[0]), words, catch_exceptions=False)
    finally:  # the command sent the log to a stream that is now closed
        log.handlers, log.propagate = before
        log.setLevel(level)
    assert result.exit_code == 0, result.output
    return result.stdout


def ask(*words):
    return json.loads(run(*words, "--json"))


def config_for(survey, **tables):
    sites = {site: {"sample_rate": str(survey.rate_hz)} for site in survey.values}
    return parse_config({"sites": sites} | tables)


def write_config(folder, sites, database, broker, top="", tables=""):
    """For a daemon at 1 Hz with no web page. `top` and `tables` are more TOML."""
    path = folder / "mtwatch.toml"
    path.write_text(
        f'database = "{database}"\n{top}\n[web]\nenabled = false\n'
        f'[broker]\nurl = "{broker}"\n{tables}\n'
        + "".join(f"[sites.{site}]\nsample_rate = 1\n" for site in sites)
    )
    return path


def between(survey, first, stop, samples_each=100, sites=None):
    """The packets that start in this span of the survey."""
    return [
        packet
        for packet in survey.packets(samples_each)
        if first <= packet.first - survey.first < stop and packet.site in (sites or survey.values)
    ]


def process(store, config, packets, with_studies=False):
    """What `mtwatch process` does once the files are read."""
    process_archive(store, config, import_packets(store, packets), with_studies=with_studies)


class Daemon(AbstractContextManager):
    """`mtwatch run` with these words."""

    def __init__(self, *words, **options):
        self._words, self._options = [str(word) for word in words], options
        self.lines, self.process = [], None

    def start(self, until="online at"):
        self.process = subprocess.Popen(
            [*COMMAND, "run", *self._words], stderr=subprocess.PIPE, text=True, **self._options
        )
        self.lines = lines = []
        stderr = self.process.stderr

        def listen():
            with stderr:
                for line in stderr:
                    lines.append(line)
                    print(line, end="", file=sys.stderr)

        self._listener = threading.Thread(target=listen, daemon=True)
        self._listener.start()
        if until:
            self.wait_to_say(until)
        return self

    def said(self, text):
        return sum(text in line for line in self.lines)

    def wait_to_say(self, text, times=1):
        wait_for(lambda: self.said(text) >= times or not self._listener.is_alive(), repr(text))
        assert self.said(text) >= times, "".join(self.lines)

    def stop(self, how=signal.SIGTERM):
        self.process.send_signal(how)
        status = self.process.wait(120)
        self._listener.join(10)
        return status

    def __exit__(self, *_):
        if self.process is not None:
            self.stop(signal.SIGKILL)


class Logger(AbstractContextManager):
    """Publishes at QoS 1 with plain paho, and keeps trying while the broker is away."""

    def __init__(self, port, set_up=lambda client: None):
        self.client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        self.client.reconnect_delay_set(0.1, 0.5)
        set_up(self.client)
        self.client.connect("127.0.0.1", port)
        self.client.loop_start()
        wait_for(self.client.is_connected, "the logger's connection")

    def publish(self, messages):
        """Returns when the broker has taken them all."""
        wait_for(self.client.is_connected, "the logger's connection")
        for sent in [self.client.publish(topic, payload, qos=1) for topic, payload in messages]:
            sent.wait_for_publish(60)
            assert sent.is_published()

    def send(self, packets):
        self.publish((f"mt/{packet.site}/data", encode_json(packet)) for packet in packets)

    def __exit__(self, *_):
        self.client.disconnect()
        self.client.loop_stop()
