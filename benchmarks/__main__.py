"""`make bench`: the benchmarks of speed, one after another. Keep the machine otherwise idle."""

import subprocess
import sys

RUNS = (
    "batch",
    "mcd --speed",
    "years --days 30",
    "live --sites 100 --rate 1024 2048 --seconds 150",
    "live --sites 1000 --rate 1 --days 30 --seconds 215",
    "cluster",
    "takeover",
    "backlog",
    "backlog --embedded",
)

failed = False
for run in RUNS:
    print(f"\n== python -m benchmarks.{run}", flush=True)
    failed |= subprocess.call([sys.executable, "-m", *f"benchmarks.{run}".split()]) != 0
sys.exit(failed)
