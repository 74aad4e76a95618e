"""Two days of two sites at 1 Hz, beside razorback and Aurora; and how soon commands answer."""

import os
import subprocess
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.measure import median_s
from benchmarks.peers import REQUIREMENTS, interpreter, run_peer
from mtwatch.model.samples import CHANNELS
from mtwatch.model.sounding import Sounding
from mtwatch.simulator import Survey, simulate
from tests.support.offline import run_offline
from tests.support.product import COMMAND, config_for

SAMPLES = 2 * 86400
ROUNDS = 5


def misfit(survey: Survey, period_s: np.ndarray, z: np.ndarray) -> str:
    truth = survey.earths["A"].impedance(period_s)
    share = np.linalg.norm(z - truth, axis=(1, 2)) / np.linalg.norm(truth, axis=(1, 2))
    return f"{np.isfinite(share).sum()} periods, median misfit {100 * np.nanmedian(share):.2f} %"


def in_memory(survey: Survey) -> Callable[[], Sounding]:
    """Both sites are despiked and transformed; then one estimate, as the peers make."""
    config = config_for(survey, estimate={"intervals_s": []}, alerts={"enabled": False})
    packets = list(survey.packets(SAMPLES))
    return lambda: run_offline(config, packets, ["A"]).best("A")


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


def command(folder: Path, *words: str, **environment: str) -> str:
    settings = {"cwd": folder, "env": os.environ | environment}
    done = subprocess.run([*COMMAND, *words], capture_output=True, text=True, **settings)
    if done.returncode and words[0] != "status":  # whose exit code tells of the sites
        raise SystemExit(done.stderr)
    return done.stdout.strip()


def process(folder: Path, **environment: str) -> None:
    (folder / "mtwatch.db").unlink(missing_ok=True)
    command(folder, "process", "A.csv", "B.csv", **environment)


def compare(survey: Survey, folder: Path) -> dict[str, float]:
    """Median seconds. All take turns, since a machine's speed drifts."""
    ours, times_s = in_memory(survey), defaultdict(list)
    best = ours()
    fits = {"mtwatch": misfit(survey, best.period_s, best.z)}
    process(folder)
    exported = command(folder, "export", "--series", "raw", "--format", "mth5")
    sources = {"razorback": folder / "arrays.npz", "aurora": folder / exported}
    pythons = {peer: interpreter(peer) for peer in sources}
    for _ in range(ROUNDS):
        times_s["memory"].append(median_s(ours))
        times_s["process"].append(median_s(partial(process, folder), 1))
        for peer, python in pythons.items():
            if python is not None:
                found = run_peer(peer, python, sources[peer], runs=2)
                times_s[peer].append(float(found["seconds"]))
                fits[peer] = misfit(survey, found["period_s"], found["z"])
    for name in ("mtwatch", *sources):
        print(f"{name}: {fits.get(name, 'could not be installed')}")
    for name, each in times_s.items():
        print(f"{name}: {np.median(each):.3g} s, from {min(each):.3g} to {max(each):.3g}")
    return {name: float(np.median(each)) for name, each in times_s.items()}


def main() -> None:
    survey = simulate(["A", "B"], SAMPLES, seed=1)
    with tempfile.TemporaryDirectory() as name:
        write_files(survey, folder := Path(name))
        seconds = compare(survey, folder)
        for peer in seconds.keys() & REQUIREMENTS.keys():
            print(
                f"mtwatch is {seconds[peer] / seconds['memory']:.1f} times as fast as {peer} in "
                f"memory, and {2 * seconds[peer] / seconds['process']:.1f} times as a whole "
                "process for both sites"
            )
        for word in ("--help", "status"):
            print(f"mtwatch {word}: {median_s(partial(command, folder, word)):.2f} s")
        began_s = time.perf_counter()
        process(folder, NUMBA_CACHE_DIR=str(folder / "empty"))
        print(
            f"compiling on a first run: {time.perf_counter() - began_s - seconds['process']:.0f} s"
        )


if __name__ == "__main__":
    main()
