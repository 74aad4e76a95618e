"""The demo's folder and daemon, and its beginning and end."""

import asyncio
import logging
import os
import shlex
import socket
import subprocess
import sys
import time
import webbrowser
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mtwatch.cli.demo import story
from mtwatch.cli.demo.loggers import Loggers
from mtwatch.cli.demo.view import View
from mtwatch.cli.logs import start_logging
from mtwatch.cli.output import results
from mtwatch.config import Config, load_config
from mtwatch.config.web import Web
from mtwatch.db.store import Store
from mtwatch.model.errors import ConfigError, MtwatchError
from mtwatch.web.documents import Documents
from mtwatch.web.report import report

LIVE_S = 3600  # of real time after the record, with --stay
_TITLE = "# Written by `mtwatch demo`, which replaces it each time.\n"
_CONFIG = """database = "demo.db"
max_wait_s = 600

[broker]
url = "mqtt://127.0.0.1:{broker_port}"
embedded = true

[web]
port = {web_port}

[estimate]
every_s = 2

[modes]
every_s = 15

[inversion]
every_s = 15
"""


def run_demo(folder: Path, hours: int, seconds: float, stay: bool) -> None:
    config, past_samples = _prepare(folder), hours * 3600
    survey = story.record(hours, int(time.time()) - past_samples, LIVE_S)
    results.print(
        f"Three simulated sites send {hours} hours of samples over MQTT. {story.describe(hours)} "
        "mtwatch is told none of this.\n"
        f"The page is at {config.web.url}. On a first run the kernels are compiled before "
        "anything shows.\n"
    )
    database = folder / "demo.db"
    with Store.create(str(database)) as store, View(store, survey) as view:
        with _daemon(folder) as daemon, suppress(KeyboardInterrupt):
            loggers = Loggers(config, folder / "mtwatch.toml", survey, daemon, view)
            asyncio.run(loggers.play(past_samples, seconds))
            if stay and daemon.poll() is None:
                view.footer = f"It goes on in real time at {config.web.url}. Ctrl-C ends the demo."
                _open_in_browser(config.web.url)
                asyncio.run(loggers.go_on_live())
        view.show()
        plot = view.plot(folder / "soundings.png")
        page = _save_page(store, folder / "page.html")
    results.print(f"The curves are in {plot}." if plot else "It ended before any estimate.")
    results.print(f"The page as it ended is in {page}.", soft_wrap=True)
    command = f"mtwatch serve --db {shlex.quote(str(database))}"
    results.print(f"To explore it further, run `{command}`.", soft_wrap=True)


def _save_page(store: Store, path: Path) -> Path:
    documents = Documents(store, None)
    start_logging(logging.ERROR)  # what an EDI file leaves out is no part of the story
    path.write_text(report(documents, documents.array(), list(story.POSITIONS)), encoding="utf-8")
    return path


def _open_in_browser(url: str) -> None:
    # With no desktop, a browser for the terminal would take it over.
    if sys.platform == "darwin" or {"DISPLAY", "WAYLAND_DISPLAY"} & os.environ.keys():
        webbrowser.open(url)


def _prepare(folder: Path) -> Config:
    path = folder / "mtwatch.toml"
    if path.exists() and not path.read_bytes().startswith(_TITLE.encode()):
        raise ConfigError(f"{path} is not the demo's; give another --folder")
    folder.mkdir(parents=True, exist_ok=True)
    for suffix in ("", "-wal", "-shm"):
        (folder / f"demo.db{suffix}").unlink(missing_ok=True)
    text = _CONFIG.format(broker_port=_free_port(), web_port=_free_port(Web().port))
    for site, (latitude, longitude) in story.POSITIONS.items():
        text += f"\n[sites.{site}]\nsample_rate = 1.0\n{latitude = }\n{longitude = }\n"
    path.write_text(_TITLE + text, encoding="utf-8")
    return load_config(path)


def _free_port(preferred: int = 0) -> int:
    with socket.socket() as probe:
        try:
            probe.bind(("127.0.0.1", preferred))
        except OSError:
            probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


@contextmanager
def _daemon(folder: Path) -> Iterator[subprocess.Popen[bytes]]:
    with (folder / "daemon.log").open("wb") as log:
        command = [sys.executable, "-P", "-m", "mtwatch", "run"]
        daemon = subprocess.Popen(command, cwd=folder, stdout=log, stderr=log)
    try:
        yield daemon
    finally:
        daemon.terminate()
        daemon.wait()
    if daemon.returncode:
        last = (folder / "daemon.log").read_text(errors="replace").strip().rpartition("\n")[2]
        raise MtwatchError(f"the daemon failed: {last}; see {folder / 'daemon.log'}")
