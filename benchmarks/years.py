"""A long record through the archive, engine and janitor: memory, time, storage and restart."""

import argparse
import subprocess
import sys
import tempfile
import time
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import psutil

from benchmarks.measure import median_s
from mtwatch.config import Config, parse_config
from mtwatch.config.buffers import LEAST_WINDOWS
from mtwatch.daemon.child_process import ChildProcess
from mtwatch.db.archive import Archive
from mtwatch.db.store import Store
from mtwatch.estimation.recordings import RawRecording
from mtwatch.jobs.best_estimate import store_best
from mtwatch.jobs.ingest_files import import_packets
from mtwatch.jobs.maintenance import sweep
from mtwatch.jobs.replay import Replay
from mtwatch.model.samples import Packet
from mtwatch.simulator.earth import Earth
from mtwatch.simulator.field import simulate_field
from tests.support.offline import run_offline

DAY_S, START_S = 86400, 1_577_836_800
RESTART = """
import sys
from benchmarks.years import restart
restart(sys.argv[1], int(sys.argv[2]))
"""


def config_of(sites: int, hourly: bool = True) -> Config:
    tables = {"sites": {f"S{n}": {"sample_rate": 1} for n in range(sites)}}
    return parse_config(tables | ({} if hourly else {"estimate": {"intervals_s": [30 * DAY_S]}}))


def one_day(sites: list[str], day: int) -> list[Packet]:
    """To a thousandth of a nT or mV/km, as loggers send."""
    earths = {site: Earth.random(np.random.default_rng(n)) for n, site in enumerate(sites)}
    survey = simulate_field(earths, DAY_S, first=START_S + day * DAY_S, seed=day % 7)
    for site in sites:
        survey.add_spikes(site, 20)
        survey.values[site] = survey.values[site].round(3)
    return list(survey.packets(DAY_S))


def catch_up(replay: Replay) -> None:
    replay.poll()
    limits = {stream: held.stop for stream, held in replay.archive.refresh().items()}
    while replay.advance(limits):
        pass


def restart(path: str, sites: int) -> None:
    """What a daemon does before it is up to date again."""
    config = config_of(sites)
    catch_up(Replay(Store.open(path), config, list(config.sites)))


def _cut(raw: RawRecording) -> RawRecording:
    streams = {
        rate_hz: {level: windows[-LEAST_WINDOWS:] for level, windows in levels.items()}
        for rate_hz, levels in raw.streams.items()
    }
    return replace(raw, streams=streams)


class Record:
    def __init__(self, path: str, sites: int, quick: bool) -> None:
        self._config, self._quick, self.days = config_of(sites, hourly=not quick), quick, 0
        self.store, self._sites = Store.create(path), list(self._config.sites)
        self._replay = Replay(self.store, self._config, self._sites)
        run_offline(self._config, one_day(self._sites, 0)[:2], ["S0"])  # loads the kernels

    def add_day(self) -> float:
        """Gives the processor time that it took."""
        self.days += 1
        packets, began_s = one_day(self._sites, self.days), time.process_time()
        import_packets(self.store, packets)
        catch_up(self._replay)
        for site in () if self._quick else self._sites:
            store_best(self.store, self._replay.engine.snapshot(site))
        sweep(self.store, self._config)
        return time.process_time() - began_s

    def print_storage(self) -> None:
        raw = sum(held.byte_count for held in Archive(self.store).refresh().values())
        whole, scale = Path(str(self.store)).stat().st_size, len(self._sites) * self.days * 1e6
        print(f"MB a site-day: {raw / scale:.2f} raw, {whole / scale:.2f} in all")

    def print_estimate(self) -> None:
        """Of the buffers as they are, and cut to the size that a large array has."""
        full = self._replay.engine.snapshot("S0")
        cut = [_cut(each) for each in (full.raw_local, *full.raw_remotes)]
        small = replace(full, raw_local=cut[0], raw_remotes=tuple(cut[1:]))
        for name, snapshot in (("these buffers", full), (f"{LEAST_WINDOWS} windows", small)):
            seconds = median_s(partial(store_best, self.store, snapshot))
            print(f"a best estimate from {name}, made and stored: {seconds:.2f} s")

    def print_restart(self) -> None:
        """A running daemon's checkpoints are at most five minutes old."""
        self._replay.checkpoint(self._sites)
        next_day = one_day(self._sites, self.days + 1)
        import_packets(self.store, [p.between(p.first, p.first + 600) for p in next_day])
        began_s, words = time.perf_counter(), [str(self.store), str(len(self._sites))]
        subprocess.run([sys.executable, "-c", RESTART, *words], check=True)
        print(f"restart, as a whole process: {time.perf_counter() - began_s:.1f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, default=2)
    parser.add_argument("--days", type=int, default=360, help="a multiple of ten")
    parser.add_argument("--quick", action="store_true", help="make only monthly estimates")
    args = parser.parse_args()
    marks, long_s, short_s = {1, 10, 30, *range(60, args.days, 60), args.days}, 0.0, 0.0
    with tempfile.TemporaryDirectory() as folder:
        long = Record(f"{folder}/long.db", args.sites, args.quick)
        # A tenth of the record goes by turns with the whole, since a machine's speed drifts.
        make = partial(Record, f"{folder}/short.db", args.sites, args.quick)
        with closing(ChildProcess("the short record", make)) as short:
            for day in range(1, args.days + 1):
                long_s += long.add_day()
                short_s += short.call(Record.add_day) if day % 10 == 5 else 0
                if day in marks:
                    memory_gb = psutil.Process().memory_info().rss / 1e9
                    print(f"day {day}: {long_s:.1f} s of CPU, {memory_gb:.3f} GB", flush=True)
        print(f"a tenth of it: {short_s:.1f} s; the whole took {long_s / short_s:.1f} times that")
        long.print_storage()
        long.print_estimate()
        long.print_restart()


if __name__ == "__main__":
    main()
