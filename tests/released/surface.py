"""The public surface of a version, found by using it, as lines of `part: fact`."""

import json
import os
import re
import socket
from contextlib import contextmanager
from types import SimpleNamespace
from unittest.mock import patch

import paho.mqtt.client as paho
from prometheus_client.parser import text_string_to_metric_families

from tests.released.databases import later_files, write_config
from tests.released.driving import get, soundings_view
from tests.support.servers import free_port, wait_for

_KINDS = {bool: "boolean", int: "number", float: "number", str: "text"}
_UTC_TIME = re.compile(r"\d{4}-\d\d-\d\dT[\d:.]+Z")
_ALERT_KINDS = (
    *("clock_offset", "data_stale", "dead_channel", "disk_low", "housekeeping", "link_silent"),
    *("noise_onset", "periodic_gaps", "polarity", "third_mode", "transfer_change"),
)
_QUERIES = {"/api/sites/{site}/selection": "?period=16"}
_LIVE_TABLES = """
[broker]
url = "{broker}"
[web]
port = {port}
[alerts]
delays.housekeeping.fire_after_s = 0
limits = [
    {{ reading = "{reading}", below = 11.5, sites = ["A"] }},
    {{ reading = "{reading}", below = 11.5, sites = ["B"], severity = "critical" }},
]
[notices]
group_s = 0
receivers.ops = {{ type = "webhook", url_file = "ops.url" }}
"""


def shape(value, path):
    """Each key of a JSON value, and the kind of what it holds unless that is null."""
    if isinstance(value, dict):
        for key, inner in value.items():
            yield f"{path}.{key}"
            yield from shape(inner, f"{path}.{key}")
    elif isinstance(value, list):
        for inner in value:
            yield from shape(inner, f"{path}[]")
    elif isinstance(value, str) and _UTC_TIME.fullmatch(value):
        yield f"{path} is a time"
    elif value is not None:
        yield f"{path} is {_KINDS[type(value)]}"


def commands(version):
    listing = _help(version)
    yield from _options("mtwatch", listing)
    for name in re.findall(r"^│ ([a-z]+)  ", listing, re.MULTILINE):
        yield from _options(f"mtwatch {name}", _help(version, name))


def _help(version, *command):
    with patch.dict(os.environ, COLUMNS="250"):
        return re.sub(r"\x1b\[[\d;]*m", "", version.say(*command, "--help"))


def _options(command, help_text):
    """Read from Typer's panels, in which each option begins a row."""
    yield f"commands: {command}"
    for row in re.findall(r"^│ [* ]{0,3}(--[a-z].*)", help_text, re.MULTILINE):
        names = re.match(r"(?:--?[a-z][a-z-]* +)+", row)[0].split()
        choices = re.search(r"[<\[]([a-z0-9]+(?:\|[a-z0-9]+)+)[>\]]", row)
        words = [f"{names[0]} {choice}" for choice in choices[1].split("|")] if choices else []
        yield from (f"commands: {command} {each}" for each in names + words)


def config_keys(version):
    whole, response_file = version.config_schemas()
    tables = whole["$defs"]

    def walk(node, path):
        if "$ref" in node:
            node = tables[node["$ref"].rpartition("/")[2]]
        yield from (f"config: {path} = {json.dumps(word)}" for word in node.get("enum", ()))
        for key, inner in node.get("properties", {}).items():
            yield f"config: {path}.{key}".replace(": .", ": ")
            yield from walk(inner, f"{path}.{key}".lstrip("."))
        for inner in node.get("anyOf", ()):
            yield from walk(inner, path)
        for key, step in (("items", "[]"), ("additionalProperties", ".*")):
            if isinstance(node.get(key), dict):
                yield from walk(node[key], path + step)

    yield from walk(whole, "")
    yield from walk(response_file, "sites.*.channels.*.response[]")


@contextmanager
def troubled_daemon(version, release, folder, database, broker, reading):
    """A daemon that has refused a message and raised an alert, which its webhook did not take."""
    port, heard = free_port(), []
    tables = _LIVE_TABLES.format(broker=broker.url, port=port, reading=reading)
    at = "--config", write_config(release, folder, tables), "--db", database
    client = paho.Client(paho.CallbackAPIVersion.VERSION2, protocol=paho.MQTTv5)
    client.on_message = lambda _client, _data, message: heard.append(message)
    client.connect("127.0.0.1", broker.port)
    client.subscribe("mtwatch/#", options=paho.SubscribeOptions(qos=1, retainAsPublished=True))
    client.loop_start()

    def has_heard(text):
        return any(text.encode() in message.payload for message in heard)

    try:
        with socket.socket() as webhook:  # bound and never listening, so it refuses all
            webhook.bind(("127.0.0.1", 0))
            (folder / "ops.url").write_text(f"http://127.0.0.1:{webhook.getsockname()[1]}/")
            with version.running("run", *at):
                wait_for(lambda: has_heard("online"), "the daemon")
                start = version.ask("status", *at)["sites"]["A"]["end"]
                low = {"start": start, "sample_rate": 1, "housekeeping": {reading: 11.0}}
                client.publish("mt/A/data", f"{reading} is not JSON", qos=1)
                for site in "AB":
                    client.publish(f"mt/{site}/data", json.dumps(low), qos=1)
                wait_for(lambda: all(has_heard(f"{site}: {reading}") for site in "AB"), "notices")
                yield SimpleNamespace(at=at, port=port, heard=heard)
            wait_for(lambda: has_heard("offline"), "the daemon's last message")
    finally:
        client.disconnect()
        client.loop_stop()


