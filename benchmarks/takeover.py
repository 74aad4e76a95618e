"""How long after an owner's death its standby has stored, and flagged, the samples that waited."""

import argparse
import math
import signal
import tempfile
import time

from benchmarks.live import BROKER_SETTINGS, Loggers, Observer, field_record, write_config
from mtwatch.db.store import Store
from tests.support.product import Daemon
from tests.support.servers import Mosquitto, Postgres

OWNER_RUNS_S = 60


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, default=100)
    parser.add_argument("--rate", type=int, default=128, help="in Hz")
    args = parser.parse_args()
    sites = [f"S{number:04d}" for number in range(args.sites)]
    with (
        tempfile.TemporaryDirectory() as folder,
        Mosquitto(BROKER_SETTINGS) as broker,
        Postgres() as server,
    ):
        url = server.new_database()
        config = write_config(
            folder, {site: {"sample_rate": args.rate} for site in sites}, url, broker
        )
        with (
            Daemon("--config", config).start() as owner,
            Daemon("--config", config, "--standby").start(until="standing by"),
            Store.open(url) as store,
            Loggers(field_record(sites, args.rate), args.rate, broker.port),
        ):
            observer, kill_at_s = Observer(store, args.rate), time.time() + OWNER_RUNS_S
            while time.time() < kill_at_s:
                observer.look()
            owner.stop(signal.SIGKILL)
            observer.look()
            while observer.backlogs_s[-1] >= time.time() - kill_at_s:
                observer.look()
            print(f"samples are stored again after {time.time() - kill_at_s:.1f} s")
            observer.flag_delays_s = []
            while min(observer.flag_delays_s, default=math.inf) > 2:
                observer.look()
            print(f"flags are up to date again after {time.time() - kill_at_s:.1f} s")


if __name__ == "__main__":
    main()
