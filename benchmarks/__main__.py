"""`make bench`: the benchmarks of speed, one after another. Keep the machine otherwise idle."""

import subprocess
import sys

RUNS = (
    "batch",
    "mcd --speed",
    "years --days 20",
    "years --sites 10 --days 30 --quick",
    "live --sites 100 --rate 1024",
    "live --sites 1000 --rate 1",
    "live --sites 250 --rate 1 --seconds 192",
    "takeover",
    "backlog",
    "backlog --embedded",
)

failed = False
for run in RUNS:
    print(f"\n== python -m benchmarks.{run}", flush=True)
    failed |= subprocess.call([sys.executable, "-m", *f"benchmarks.{run}".split()]) != 0
sys.exit(failed)
