"""Running a version of mtwatch from outside: by its command, its database and its sockets."""

import io
import json
import os
import runpy
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing, contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import psycopg
import requests

from tests.support.servers import is_listening, wait_for

_PRINT_SCHEMAS = """
import json
from mtwatch.config import Config
from mtwatch.config.responses.files import ResponseFile
print(json.dumps([table.model_json_schema() for table in (Config, ResponseFile)]))
"""


class Outcome(NamedTuple):
    code: int
    output: str
    errors: str


class Version:
    """The code in a checkout of a release; or without one, the code under test."""

    def __init__(self, checkout=None):
        self._checkout = checkout

    def _python(self, *words, **options):
        # -P keeps the current folder off the path, where it would hide the checkout.
        folder = self._checkout or Path(__file__).parents[2]
        environment = os.environ | {"PYTHONPATH": str(folder)}
        command = [sys.executable, "-P", *map(str, words)]
        return subprocess.Popen(command, env=environment, text=True, **options)

    def _finish(self, *words):
        with self._python(*words, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
            output, errors = process.communicate()
        return Outcome(process.returncode, output, errors)

    def attempt(self, *words):
        if self._checkout:
            return self._finish("-m", "mtwatch", *words)
        return _in_this_process([str(word) for word in words])

    def say(self, *words):
        outcome = self.attempt(*words)
        assert outcome.code == 0, outcome.errors
        return outcome.output

    def ask(self, *words):
        return json.loads(self.say(*words, "--json"))

    def config_schemas(self):
        """Of the whole config, and of a response's table that names a file."""
        outcome = self._finish("-c", _PRINT_SCHEMAS)
        assert outcome.code == 0, outcome.errors
        return json.loads(outcome.output)

    @contextmanager
    def running(self, *words):
        """`run` or `serve`, which must exit 0 on SIGTERM."""
        with self._python("-m", "mtwatch", *words) as process:
            try:
                yield process
                process.send_signal(signal.SIGTERM)
                assert process.wait(120) == 0
            finally:
                process.kill()


def _in_this_process(words):
    """As `python -m mtwatch`, without the second that its imports would cost each time."""
    output, errors = (io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True) for _ in "12")
    code, on_interrupt = 0, signal.getsignal(signal.SIGINT)
    with (
        patch.object(sys, "argv", ["mtwatch", *words]),
        redirect_stdout(output),
        redirect_stderr(errors),
    ):
        try:
            runpy.run_module("mtwatch", run_name="__main__")
        except SystemExit as end:
            code = end.code or 0
            if isinstance(code, str):
                print(code, file=sys.stderr)
                code = 1
        finally:
            signal.signal(signal.SIGINT, on_interrupt)
    return Outcome(code, output.buffer.getvalue().decode(), errors.buffer.getvalue().decode())


def get(port, route):
    wait_for(lambda: is_listening(port), "the web server")
    with requests.Session() as session:
        session.trust_env = False
        return session.get(f"http://127.0.0.1:{port}{route}", timeout=90)


def soundings_view(database):
    """Its rows, as a user's own SQL client gets them."""
    is_postgresql = str(database).startswith("postgresql:")
    with closing((psycopg if is_postgresql else sqlite3).connect(database)) as connection:
        if is_postgresql:
            connection.execute("SET timezone = 'UTC'")
        rows = connection.execute("SELECT * FROM soundings ORDER BY estimate_id, period_s, element")
        names = [column[0] for column in rows.description]
        found = [dict(zip(names, row, strict=True)) for row in rows]
    return json.loads(json.dumps(found, default=str))
