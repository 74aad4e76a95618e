"""Kills the daemon at random moments, among restarts of Mosquitto and crashes of PostgreSQL.

The archive must then hold exactly what was sent, and the results must be those of `process`.
"""

import argparse
import signal
import tempfile
import threading
import time
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from mtwatch.db.store import Store
from mtwatch.model.samples import Packet
from mtwatch.simulator import simulate
from tests.support.product import Daemon, Logger, config_for, process, write_config
from tests.support.servers import Mosquitto, Postgres
from tests.support.stored import assert_same_results, results, wait_to_hold

SAMPLES_A_LIFE, SAMPLES_A_PACKET = 1000, 25
LONGEST_LIFE_S = 1.5  # after it is online


def send_slowly(logger: Logger, packets: list[Packet]) -> None:
    for packet in packets:
        logger.send([packet])
        time.sleep(LONGEST_LIFE_S / len(packets))


def soak(kills: int, seed: int, on_sqlite: bool) -> str:
    rng, survey = np.random.default_rng(seed), simulate("ABC", kills * SAMPLES_A_LIFE, seed=seed)
    for site in survey.values:
        survey.add_spikes(site, kills)
    packets, faults = list(survey.packets(SAMPLES_A_PACKET)), Counter[str]()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        broker = stack.enter_context(Mosquitto())
        postgres = None if on_sqlite else stack.enter_context(Postgres())
        url = postgres.new_database() if postgres else f"{folder}/live.db"
        daemon = stack.enter_context(
            Daemon("--config", write_config(folder, "ABC", url, broker.url))
        )
        logger = stack.enter_context(Logger(broker.port))
        daemon.start().stop()  # the broker keeps nothing for a session that has never been
        for life in np.array_split(np.arange(len(packets)), kills):
            # One life in ten ends while it starts, and one in ten by a stop that is cut short.
            fate = rng.choice(["starting", "stopping", "running"], p=[0.1, 0.1, 0.8])
            daemon.start(until=None if fate == "starting" else "online at")
            sender = threading.Thread(target=send_slowly, args=(logger, [packets[n] for n in life]))
            sender.start()
            time.sleep(rng.uniform(0, LONGEST_LIFE_S))
            if rng.random() < 0.1:
                faults["broker restarts"] += 1
                broker.stop()
                broker.start()
                time.sleep(rng.uniform(0, LONGEST_LIFE_S))
            if postgres and rng.random() < 0.1:
                faults["database crashes"] += 1
                postgres.stop(Postgres.CRASH)
                postgres.start()
                time.sleep(rng.uniform(0, LONGEST_LIFE_S))
            if fate == "stopping":
                daemon.process.terminate()
                time.sleep(rng.uniform(0, 0.5))
            faults["kills"] += daemon.stop(signal.SIGKILL) == -signal.SIGKILL
            sender.join()
        daemon.start()
        wait_to_hold(url, survey)
        assert daemon.stop() == 0
        with Store.create(f"{folder}/batch.db") as store:
            process(store, config_for(survey), survey.packets(survey.samples))
        assert_same_results(url, f"{folder}/batch.db", "ABC")
        flags, estimates = results(url, "ABC")
    return (
        f"After {', '.join(f'{count} {name}' for name, count in faults.items())}, all "
        f"{15 * survey.samples} values are stored once, and all {len(flags)} flags and "
        f"{len(estimates)} estimates equal those of an unbroken run."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--sqlite", action="store_true", help="instead of PostgreSQL")
    args = parser.parse_args()
    print(soak(args.kills, args.seed, args.sqlite))


if __name__ == "__main__":
    main()
