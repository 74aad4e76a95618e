"""Field-like records of real size, beside razorback and Aurora; and how soon commands answer."""

import argparse
import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

import mtwatch
from benchmarks.files import command, process, write_files
from benchmarks.limits import describe_limits
from benchmarks.measure import median_s
from benchmarks.peers import REQUIREMENTS, interpreter, run_peer
from mtwatch.db.store import Store
from mtwatch.jobs.soundings import present_soundings
from mtwatch.model.samples import CHANNELS
from mtwatch.model.spans import DAY_S, Span
from mtwatch.simulator import Survey
from mtwatch.simulator.field import simulate_field

HOUR_S = 3600


def misfit(survey: Survey, period_s: np.ndarray, z: np.ndarray) -> str:
    truth = survey.earths["A"].impedance(period_s)
    share = np.linalg.norm(z - truth, axis=(1, 2)) / np.linalg.norm(truth, axis=(1, 2))
    return f"{np.isfinite(share).sum()} periods, median misfit {100 * np.nanmedian(share):.2f} %"


def from_arrays(path: Path) -> tuple[float, np.ndarray, np.ndarray]:
    """Like the peers' time, this is of the computing alone: a short record goes first."""
    with np.load(path) as arrays:
        step_ns = round(1e9 / arrays["rate_hz"])
        stamps = np.datetime64("2024", "ns") + step_ns * np.arange(arrays["A"].shape[1])
        data = {
            site: xr.Dataset(
                {name: ("time", row) for name, row in zip(CHANNELS, arrays[site], strict=True)},
                {"time": stamps},
            )
            for site in "AB"
        }
    mtwatch.process({"A": data["A"].isel(time=slice(20_000))})
    began_s = time.perf_counter()
    found = mtwatch.process(data)["A"]
    return time.perf_counter() - began_s, found["period"].to_numpy(), found["z"].to_numpy()


def compare(survey: Survey, folder: Path, peers: list[str]) -> None:
    write_files(survey, folder)
    np.savez(folder / "arrays.npz", rate_hz=float(survey.rate_hz), **survey.values)
    print(f"mtwatch process, both sites: {process(folder)}")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        took_s, period_s, z = pool.submit(from_arrays, folder / "arrays.npz").result()
    print(f"mtwatch.process, both sites: {took_s:.1f} s; {misfit(survey, period_s, z)}")
    for peer in peers:
        if (python := interpreter(peer)) is None:
            print(f"{peer} could not be installed")
            continue
        source = "arrays.npz"
        if peer == "aurora":
            source = command(folder, "export", "--series", "raw", "--format", "mth5", "--overwrite")
        found = run_peer(peer, python, folder / source)
        fit = misfit(survey, found["period_s"], found["z"])
        print(f"{peer}, one site, doubled: {2 * float(found['seconds']):.1f} s; {fit}")
    print(describe_limits(survey, folder))


def print_a_tenth(survey: Survey, folder: Path) -> None:
    duration_s = float(survey.samples / survey.rate_hz) / 10
    write_files(simulate_field("AB", duration_s, rate_hz=survey.rate_hz, seed=1), folder)
    print(f"mtwatch process, a tenth of the record: {process(folder)}")


def first_run(folder: Path, peers: list[str]) -> None:
    write_files(simulate_field("AB", 2 * HOUR_S), folder)
    print(f"two hours at 1 Hz, compiling: {process(folder, NUMBA_CACHE_DIR=f'{folder}/empty')}")
    process(folder)
    print(f"the same, compiled: {process(folder)}")
    for word in ("--help", "status"):
        print(f"mtwatch {word}: {median_s(partial(command, folder, word)):.2f} s")


def long_period(folder: Path, peers: list[str]) -> None:
    compare(survey := simulate_field("AB", 21 * DAY_S, seed=1), folder, peers)
    week = Span.between(survey.first + 7 * DAY_S, survey.first + 14 * DAY_S)
    with Store.open(str(folder / "mtwatch.db")) as store:
        took_s = median_s(partial(present_soundings, store, ["A"], week), runs=3)
    print(f"a span of a week, as for the page: {took_s:.1f} s")
    print_a_tenth(survey, folder)


def broadband(folder: Path, peers: list[str]) -> None:
    make = partial(simulate_field, "AB", 3 * HOUR_S, rate_hz=256, seed=1)
    compare(survey := make(), folder, peers)
    print_a_tenth(survey, folder)
    survey.add_fence("A", size=2000, size_spread=0.05)
    write_files(survey, folder)
    print(f"mtwatch process, with a fence at A: {process(folder)}")
    survey = make()
    survey.add_line("A", 50, 300, harmonics=(1, 0.3), wander=0.001, load_swing=0.3)
    write_files(survey, folder)
    print(f"mtwatch process, with heavy hum at A: {process(folder)}")


def audio(folder: Path, peers: list[str]) -> None:
    write_files(survey := simulate_field("A", HOUR_S, rate_hz=4096, seed=1), folder)
    print(f"mtwatch process, one site for an hour at 4096 Hz: {process(folder)}")
    print(describe_limits(survey, folder))


PARTS = {part.__name__: part for part in (first_run, long_period, broadband, audio)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--peers", nargs="*", choices=REQUIREMENTS, default=list(REQUIREMENTS))
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        for name in options.parts:
            print(f"\n{name}", flush=True)
            PARTS[name](Path(folder), options.peers)


if __name__ == "__main__":
    main()
