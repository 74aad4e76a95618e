"""A whole campaign in real time: loggers, Mosquitto and `mtwatch run`, all on this machine."""

import argparse
import math
import tempfile
import threading
import time
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import cycle, pairwise
from pathlib import Path
from typing import Any

import numpy as np
import orjson
import sqlalchemy as sa

from benchmarks import held_record
from benchmarks.measure import cpu_s, peak_memory_gb, with_children
from mtwatch.config import load_config
from mtwatch.db import schema
from mtwatch.db.store import Store, Transaction
from mtwatch.model.samples import CHANNELS
from mtwatch.model.spans import DAY_S
from mtwatch.model.timebase import iso, to_datetime
from mtwatch.simulator import Survey
from mtwatch.simulator.field import simulate_field
from mtwatch.streams.despike.context import BLOCK
from mtwatch.streams.despike.despiker import DELAY
from tests.support.product import Daemon, Logger
from tests.support.servers import Mosquitto, free_port

# The limits are those in systemd/.
BROKER_SETTINGS = "allow_anonymous true\nmax_inflight_messages 2000\nmax_queued_messages 10000000"
MOST_SAMPLES = 20_000_000  # of all sites; then the record repeats
LOOPS_S = 15, 45, 75, 225, 675, 2025, 6075  # the simulator makes these periodic
HISTORY_SAMPLES = 1800  # sent first, so that there is something to estimate
START_UP_S = 100  # at the most, before anything is measured


def field_record(sites: list[str], rate: int) -> dict[str, np.ndarray]:
    """With lightning, and where the rate shows it the mains."""
    loop_s = max(each for each in LOOPS_S if each * rate * len(sites) <= MOST_SAMPLES)
    survey = simulate_field(sites, loop_s, rate_hz=rate)
    for site in sites if rate > 100 else ():
        survey.add_line(site, 50, 100, harmonics=(1, 0, 0.3, 0, 0.1), wander=0.0004)
    return with_spikes(survey)


