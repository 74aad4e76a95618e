"""A long record through the archive, engine and janitor: memory, time, storage and restart."""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

from mtwatch.config import Config, parse_config
from mtwatch.daemon.batch import import_packets
from mtwatch.daemon.best import store_best
from mtwatch.daemon.janitor import sweep
from mtwatch.db.archive import Archive
from mtwatch.db.replay import Replay
from mtwatch.db.store import Store
from mtwatch.samples import Packet
from mtwatch.streams.simulator import simulate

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
    survey = simulate(sites, DAY_S, first=START_S + day * DAY_S, seed=day % 7, noise=0.05)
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, default=2)
    parser.add_argument("--days", type=int, default=365)
    parser.add_argument("--quick", action="store_true", help="make only monthly estimates")
    args = parser.parse_args()
    config, spent_s = config_of(args.sites, hourly=not args.quick), 0.0
    marks = {1, 3, 10, 30, *range(60, args.days, 60), args.days // 10, args.days}
    with tempfile.TemporaryDirectory() as folder, Store.create(f"{folder}/years.db") as store:
        replay = Replay(store, config, list(config.sites))
        for day in range(1, args.days + 1):
            packets, began_s = one_day(list(config.sites), day), time.process_time()
            import_packets(store, packets)
            catch_up(replay)
            for site in () if args.quick else config.sites:
                store_best(store, replay.engine.snapshot(site))
            sweep(store, config)
            spent_s += time.process_time() - began_s
            if day in marks:
                memory_gb = psutil.Process().memory_info().rss / 1e9
                print(f"day {day}: {spent_s:.1f} s of CPU, {memory_gb:.3f} GB", flush=True)
        raw = sum(held.byte_count for held in Archive(store).refresh().values())
        whole, site_days = Path(f"{folder}/years.db").stat().st_size, args.sites * args.days
        print(
            f"MB a site-day: {raw / site_days / 1e6:.2f} raw, {whole / site_days / 1e6:.2f} in all"
        )

        # A running daemon's checkpoints are at most five minutes old.
        replay.checkpoint(list(config.sites))
        next_day = one_day(list(config.sites), args.days + 1)
        import_packets(
            store, [packet.between(packet.first, packet.first + 600) for packet in next_day]
        )
        began_s = time.perf_counter()
        subprocess.run([sys.executable, "-c", RESTART, str(store), str(args.sites)], check=True)
        print(f"restart, as a whole process: {time.perf_counter() - began_s:.1f} s")


if __name__ == "__main__":
    main()