def in_use(version, release, folder, database, broker):
    """Carries the database on with the later samples, by MQTT, and asks all that can be asked."""
    files = later_files(release)
    with troubled_daemon(version, release, folder, database, broker, "solar_v") as daemon:
        at = daemon.at

        def archived():
            return sum(row["samples"] for row in version.ask("status", *at)["sites"].values())

        streams = version.ask("inspect", *files)["streams"]
        wanted = archived() + sum(stream["samples"] for stream in streams)
        version.say("publish", *files, "--speed", 0, *at[:2])
        wait_for(lambda: archived() == wanted, "the later samples")
        yield from _routes(daemon.port)
        yield from _metrics(get(daemon.port, "/metrics").text)
        yield from _json_of_commands(version, at, files, folder)
        yield from _exit_codes(version, at, folder)
    yield from _topics(daemon.heard)
    # The broker keeps the queue under this name, so another would lose what waits in an upgrade.
    clients = re.findall(r" as (mtwatch-main) \(p\d, (c\d)", (broker.folder / "log").read_text())
    yield from (f"topics: client {name} has clean-session flag {flag}" for name, flag in clients)
    for row in soundings_view(database):
        yield from shape(row, "view: soundings")
        yield from (f"view: soundings column {n} is {name}" for n, name in enumerate(row, 1))


def _routes(port):
    paths = get(port, "/api/openapi.json").json()["paths"]
    for route, methods in paths.items():
        parameters = methods.get("get", {}).get("parameters", ())
        yield from (f"routes: {route} takes {each['name']}" for each in parameters)
    refused = "/api/sites/nowhere", "/api/sites/A/estimate?at=noon"
    for route in ("/", "/api/openapi.json", *refused, *paths):
        answer = get(port, route.replace("{site}", "A") + _QUERIES.get(route, ""))
        media_type = answer.headers["content-type"].partition(";")[0]
        yield f"routes: {route} gives {answer.status_code} {media_type}"
        if media_type == "application/json" and "openapi" not in route:
            yield from shape(answer.json(), f"routes: {route} ")


def _metrics(text):
    for family in text_string_to_metric_families(text):
        for sample in family.samples if family.name.startswith("mtwatch_") else ():
            yield f"metrics: {sample.name}{{{','.join(sorted(sample.labels))}}} is a {family.type}"


def _json_of_commands(version, at, files, folder):
    plain = "show", "status", "flags", "alerts", "modes", "invert", "quarantine", "check"
    more = "alerts --test", "quarantine --retry", "quarantine 1 --delete"
    for command in (*plain, *more):
        outcome = version.attempt(*command.split(), *at, "--json")
        yield from shape(json.loads(outcome.output), f"json: {command} ")
    yield from shape(version.ask("inspect", *files), "json: inspect ")
    processed = version.ask("process", *files, *at[:2], "--db", folder / "new.db")
    yield from shape(processed, "json: process ")


def _exit_codes(version, at, folder):
    absent = "--db", folder / "absent.db"
    cases = {
        "--version": ("--version",),
        "an unknown command": ("shew",),
        "show with an unknown option": ("show", "--nonsense"),
        "show with no database": ("show", *absent),
        "status with no database": ("status", *absent),
        "status --json with no database": ("status", "--json", *absent),
        "status of an unknown site": ("status", "nowhere", *at),
        "status with nothing amiss": ("status", "--db", folder / "new.db"),
        "status with a critical alert": ("status", "B", *at),
        "status with an open warning": ("status", "A", *at),
        "status --json with an open warning": ("status", "A", "--json", *at),
        "check with no folder for the database": ("check", *at[:2], "--db", folder / "no" / "db"),
        "alerts --test with a receiver down": ("alerts", "--test", *at),
    }
    cases |= {f"alerts --kind {kind}": ("alerts", "--kind", kind, *at) for kind in _ALERT_KINDS}
    for case, words in cases.items():
        yield f"exits: {case} exits {version.attempt(*words).code}"


def _topics(heard):
    for message in heard:
        place = f"topics: {message.topic}"
        yield f"{place} has QoS {message.qos} and retain flag {int(message.retain)}"
        if message.payload.startswith(b"{"):
            yield from shape(json.loads(message.payload), f"{place} ")
        else:
            yield f"{place} says {message.payload.decode()}"
