"""A whole campaign in real time: loggers, Mosquitto and `mtwatch run`, all on this machine."""

import argparse
import math
import tempfile
import threading
import time
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import orjson
import sqlalchemy as sa

from benchmarks.measure import cpu_s, peak_memory_gb, with_children
from mtwatch.db import schema
from mtwatch.db.store import Store, Transaction
from mtwatch.model.samples import CHANNELS
from mtwatch.model.timebase import iso, to_datetime
from mtwatch.simulator import simulate
from mtwatch.streams.despike.context import BLOCK
from mtwatch.streams.despike.despiker import DELAY
from tests.support.product import Daemon, Logger
from tests.support.servers import Mosquitto, free_port

# The limits are those in systemd/.
BROKER_SETTINGS = "allow_anonymous true\nmax_inflight_messages 2000\nmax_queued_messages 10000000"
MOST_SAMPLES = 13_000_000  # of all sites; then the record repeats
HISTORY_SAMPLES = 1800  # sent first, so that there is something to estimate


class Loggers(threading.Thread):
    """Each site sends a JSON message a second, with a spike every 400 samples or 8 seconds."""

    def __init__(self, sites: list[str], rate: int, port: int) -> None:
        super().__init__()
        self._rate, self._logger = rate, Logger(port, lambda c: c.max_inflight_messages_set(2000))
        self._loop_s = min(MOST_SAMPLES // len(sites) // rate, 7200) | 1
        survey = simulate(sites, self._loop_s * rate, rate_hz=rate)
        for site in sites:
            survey.add_spikes(site, survey.samples // max(8 * rate, 400))
        self._values = {site: values.round(5) for site, values in survey.values.items()}
        self._stopping = threading.Event()

    def __enter__(self) -> None:
        self.start()

    def __exit__(self, *_: object) -> None:
        with self._logger:
            self._stopping.set()
            self.join()

    def run(self) -> None:
        sent_s = int(time.time())
        self._send(sent_s - math.ceil(HISTORY_SAMPLES / self._rate), sent_s)
        while not self._stopping.wait(sent_s + 1 - 1 / self._rate - time.time()):
            self._send(sent_s, sent_s + 1)
            sent_s += 1

    def _send(self, first_s: int, stop_s: int) -> None:
        head = {"start": iso(to_datetime(first_s)), "sample_rate": self._rate}
        columns = np.arange(first_s * self._rate, stop_s * self._rate) % (self._loop_s * self._rate)
        for site, values in self._values.items():
            channels = dict(zip(CHANNELS, values.take(columns, axis=1), strict=True))
            payload = orjson.dumps(head | {"channels": channels}, option=orjson.OPT_SERIALIZE_NUMPY)
            self._logger.client.publish(f"mt/{site}/data", payload, qos=1)


class Observer:
    """Notes when each flag and estimate first shows in the database."""

    def __init__(self, store: Store, rate: int) -> None:
        self._store, self._rate = store, rate
        self._last_ids = {schema.flags: 0, schema.estimates: 0}
        self.flag_delays_s: list[float] = []  # from the time of the last sample of its window
        # By site: when each best estimate showed, and when the first block that it lacks closes.
        self.estimates_s: dict[str, list[tuple[float, float]]] = defaultdict(list)
        self.backlogs_s: list[float] = []

    def look(self) -> None:
        time.sleep(0.05)
        flags, estimates = schema.flags, schema.estimates
        with self._store.reading() as transaction:
            new_flags, now_s = self._new(transaction, flags.c.found_at), time.time()
            self.flag_delays_s += [now_s - (row.found_at - 1) / self._rate for row in new_flags]
            for row in self._new(transaction, *estimates.c["site", "interval_s", "end_time"]):
                if row.interval_s == 0:
                    blocks = math.ceil(
                        (round(row.end_time.timestamp() * self._rate) + DELAY) / BLOCK
                    )
                    self.estimates_s[row.site].append(
                        (now_s, ((blocks + 1) * BLOCK - 1) / self._rate)
                    )
            if stop := transaction.scalar(sa.select(sa.func.min(schema.streams.c.stop))):
                self.backlogs_s.append(now_s - (stop - 1) / self._rate)

    def _new(self, transaction: Transaction, *columns: sa.Column[Any]) -> Sequence[Any]:
        table = columns[0].table
        query = sa.select(table.c.id, *columns).where(table.c.id > self._last_ids[table])
        rows = transaction.execute(query.order_by(table.c.id)).all()
        self._last_ids[table] = rows[-1].id if rows else self._last_ids[table]
        return rows

    def longest_wait_s(self, start_s: float, end_s: float) -> float:
        """From the close of the first block that an estimate lacks, to the next estimate."""
        return max(
            shown_s - max(outdated_s, start_s)
            for of_site in self.estimates_s.values()
            for (_, outdated_s), (shown_s, _) in pairwise([*of_site, (end_s, end_s)])
        )


@dataclass(frozen=True)
class Figures:
    first_backlog_s: float  # the age of the newest stored sample, in the first tenth of the run
    last_backlog_s: float
    flag_delays_s: list[float]
    estimate_wait_s: float
    cores: list[float]  # of each process
    peak_gb: float

    def flag_delay_s(self, percentile: int) -> float:
        return float(np.percentile(self.flag_delays_s or [math.nan], percentile))

    @property
    def missed(self) -> list[str]:
        held = {
            "backlog": self.last_backlog_s < self.first_backlog_s + 0.5,
            "flags": self.flag_delay_s(99) <= 2,
            "estimates": self.estimate_wait_s <= 60,
            "memory": self.peak_gb < 3,
        }
        return [target for target, holds in held.items() if not holds]

    def __str__(self) -> str:
        shares = " + ".join(f"{share:.2f}" for share in self.cores if share >= 0.005)
        return (
            f"backlog {self.first_backlog_s:.1f} s in the first tenth and "
            f"{self.last_backlog_s:.1f} s in the last; {len(self.flag_delays_s)} flags after "
            f"{self.flag_delay_s(50):.2f} s (median) and {self.flag_delay_s(99):.2f} s (99 %); "
            f"longest wait for an estimate {self.estimate_wait_s:.0f} s; "
            f"{sum(self.cores):.2f} cores ({shares}); {self.peak_gb:.2f} GB; "
            f"missed: {', '.join(self.missed) or 'no target'}"
        )


def measure(sites: int, rate: int, seconds: float, database: str | None = None) -> Figures | None:
    """None if some site never has an estimate."""
    names = [f"S{number:04d}" for number in range(sites)]
    with tempfile.TemporaryDirectory() as folder, Mosquitto(BROKER_SETTINGS) as broker:
        database = database or f"{folder}/mtwatch.db"
        with (
            Daemon("--config", write_config(folder, names, rate, database, broker)).start() as run,
            Store.open(database) as store,
            Loggers(names, rate, broker.port),
        ):
            figures = _watch(Observer(store, rate), run.process.pid, sites, seconds)
    print(f"{sites} sites at {rate} Hz for {seconds:.0f} s: {figures or 'overloaded'}", flush=True)
    return figures


def write_config(folder: str, sites: list[str], rate: int, url: str, broker: Mosquitto) -> Path:
    path = Path(folder, "mtwatch.toml")
    path.write_text(
        f'database = "{url}"\nbroker.url = "{broker.url}"\nweb.port = {free_port()}\n'
        + "".join(f"sites.{site}.sample_rate = {rate}\n" for site in sites)
    )
    return path


def _watch(observer: Observer, process_id: int, sites: int, seconds: float) -> Figures | None:
    """From when the history has been worked off, and every site has an estimate."""
    give_up_s = time.time() + 300
    while len(observer.estimates_s) < sites:
        observer.look()
        if time.time() > give_up_s:
            return None
    observer.flag_delays_s, observer.backlogs_s = [], []
    start_s, used_s = time.time(), {each: cpu_s(each) for each in with_children(process_id)}
    while time.time() < start_s + seconds:
        observer.look()
    family = with_children(process_id)
    first_s, *_, last_s = (part.mean() for part in np.array_split(observer.backlogs_s, 10))
    return Figures(
        first_s,
        last_s,
        observer.flag_delays_s,
        observer.longest_wait_s(start_s, time.time()),
        [(cpu_s(each) - used_s.get(each, 0)) / seconds for each in family],
        sum(map(peak_memory_gb, family)),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, default=100)
    parser.add_argument("--rate", type=int, nargs="+", default=[1024], help="in Hz; a run for each")
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--db", help="an empty database, instead of SQLite")
    args = parser.parse_args()
    for rate in args.rate:
        measure(args.sites, rate, args.seconds, args.db)


if __name__ == "__main__":
    main()
