"""The work that no processing of a record can avoid, each part done by a library on one core."""

import time
from pathlib import Path

import numpy as np
import zstandard
from pymseed import MS3TraceList
from scipy import fft, signal

from mtwatch.kernels.spectra import LOW_PASS, WINDOW, WINDOW_HOP
from mtwatch.simulator import Survey

CHUNK_BYTES = 5 * 8 * 8192


def read(folder: Path) -> None:
    for path in folder.glob("*.mseed"):
        MS3TraceList.from_file(path, unpack_data=True)


def compress_and_decompress(survey: Survey) -> None:
    compressor = zstandard.ZstdCompressor(1)
    for values in survey.values.values():
        data = memoryview(np.ascontiguousarray(values)).cast("B")
        for first in range(0, len(data), CHUNK_BYTES):
            zstandard.decompress(compressor.compress(data[first : first + CHUNK_BYTES]))


def transform(survey: Survey) -> None:
    for values in survey.values.values():
        for row in values:
            series = np.diff(row)
            while len(series) >= 2 * WINDOW:
                fft.rfft(np.lib.stride_tricks.sliding_window_view(series, WINDOW)[::WINDOW_HOP])
                series = signal.upfirdn(LOW_PASS, series, down=2)


def describe_limits(survey: Survey, folder: Path) -> str:
    times_s = {}
    for work, given in ((read, folder), (compress_and_decompress, survey), (transform, survey)):
        began_s = time.perf_counter()
        work(given)
        times_s[work.__name__.replace("_", " ")] = time.perf_counter() - began_s
    parts = ", ".join(f"{name} {took_s:.2f} s" for name, took_s in times_s.items())
    return f"libraries alone: {parts}; {sum(times_s.values()):.1f} s in all"
