"""Two days of two sites at 1 Hz, beside razorback and Aurora; and how soon commands answer."""

import os
import subprocess
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.peers import interpreter, run_peer
from mtwatch.samples import CHANNELS
from mtwatch.streams.offline import run_offline
from mtwatch.streams.simulator import Survey, simulate
from tests.product import COMMAND, config_for

SAMPLES = 2 * 86400


def median_s(work: Callable[[], object], runs: int = 5) -> float:
    """After one run that is not counted."""
    times_s = []
    for _ in range(runs + 1):
        began_s = time.perf_counter()
        work()
        times_s.append(time.perf_counter() - began_s)
    return float(np.median(times_s[1:]))


def misfit(survey: Survey, period_s: np.ndarray, z: np.ndarray) -> str:
    truth = survey.earths["A"].impedance(period_s)
    share = np.linalg.norm(z - truth, axis=(1, 2)) / np.linalg.norm(truth, axis=(1, 2))
    return f"{np.isfinite(share).sum()} periods, median misfit {100 * np.nanmedian(share):.2f} %"


def in_memory_s(survey: Survey) -> float:
    """Both sites are despiked and transformed; then one estimate, as the peers make."""
    config = config_for(survey, estimate={"intervals_s": []}, alerts={"enabled": False})
    packets = list(survey.packets(SAMPLES))
    seconds = median_s(lambda: run_offline(config, packets, ["A"]).best("A"))
    best = run_offline(config, packets, ["A"]).best("A")
    print(f"mtwatch in memory, a site: {seconds:.3f} s ({misfit(survey, best.period_s, best.z)})")
    return seconds


def write_files(survey: Survey, folder: Path) -> None:
    times = np.datetime64(survey.first, "s") + np.arange(SAMPLES)
    for site, values in survey.values.items():
        rows = (
            ",".join([f"{t}Z", *map(str, row)])
            for t, row in zip(times, values.T.round(5).tolist(), strict=True)
        )
        (folder / f"{site}.csv").write_text("\n".join([",".join(["time", *CHANNELS]), *rows, ""]))
    (folder / "mtwatch.toml").write_text("sites.A.sample_rate = 1\nsites.B.sample_rate = 1\n")
    np.savez(folder / "arrays.npz", **survey.values)


def main() -> None:
    survey = simulate(["A", "B"], SAMPLES, seed=1)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def command(*words: str, **environment: str) -> str:
            done = subprocess.run(
                [*COMMAND, *words],
                cwd=folder,
                env=os.environ | environment,
                capture_output=True,
                text=True,
            )
            if done.returncode and words[0] != "status":  # whose exit code tells of the sites
                raise SystemExit(done.stderr)
            return done.stdout.strip()

        def process(**environment: str) -> None:
            (folder / "mtwatch.db").unlink(missing_ok=True)
            command("process", "A.csv", "B.csv", **environment)

        write_files(survey, folder)
        ours_s, process_s = in_memory_s(survey), median_s(process, 3)
        print(f"mtwatch process, both sites from CSV, as a whole process: {process_s:.2f} s")
        for words in (["--help"], ["status"]):
            print(f"mtwatch {words[0]}: {median_s(partial(command, *words)):.2f} s")
        began_s = time.perf_counter()
        process(NUMBA_CACHE_DIR=str(folder / "empty"))
        print(f"compiling on a first run: {time.perf_counter() - began_s - process_s:.0f} s")

        for peer in ("razorback", "aurora"):
            if (python := interpreter(peer)) is None:
                print(f"{peer} could not be installed")
                continue
            source = folder / "arrays.npz"
            if peer == "aurora":
                source = folder / command("export", "--series", "raw", "--format", "mth5")
            found = run_peer(peer, python, source, runs=2)
            seconds, fit = float(found["seconds"]), misfit(survey, found["period_s"], found["z"])
            print(
                f"{peer}, a site: {seconds:.2f} s ({fit}); "
                f"mtwatch is {seconds / ours_s:.1f} times as fast in memory, and "
                f"{2 * seconds / process_s:.1f} times as a whole process for both sites"
            )


if __name__ == "__main__":
    main()
