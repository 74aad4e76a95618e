"""What a process has used."""

from pathlib import Path

import psutil


def with_children(process_id: int) -> list[psutil.Process]:
    process = psutil.Process(process_id)
    return [process, *process.children(recursive=True)]


def cpu_s(process: psutil.Process) -> float:
    return sum(process.cpu_times()[:2])


def peak_memory_gb(process: psutil.Process) -> float:
    """From Linux's /proc, since psutil does not give it."""
    lines = Path(f"/proc/{process.pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) * 1024 / 1e9
