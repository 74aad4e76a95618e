"""Field-like records of real size, beside razorback and Aurora; and how soon commands answer."""

import argparse
import os
import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.measure import median_s
from benchmarks.peers import REQUIREMENTS, interpreter, run_peer
from mtwatch.config import Site
from mtwatch.formats.recordings.writers import Trace, write_mseed
from mtwatch.model.samples import CHANNELS, Packet
from mtwatch.simulator import Survey
from mtwatch.simulator.field import simulate_field
from tests.support.offline import run_offline
from tests.support.product import COMMAND, config_for

RECORDS = {"three weeks at 1 Hz": (1, 21 * 86400), "three hours at 256 Hz": (256, 3 * 3600)}


def misfit(survey: Survey, period_s: np.ndarray, z: np.ndarray) -> str:
    truth = survey.earths["A"].impedance(period_s)
    share = np.linalg.norm(z - truth, axis=(1, 2)) / np.linalg.norm(truth, axis=(1, 2))
    return f"{np.isfinite(share).sum()} periods, median misfit {100 * np.nanmedian(share):.2f} %"


def write_files(survey: Survey, folder: Path) -> None:
    for site, values in survey.values.items():
        packet, rows = Packet(site, survey.rate_hz, survey.first, values), [*range(len(CHANNELS))]
        trace = Trace("raw", packet.stream, Site(sample_rate=survey.rate_hz), rows, [packet])
        write_mseed(trace, folder / f"{site}.mseed")
    rates = (f"sites.{site}.sample_rate = {survey.rate_hz}\n" for site in survey.values)
    (folder / "mtwatch.toml").write_text("".join(rates))
    np.savez(folder / "arrays.npz", rate_hz=float(survey.rate_hz), **survey.values)


def command(folder: Path, *words: str, **environment: str) -> str:
    settings = {"cwd": folder, "env": os.environ | environment}
    done = subprocess.run([*COMMAND, *words], capture_output=True, text=True, **settings)
    if done.returncode and words[0] != "status":  # whose exit code tells of the sites
        raise SystemExit(done.stderr)
    return done.stdout.strip()


def process_s(folder: Path, **environment: str) -> float:
    (folder / "mtwatch.db").unlink(missing_ok=True)
    began_s = time.perf_counter()
    command(folder, "process", "A.mseed", "B.mseed", **environment)
    return time.perf_counter() - began_s


def compare(survey: Survey, folder: Path, peers: list[str]) -> None:
    print(f"mtwatch process, both sites: {process_s(folder):.1f} s")
    config = config_for(survey, estimate={"intervals_s": []}, alerts={"enabled": False})
    began_s = time.perf_counter()
    best = run_offline(config, survey.packets(survey.samples), ["A"]).best("A")
    took_s = time.perf_counter() - began_s
    print(f"in memory, one site: {took_s:.1f} s; {misfit(survey, best.period_s, best.z)}")
    for peer in peers:
        if (python := interpreter(peer)) is None:
            print(f"{peer} could not be installed")
            continue
        source = "arrays.npz"
        if peer == "aurora":
            source = command(folder, "export", "--series", "raw", "--format", "mth5", "--overwrite")
        found = run_peer(peer, python, folder / source)
        fit = misfit(survey, found["period_s"], found["z"])
        print(f"{peer}, one site: {float(found['seconds']):.1f} s; {fit}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", nargs="*", choices=REQUIREMENTS, default=list(REQUIREMENTS))
    peers = parser.parse_args().peers
    with tempfile.TemporaryDirectory() as name:
        write_files(simulate_field("AB", 7200), folder := Path(name))
        print(
            f"First run, on two hours: {process_s(folder, NUMBA_CACHE_DIR=f'{name}/empty'):.0f} s"
        )
        process_s(folder)
        for word in ("--help", "status"):
            print(f"mtwatch {word}: {median_s(partial(command, folder, word)):.2f} s")
        for title, (rate_hz, duration_s) in RECORDS.items():
            print(f"\n{title}")
            survey = simulate_field("AB", duration_s, rate_hz=rate_hz, seed=1)
            write_files(survey, folder)
            compare(survey, folder, peers)


if __name__ == "__main__":
    main()
