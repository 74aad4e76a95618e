"""Stops the daemon again and again, in every way, while a logger sends and the servers fail.

The archive must then hold exactly what was sent, and the results must be those of `process`. The
stops are shared among four set-ups that run side by side: each kind of broker with each database.
"""

import argparse
import itertools
import multiprocessing
import os
import signal
import sys
import tempfile
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from mtwatch.cli.main import main as mtwatch
from mtwatch.db.store import Store
from mtwatch.formats.payloads import encode_json
from mtwatch.model.samples import Packet
from mtwatch.mqtt.clients import KEEPALIVE_S
from mtwatch.simulator import simulate
from tests.support.product import Logger, config_for, process, write_config
from tests.support.servers import Mosquitto, Postgres, free_port, wait_for
from tests.support.stored import assert_same_results, holds, results

SAMPLES_A_LIFE, SAMPLES_A_PACKET = 250, 10
LONGEST_LIFE_S = 0.8  # after it is online
LONG_S = 1.7 * KEEPALIVE_S  # by when every side has given the other up
# How a life ends, and what befalls it before, with the chance of each.
ENDS = {"kills": 0.55, "kills while starting": 0.1, "kills while stopping": 0.1}
ENDS |= {"stops by SIGTERM": 0.125, "stops by Ctrl-C": 0.125}
FAULTS = {"short freezes": 0.05, "broker restarts": 0.05, "database crashes": 0.05}
FAULTS |= {"long freezes": 0.006, "long outages": 0.008}

_FORKS = multiprocessing.get_context("forkserver")


def _run_daemon(config: Path, log: Path) -> None:
    os.dup2(os.open(log, os.O_WRONLY | os.O_APPEND), sys.stderr.fileno())
    sys.argv = ["mtwatch", "run", "--config", str(config)]
    mtwatch()


class Daemon:
    """`mtwatch run`, forked from a process that has done its imports, which are most of a start."""

    def __init__(self, config: Path, until_online: bool = True) -> None:
        self._log = config.with_name("daemon.log")
        self._log.write_text("")
        self._process = _FORKS.Process(target=_run_daemon, args=(config, self._log), daemon=True)
        self._process.start()
        if until_online:
            wait_for(lambda: "online at" in self.said or not self._process.is_alive(), "a start")
            assert self._process.is_alive(), self.said

    @property
    def said(self) -> str:
        return self._log.read_text()

    def send(self, number: int) -> None:
        os.kill(self._process.pid, number)

    def stop(self, number: int) -> None:
        if self._process.is_alive():
            self.send(number)
        self._process.join(120)
        wanted = (0, -signal.SIGKILL) if number == signal.SIGKILL else (0,)
        assert self._process.exitcode in wanted and "Traceback" not in self.said, self.said


def send_slowly(logger: Logger, packets: list[Packet]) -> None:
    """As a logger does, whether or not anyone listens. paho holds what is not acknowledged."""
    for packet in packets:
        logger.client.publish(f"mt/{packet.site}/data", encode_json(packet), 1)
        time.sleep(LONGEST_LIFE_S / len(packets))


def inflict(fault: str, daemon: Daemon, broker, postgres, rng: np.random.Generator) -> bool:
    """Gives whether this set-up has the part that it needs."""
    seconds = LONG_S if fault.startswith("long") else rng.uniform(0, 2)
    server = {"broker restarts": broker, "database crashes": postgres}.get(fault)
    if fault == "long outages":
        servers = [each for each in (broker, postgres) if each] or [None]
        server = servers[rng.integers(len(servers))]
    if fault.endswith("freezes"):
        daemon.send(signal.SIGSTOP)
        time.sleep(seconds)
        daemon.send(signal.SIGCONT)
    elif server is not None:
        server.stop(Postgres.CRASH if server is postgres else None)
        time.sleep(seconds)
        server.start()
    else:
        return False
    time.sleep(rng.uniform(0, 3 * LONGEST_LIFE_S))
    return True


def end(how: str, daemon: Daemon, rng: np.random.Generator) -> None:
    if how == "kills while stopping":
        daemon.send(signal.SIGTERM)
        time.sleep(rng.uniform(0, 0.3))
    clean = {"stops by SIGTERM": signal.SIGTERM, "stops by Ctrl-C": signal.SIGINT}
    daemon.stop(clean.get(how, signal.SIGKILL))


def soak(stops: int, seed: int, is_embedded: bool, on_postgresql: bool) -> Counter[str]:
    rng, survey = np.random.default_rng(seed), simulate("ABC", stops * SAMPLES_A_LIFE, seed=seed)
    for site in survey.values:
        survey.add_spikes(site, stops // 4)
    packets, counts = list(survey.packets(SAMPLES_A_PACKET)), Counter[str]()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        broker = None if is_embedded else stack.enter_context(Mosquitto())
        postgres = stack.enter_context(Postgres()) if on_postgresql else None
        url = postgres.new_database() if postgres else f"{folder}/live.db"
        port, keys = broker.port if broker else free_port(), "embedded = true" * is_embedded
        config = write_config(folder, "ABC", url, f"mqtt://127.0.0.1:{port}", tables=keys)
        daemon = Daemon(config)  # Mosquitto keeps nothing for a session that has never been
        logger = stack.enter_context(Logger(port))
        stack.callback(lambda: daemon.stop(signal.SIGKILL))
        daemon.stop(signal.SIGTERM)
        for life in np.array_split(np.arange(len(packets)), stops):
            how = str(rng.choice(list(ENDS), p=list(ENDS.values())))
            daemon = Daemon(config, until_online=how != "kills while starting")
            some = [packets[number] for number in life]
            sender = threading.Thread(target=send_slowly, args=(logger, some))
            sender.start()
            time.sleep(rng.uniform(0, LONGEST_LIFE_S))
            for fault, chance in FAULTS.items() if how != "kills while starting" else ():
                if rng.random() < chance:
                    counts[fault] += inflict(fault, daemon, broker, postgres, rng)
            end(how, daemon, rng)
            counts[how] += 1
            sender.join()
        daemon = Daemon(config)
        wait_for(lambda: holds(url, survey), "every value to be stored once", seconds=300)
        daemon.stop(signal.SIGTERM)
        with Store.create(f"{folder}/batch.db") as store:
            process(store, config_for(survey), survey.packets(survey.samples))
        assert_same_results(url, f"{folder}/batch.db", "ABC")
        flags, estimates = results(url, "ABC")
    return counts + Counter(values=15 * survey.samples, flags=len(flags), estimates=len(estimates))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stops", type=int, default=1000, help="of all set-ups together")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    _FORKS.set_forkserver_preload(["benchmarks.warm_start"])
    setups = list(itertools.product((True, False), repeat=2))
    with ThreadPoolExecutor(len(setups)) as pool:
        runs = [
            pool.submit(soak, args.stops // len(setups), len(setups) * args.seed + number, *setup)
            for number, setup in enumerate(setups)
        ]
        counts = sum((run.result() for run in runs), Counter[str]())
    print(
        f"After {', '.join(f'{counts[name]} {name}' for name in (*ENDS, *FAULTS))}, all "
        f"{counts['values']} values are stored once, and all {counts['flags']} flags and "
        f"{counts['estimates']} estimates equal those of an unbroken run."
    )


if __name__ == "__main__":
    main()
