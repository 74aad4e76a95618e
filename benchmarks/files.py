"""A simulated survey as files, and the command at work on them."""

import os
import subprocess
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

from benchmarks.measure import with_children
from mtwatch.config import Site
from mtwatch.formats.recordings.writers import Trace, write_mseed
from mtwatch.model.samples import CHANNELS, Packet
from mtwatch.simulator import Survey
from tests.support.product import COMMAND


class Cost(NamedTuple):
    seconds: float
    gigabytes: float  # the most that all its processes held at once; what they share counts once

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s, {self.gigabytes:.2f} GB"


def write_files(survey: Survey, folder: Path, settings: str = "") -> None:
    for old in folder.glob("*.mseed"):
        old.unlink()
    for site, values in survey.values.items():
        packet, rows = Packet(site, survey.rate_hz, survey.first, values), [*range(len(CHANNELS))]
        trace = Trace("raw", packet.stream, Site(sample_rate=survey.rate_hz), rows, [packet])
        write_mseed(trace, folder / f"{site}.mseed")
    rates = (f"sites.{site}.sample_rate = {survey.rate_hz}\n" for site in survey.values)
    (folder / "mtwatch.toml").write_text("".join([*rates, settings]))


def command(folder: Path, *words: str) -> str:
    done = subprocess.run([*COMMAND, *words], capture_output=True, text=True, cwd=folder)
    if done.returncode and words[0] != "status":  # whose exit code tells of the sites
        raise SystemExit(done.stderr)
    return done.stdout.strip()


def process(folder: Path, **environment: str) -> Cost:
    """`mtwatch process` of all its files, into a new database."""
    (folder / "mtwatch.db").unlink(missing_ok=True)
    words = [*COMMAND, "process", *sorted(path.name for path in folder.glob("*.mseed"))]
    began_s, peak = time.perf_counter(), 0
    run = psutil.Popen(words, cwd=folder, env=os.environ | environment, stdout=subprocess.DEVNULL)
    while True:
        try:
            if run.wait(0.5):
                raise SystemExit("`mtwatch process` failed")
            return Cost(time.perf_counter() - began_s, peak / 1e9)
        except psutil.TimeoutExpired:
            with suppress(psutil.NoSuchProcess):
                family = with_children(run.pid)
                peak = max(peak, sum(each.memory_full_info().pss for each in family))
