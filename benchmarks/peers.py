"""Aurora and razorback, each in an environment of its own under .peers/."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np

FOLDER = Path(".peers")
REQUIREMENTS = {"aurora": ("3.11", "aurora==0.6.2"), "razorback": ("3.12", "razorback==0.5.6")}

# Each takes an input file, an output file, a number of runs, and for Aurora perhaps a window.
# It times the computing alone.
PROGRAMS = {
    "aurora": """
import sys, time
import numpy as np
from aurora.config.config_creator import ConfigCreator
from aurora.pipelines.process_mth5 import process_mth5
from mth5.processing import KernelDataset, RunSummary

for _ in range(int(sys.argv[3])):
    runs, dataset = RunSummary(), KernelDataset()
    runs.from_mth5s([sys.argv[1]])
    dataset.from_run_summary(runs, "A", "B")
    config = ConfigCreator().create_from_kernel_dataset(dataset)
    for level in config.decimations if sys.argv[4] else ():
        level.stft.window.type = sys.argv[4]
    began = time.perf_counter()
    found = process_mth5(config, dataset)
    seconds = time.perf_counter() - began
np.savez(sys.argv[2], period_s=found.period, z=found.impedance.data, seconds=seconds)
""",
    "razorback": """
import sys, time
import numpy as np
import razorback as rb

with np.load(sys.argv[1]) as arrays:
    rows = [*arrays["A"][[3, 4, 0, 1]], *arrays["B"][:2]]
    rate_hz = float(arrays["rate_hz"])
period_s = np.geomspace(4, 8192, 23) / rate_hz
for _ in range(int(sys.argv[3])):
    began = time.perf_counter()
    signals = rb.SignalSet({"E": (0, 1), "B": (2, 3), "R": (4, 5)}, rb.SyncSignal(rows, rate_hz))
    found = rb.utils.impedance(signals, 1 / period_s, rb.weights.mest_weights, remote="R")
    seconds = time.perf_counter() - began
np.savez(sys.argv[2], period_s=period_s, z=found.impedance, seconds=seconds)
""",
}


def interpreter(peer: str) -> Path | None:
    """Installs the peer if need be. None if that fails, as it does without its Python."""
    version, requirement = REQUIREMENTS[peer]
    python, uv = (FOLDER / peer / "bin" / "python").absolute(), [sys.executable, "-m", "uv", "-q"]
    if not python.exists() and subprocess.call([*uv, "venv", "-p", version, FOLDER / peer]):
        return None
    return None if subprocess.call([*uv, "pip", "install", "-p", python, requirement]) else python


def run_peer(
    peer: str, python: Path, source: Path, runs: int = 1, window: str = ""
) -> dict[str, np.ndarray]:
    """Site A with B as its remote: `period_s`, `z`, and the `seconds` of the last run."""
    result = source.with_name(f"{peer}.npz")
    words = [python, "-c", PROGRAMS[peer], source, result, str(runs), window]
    every_core = {key: value for key, value in os.environ.items() if key != "OPENBLAS_NUM_THREADS"}
    subprocess.run(words, check=True, cwd=source.parent, stdout=subprocess.DEVNULL, env=every_core)
    with np.load(result) as found:
        return dict(found)
