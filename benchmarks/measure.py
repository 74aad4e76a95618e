"""How long work takes, and what a process has used."""

import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import psutil


def median_s(work: Callable[[], object], runs: int = 5) -> float:
    """After one run that is not counted."""
    times_s = []
    for _ in range(runs + 1):
        began_s = time.perf_counter()
        work()
        times_s.append(time.perf_counter() - began_s)
    return float(np.median(times_s[1:]))


def with_children(process_id: int) -> list[psutil.Process]:
    process = psutil.Process(process_id)
    return [process, *process.children(recursive=True)]


def cpu_s(process: psutil.Process) -> float:
    return sum(process.cpu_times()[:2])


def peak_memory_gb(process: psutil.Process) -> float:
    """From Linux's /proc, since psutil does not give it."""
    lines = Path(f"/proc/{process.pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) * 1024 / 1e9
