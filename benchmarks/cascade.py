"""Processor time from cleaned samples to buffered coefficients, and the size of full buffers.

python -m benchmarks.cascade
"""

import time
from fractions import Fraction

import numpy as np

from mtwatch.config import parse_config
from mtwatch.config.buffers import affordable_windows
from mtwatch.streams.buffer import WindowBuffer, Windows
from mtwatch.streams.cascade import Cascade
from mtwatch.streams.despike.despiker import Cleaned
from mtwatch.streams.pipeline import window_hops_s

# Sites, their rate, and samples in a call and in all.
LIVE = [(100, 1024, 960, 96_000), (100, 1000, 960, 96_000), (1000, 1, 192, 96_000)]
BATCH = (2, 1, 28_800, 172_800)


def measure(sites: int, rate: int, each: int, samples: int) -> tuple[float, float]:
    """Seconds for one site, the least of three tries, and gigabytes for all."""
    config = parse_config({"sites": {f"S{n}": {"sample_rate": rate} for n in range(sites)}})
    levels, mains_hz = len(window_hops_s(config, Fraction(rate))), config.sites["S0"].mains_hz
    capacity, rng = (
        affordable_windows(config.sites.values(), config.estimate),
        np.random.default_rng(0),
    )
    differences, replaced = rng.normal(size=(5, each)), rng.random((5, each)) < 1e-4
    missing, times_s = np.zeros((5, each), bool), []
    for _ in range(3):
        cascade = Cascade(0, levels, Fraction(rate), tuple(mains_hz))
        buffers, start_s = [WindowBuffer(capacity) for _ in range(levels)], time.process_time()
        for first in range(0, samples, each):
            for level, windows in cascade.push(Cleaned(first, differences, replaced, missing)):
                buffers[level].extend(windows)
        times_s.append(time.process_time() - start_s)
    full = Windows.allocate(capacity * 9 // 8)
    return min(times_s), sites * levels * sum(each.nbytes for each in vars(full).values()) / 1e9


def main() -> None:
    for sites, rate, each, samples in LIVE:
        seconds, gigabytes = measure(sites, rate, each, samples)
        share = sites * seconds * rate / samples
        print(f"{sites} sites at {rate} Hz: {share:.2%} of a core, {gigabytes:.1f} GB when full")
    print(f"two days at 1 Hz: {1000 * measure(*BATCH)[0]:.0f} ms a site")


if __name__ == "__main__":
    main()
