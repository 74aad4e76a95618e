"""The demo: simulated loggers in this process, and `mtwatch run` with its broker in another."""

import asyncio
import shlex
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from mtwatch.cli.demo_view import View
from mtwatch.cli.output import results
from mtwatch.config import Config, load_config
from mtwatch.config.web import Web
from mtwatch.db.store import Store
from mtwatch.formats.payloads import encode_json
from mtwatch.formats.payloads.decoder import data_topic
from mtwatch.model.errors import ConfigError, MtwatchError
from mtwatch.model.samples import Packet
from mtwatch.mqtt.publisher import Link
from mtwatch.simulator import Survey, simulate

POSITIONS = {"RIDGE": (-30.42, 136.71), "FARM": (-30.58, 136.93), "CREEK": (-30.31, 137.08)}
LIVE_S = 3600  # of real time after the record, with --stay
_FIRST_STEP_SAMPLES, _PACKET_SAMPLES = 1800, 600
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
    config = _prepare(folder)
    survey = _record(hours * 3600)
    page = config.web.url
    results.print(
        f"Three simulated sites send {hours} hours of samples over MQTT, with spikes and steps.\n"
        f"The page is at {page}. On a first run the kernels are compiled before anything shows.\n",
        soft_wrap=True,
    )
    with Store.create(str(folder / "demo.db")) as store, View(store, survey) as view:
        with _daemon(folder) as daemon, suppress(KeyboardInterrupt):
            loggers = _Loggers(config, survey, daemon, view)
            asyncio.run(loggers.play(hours * 3600, seconds, page if stay else None))
        view.show()
        plot = view.plot(folder / "soundings.png")
    database = shlex.quote(str(folder / "demo.db"))
    results.print(f"The curves are in {plot}." if plot else "It ended before any estimate.")
    results.print(f"Go on with `mtwatch show --db {database}`, or flags, alerts or serve.")


def _prepare(folder: Path) -> Config:
    path = folder / "mtwatch.toml"
    if path.exists() and not path.read_bytes().startswith(_TITLE.encode()):
        raise ConfigError(f"{path} is not the demo's; give another --folder")
    folder.mkdir(parents=True, exist_ok=True)
    for suffix in ("", "-wal", "-shm"):
        (folder / f"demo.db{suffix}").unlink(missing_ok=True)
    text = _CONFIG.format(broker_port=_free_port(), web_port=_free_port(Web().port))
    for site, (latitude, longitude) in POSITIONS.items():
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


def _is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def _record(past_samples: int) -> Survey:
    """It reaches the present after `past_samples`. Near the end a pump starts at the farm."""
    samples = past_samples + LIVE_S
    survey = simulate(list(POSITIONS), samples, first=int(time.time()) - past_samples, seed=7)
    for site, every_s in zip(POSITIONS, (900, 3000, 6000), strict=True):
        survey.add_spikes(site, samples // every_s)
    survey.add_steps("RIDGE", samples // 10_000, channels=("ex", "ey"))
    survey.add_near_field("FARM", 2.0, [(past_samples * 9 // 10, samples)], direction_deg=40)
    return survey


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


class _Loggers:
    def __init__(
        self, config: Config, survey: Survey, daemon: subprocess.Popen[bytes], view: View
    ) -> None:
        self._config, self._survey, self._daemon, self._view = config, survey, daemon, view
        self._sent = 0

    async def play(self, past_samples: int, seconds: float, page: str | None) -> None:
        """Ends early if the daemon does."""
        playing = asyncio.create_task(self._play(past_samples, seconds, page))
        while not playing.done() and self._daemon.poll() is None:
            await asyncio.wait([playing], timeout=0.2)
        if playing.done():
            playing.result()

    async def _play(self, past_samples: int, seconds: float, page: str | None) -> None:
        while not _is_listening(self._config.broker.address.port):  # noqa: ASYNC110, since it is another process
            await asyncio.sleep(0.1)
        async with Link(self._config.broker) as link:
            await self._send_up_to(link, _FIRST_STEP_SAMPLES)
            while not self._view.show():  # noqa: ASYNC110
                await asyncio.sleep(0.25)
            # Errors fall as the root of the length, so equal steps of its logarithm show most.
            for stop in np.geomspace(self._sent, past_samples, int(seconds) + 2)[1:]:
                await asyncio.gather(self._send_up_to(link, round(stop)), asyncio.sleep(1))
                self._view.show()
            if page:
                self._view.footer = f"Now in real time: see {page}. Ctrl-C ends the demo."
            while page and self._sent < self._survey.samples:
                await self._send_up_to(link, int(time.time()) - self._survey.first)
                self._view.show()
                await asyncio.sleep(2)
            while not self._view.has_archived(self._sent):  # noqa: ASYNC110
                await asyncio.sleep(0.1)

    async def _send_up_to(self, link: Link, stop: int) -> None:
        survey, stop = self._survey, min(stop, self._survey.samples)
        for first in range(self._sent, stop, _PACKET_SAMPLES):
            for site, values in survey.values.items():
                piece = values[:, first : min(first + _PACKET_SAMPLES, stop)].round(5)
                packet = Packet(site, survey.rate_hz, survey.first + first, piece)
                await link.send(data_topic(site), encode_json(packet))
        await link.flush()
        self._sent = max(self._sent, stop)
