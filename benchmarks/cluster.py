"""`mtwatch reprocess` on a local Dask cluster against PostgreSQL, with more and more workers."""

import argparse
import tempfile
import time
from pathlib import Path

from distributed import LocalCluster

from benchmarks.files import command, process, write_files
from mtwatch.model.spans import DAY_S
from mtwatch.simulator.field import simulate_field
from tests.support.servers import Postgres

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=8, help="of two sites at 1 Hz; a piece each")
    parser.add_argument("--workers", type=int, nargs="+", default=[1, 2, 4])
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name, Postgres() as server:
        settings = f'database = "{server.new_database()}"\nestimate.intervals_s = [3600, 86400]\n'
        write_files(simulate_field("AB", options.days * DAY_S), folder := Path(name), settings)
        print(f"mtwatch process: {process(folder)}")
        for workers in options.workers:
            with LocalCluster(n_workers=workers, threads_per_worker=1, **LOOPBACK) as cluster:
                began_s = time.perf_counter()
                command(folder, "reprocess", "--scheduler", cluster.scheduler_address)
                print(f"{workers} workers: {time.perf_counter() - began_s:.1f} s", flush=True)


if __name__ == "__main__":
    main()