def with_spikes(survey: Survey) -> dict[str, np.ndarray]:
    """One every 400 samples or 8 seconds."""
    for site in survey.values:
        survey.add_spikes(site, survey.samples // max(8 * int(survey.rate_hz), 400))
    return {site: values.round(6) for site, values in survey.values.items()}


class Loggers(threading.Thread):
    """Each site sends a JSON message a second. Its `values` repeat from the epoch on."""

    def __init__(
        self, values: dict[str, np.ndarray], rate: int, port: int, first_s: int | None = None
    ) -> None:
        """With `first_s` their clocks start there, and they send no history."""
        super().__init__()
        self._rate, self._logger = rate, Logger(port, lambda c: c.max_inflight_messages_set(2000))
        self._values, self._stopping = values, threading.Event()
        self._history_s = math.ceil(HISTORY_SAMPLES / rate) if first_s is None else 0
        self.behind_s = 0 if first_s is None else int(time.time()) - first_s

    def __enter__(self) -> None:
        self.start()

    def __exit__(self, *_: object) -> None:
        with self._logger:
            self._stopping.set()
            self.join()

    def run(self) -> None:
        sent_s = int(time.time()) - self.behind_s
        if self._history_s:
            self._send(sent_s - self._history_s, sent_s)
        while not self._stopping.wait(sent_s + self.behind_s + 1 - 1 / self._rate - time.time()):
            self._send(sent_s, sent_s + 1)
            sent_s += 1

    def _send(self, first_s: int, stop_s: int) -> None:
        head = {"start": iso(to_datetime(first_s)), "sample_rate": self._rate}
        columns = np.arange(first_s * self._rate, stop_s * self._rate)
        for site, values in self._values.items():
            columns %= values.shape[1]
            channels = dict(zip(CHANNELS, values.take(columns, axis=1), strict=True))
            payload = orjson.dumps(head | {"channels": channels}, option=orjson.OPT_SERIALIZE_NUMPY)
            self._logger.client.publish(f"mt/{site}/data", payload, qos=1)


class Observer:
    """Notes when each flag and estimate first shows in the database."""

    def __init__(self, store: Store, rate: int, behind_s: int = 0) -> None:
        """Its times are those of the loggers' clocks, which are `behind_s`."""
        self._store, self._rate, self._behind_s = store, rate, behind_s
        with store.reading() as transaction:
            self._last_ids = {
                table: transaction.scalar(sa.select(sa.func.max(table.c.id))) or 0
                for table in (schema.flags, schema.estimates)
            }
        self.interval_delays_s: dict[int, list[float]] = defaultdict(list)  # by length
        self.flag_delays_s: list[float] = []  # from the time of the last sample of its window
        # By site: when each best estimate showed, and when the first block that it lacks closes.
        self.estimates_s: dict[str, list[tuple[float, float]]] = defaultdict(list)
        self.backlogs_s: list[float] = []

    def now_s(self) -> float:
        return time.time() - self._behind_s

    def look(self) -> None:
        time.sleep(0.05)
        flags, estimates = schema.flags, schema.estimates
        with self._store.reading() as transaction:
            new_flags, now_s = self._new(transaction, flags.c.found_at), self.now_s()
            self.flag_delays_s += [now_s - (row.found_at - 1) / self._rate for row in new_flags]
            for row in self._new(transaction, *estimates.c["site", "interval_s", "end_time"]):
                if row.interval_s:
                    self.interval_delays_s[row.interval_s].append(now_s - row.end_time.timestamp())
                else:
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
            max(shown_s - max(outdated_s, start_s), 0)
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
    estimates_a_second: float
    interval_delays_s: dict[int, list[float]]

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
        intervals = "".join(
            f"{len(each)} spans of {length_s} s came {min(each):.0f} to {max(each):.0f} s after "
            "their end; "
            for length_s, each in self.interval_delays_s.items()
        )
        wait = (
            f"{self.estimate_wait_s:.0f} s" if self.estimate_wait_s < math.inf else "the whole run"
        )
        return (
            f"backlog {self.first_backlog_s:.1f} s in the first tenth and "
            f"{self.last_backlog_s:.1f} s in the last; {len(self.flag_delays_s)} flags after "
            f"{self.flag_delay_s(50):.2f} s (median) and {self.flag_delay_s(99):.2f} s (99 %); "
            f"longest wait for an estimate {wait}, {self.estimates_a_second:.1f} made a second; "
            f"{intervals}{sum(self.cores):.2f} cores ({shares}); {self.peak_gb:.2f} GB; "
            f"missed: {', '.join(self.missed) or 'no target'}"
        )


def measure(sites: int, rate: int, seconds: float, days: int, database: str | None) -> None:
    with tempfile.TemporaryDirectory() as folder, Mosquitto(BROKER_SETTINGS) as broker:
        database, first_s = database or f"{folder}/mtwatch.db", None
        if days:
            tables = held_record.site_tables(math.ceil(sites / len(held_record.MEMBERS)), rate)
            config = write_config(folder, tables, database, broker)
            values, first_s = _held_record(config, database, rate, days)
        else:
            tables = {f"S{number:04d}": {"sample_rate": rate} for number in range(sites)}
            config = write_config(folder, tables, database, broker)
            values = field_record(list(tables), rate)
        with Daemon("--config", config).start() as run, Store.open(database) as store:
            loggers = Loggers(values, rate, broker.port, first_s)
            observer = Observer(store, rate, loggers.behind_s)
            with loggers:
                figures = _watch(observer, run.process.pid, len(tables), seconds)
    print(f"{len(tables)} sites at {rate} Hz for {seconds:.0f} s: {figures}", flush=True)


def _held_record(path: Path, url: str, rate: int, days: int) -> tuple[dict[str, np.ndarray], int]:
    """The values for the loggers to go on with, and from when: shortly before a day is closed."""
    config, length_s = load_config(path), (days + 1) * DAY_S
    start_s = (int(time.time()) // length_s - 1) * length_s
    survey = simulate_field(
        held_record.group_names(0), length_s, rate_hz=rate, first=start_s * rate
    )
    survey.values = with_spikes(survey)
    stop_s = start_s + days * DAY_S + DELAY // rate - START_UP_S - 10
    held_record.fill(url, survey, stop_s * rate, config)
    return dict(zip(config.sites, cycle(survey.values.values()))), stop_s


def write_config(folder: str, sites: dict[str, dict], url: str, broker: Mosquitto) -> Path:
    keys = (
        f"sites.{site}.{key} = {orjson.dumps(value).decode()}\n"
        for site, table in sites.items()
        for key, value in table.items()
    )
    path = Path(folder, "mtwatch.toml")
    path.write_text(
        f'database = "{url}"\nbroker.url = "{broker.url}"\nweb.port = {free_port()}\n'
        + "".join(keys)
    )
    return path


def _watch(observer: Observer, process_id: int, sites: int, seconds: float) -> Figures:
    """From when every site has an estimate, or the time to start up is over."""
    begin_by_s = time.time() + START_UP_S
    while len(observer.estimates_s) < sites and time.time() < begin_by_s:
        observer.look()
    observer.flag_delays_s, observer.backlogs_s = [], []
    start_s, used_s = observer.now_s(), {each: cpu_s(each) for each in with_children(process_id)}
    while observer.now_s() < start_s + seconds:
        observer.look()
    family, end_s = with_children(process_id), observer.now_s()
    first_s, *_, last_s = (part.mean() for part in np.array_split(observer.backlogs_s, 10))
    return Figures(
        first_s,
        last_s,
        observer.flag_delays_s,
        observer.longest_wait_s(start_s, end_s) if len(observer.estimates_s) == sites else math.inf,
        [(cpu_s(each) - used_s.get(each, 0)) / seconds for each in family],
        sum(map(peak_memory_gb, family)),
        sum(shown_s >= start_s for each in observer.estimates_s.values() for shown_s, _ in each)
        / seconds,
        observer.interval_delays_s,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, default=100)
    parser.add_argument("--rate", type=int, nargs="+", default=[2048], help="in Hz; a run for each")
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--days", type=int, default=0, help="of record that the sites hold already")
    parser.add_argument("--db", help="an empty database, instead of SQLite")
    args = parser.parse_args()
    for rate in args.rate:
        measure(args.sites, rate, args.seconds, args.days, args.db)


if __name__ == "__main__":
    main()
