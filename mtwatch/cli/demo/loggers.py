"""The demo's loggers, and a crew that does what a wiring alert advises."""

import asyncio
import re
import signal
import socket
import subprocess
import time
from collections.abc import Callable, Coroutine
from pathlib import Path

import numpy as np

from mtwatch.cli.demo.view import View
from mtwatch.config import Config
from mtwatch.formats.payloads import encode_json
from mtwatch.formats.payloads.decoder import data_topic
from mtwatch.model.samples import Packet
from mtwatch.mqtt.publisher import Link
from mtwatch.simulator import Survey

_FIRST_STEP_SAMPLES, _PACKET_SAMPLES = 1800, 600
_LEAST_STEPS = 4
_HELD_BACK_SAMPLES = 600  # more than the despiker and the shortest windows wait for
_ADVISED_LINE = re.compile(r"`(channels\.[^`]+)`")


class Loggers:
    def __init__(
        self,
        config: Config,
        config_path: Path,
        survey: Survey,
        daemon: subprocess.Popen[bytes],
        view: View,
    ) -> None:
        self._config, self._config_path, self._survey = config, config_path, survey
        self._daemon, self._view = daemon, view
        self._sent = 0
        self._corrected: set[str] = set()

    async def play(self, past_samples: int, seconds: float) -> None:
        await self._while_daemon_runs(self._play(past_samples, seconds))

    async def go_on_live(self) -> None:
        await self._while_daemon_runs(self._go_on_live())

    async def _while_daemon_runs(self, work: Coroutine[None, None, None]) -> None:
        task = asyncio.create_task(work)
        while not task.done() and self._daemon.poll() is None:
            await asyncio.wait([task], timeout=0.2)
        if task.done():
            task.result()

    async def _play(self, past_samples: int, seconds: float) -> None:
        await _until(lambda: _is_listening(self._config.broker.address.port))
        # Errors fall as the root of the length, so equal steps of its logarithm show most.
        steps = max(int(seconds / self._config.estimate.every_s), _LEAST_STEPS)
        async with Link(self._config.broker) as link:
            for stop in np.geomspace(_FIRST_STEP_SAMPLES, past_samples, steps):
                await self._send_up_to(link, round(stop))
                await _until(lambda: self._view.has_estimated(self._sent - _HELD_BACK_SAMPLES))
                self._view.show()
                self._follow_wiring_advice()

    async def _go_on_live(self) -> None:
        async with Link(self._config.broker) as link:
            while self._sent < self._survey.samples:
                await self._send_up_to(link, int(time.time()) - self._survey.first)
                self._view.show()
                await asyncio.sleep(2)

    def _follow_wiring_advice(self) -> None:
        for alert in self._view.open_alerts("polarity"):
            site, lines = alert["site"], _ADVISED_LINE.findall(alert["message"])
            if len(lines) == 1 and site not in self._corrected:
                self._corrected.add(site)
                table, text = f"[sites.{site}]\n", self._config_path.read_text(encoding="utf-8")
                text = text.replace(table, f"{table}{lines[0]}\n")
                self._config_path.write_text(text, encoding="utf-8")
                self._daemon.send_signal(signal.SIGHUP)
                self._view.tell(f"The crew adds `{lines[0]}` to {site}'s config, and reloads it.")

    async def _send_up_to(self, link: Link, stop: int) -> None:
        survey, stop = self._survey, min(stop, self._survey.samples)
        for first in range(self._sent, stop, _PACKET_SAMPLES):
            for site, values in survey.values.items():
                piece = values[:, first : min(first + _PACKET_SAMPLES, stop)]
                packet = Packet(site, survey.rate_hz, survey.first + first, piece)
                await link.send(data_topic(site), encode_json(packet))
        await link.flush()
        self._sent = max(self._sent, stop)


async def _until(holds: Callable[[], bool]) -> None:
    while not holds():  # noqa: ASYNC110, since it waits for another process
        await asyncio.sleep(0.2)


def _is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
