"""Raw and cleaned samples, reduced to what a screen can show, and their spectra."""

import math
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from mtwatch.config import Config
from mtwatch.db.archive import CHUNK_SAMPLES, Archive, Holding
from mtwatch.db.store import Store
from mtwatch.jobs.cleaned_series import cleaned_packets
from mtwatch.kernels.time_frequency import band_pass
from mtwatch.model.arrays import Floats
from mtwatch.model.errors import InputError
from mtwatch.model.samples import CHANNELS, Stream, assemble
from mtwatch.model.timebase import describe_duration, to_datetime

MOST_POINTS = 600
MOST_CLEANED_SAMPLES = 2**18
MOST_TRANSFORMED_SAMPLES = 2**21
LONGEST_SEGMENT, SHORTEST_SEGMENT = 16384, 32
BANDS_PER_DECADE = 24


class Window(NamedTuple):
    """Samples first:stop of one stream."""

    config: Config
    holding: Holding
    first: int
    stop: int

    @property
    def start(self) -> datetime:
        return to_datetime(self.first / self.holding.stream.rate_hz)

    @property
    def end(self) -> datetime:
        return to_datetime(self.stop / self.holding.stream.rate_hz)

    def require_at_most(self, samples: int, what: str) -> None:
        if self.stop - self.first > samples:
            longest = describe_duration(float(samples / self.holding.stream.rate_hz))
            raise InputError(f"{what} can be made of up to {longest}; choose a shorter span")


def reduced(store: Store, window: Window, band_s: tuple[float, float] | None) -> dict[str, Any]:
    """Arrays in raw units, with a row for each of CHANNELS. The cost is bounded for any span.

    With `band_s`, the envelopes hold only those periods. The spectra are never filtered.
    """
    config, held, first, stop = window
    stream, step = held.stream, math.ceil((stop - first) / MOST_POINTS)
    # On multiples of the step, so that points keep their samples as a live span moves on.
    first = max(first - first % step, min(held.first, first))
    found: dict[str, Any] = {"first": first, "step": step, "sampled": step > CHUNK_SAMPLES}

    def shown(values: Floats) -> Floats:
        return envelope(
            band_pass(values, float(stream.rate_hz), *band_s) if band_s else values, step
        )

    if stop - first > MOST_CLEANED_SAMPLES + step:
        if band_s:
            window.require_at_most(MOST_TRANSFORMED_SAMPLES, "a band-passed series")
            return found | {"raw": shown(Archive(store).read(stream, first, stop).values)}
        return found | {"raw": _long_envelope(Archive(store), stream, first, stop, step)}
    pairs = list(cleaned_packets(store, config, stream, first, stop))
    for n, name in enumerate(("raw", "cleaned")):
        values = assemble(stream, first, stop, (pair[n] for pair in pairs)).values
        found[name] = shown(values)
        found["period_s"], found[f"{name}_spectrum"] = spectrum(values, float(stream.rate_hz))
    return found


def envelope(values: Floats, step: int) -> Floats:
    """(rows, points, 2) the least and greatest of each `step` samples, so that no spike is lost."""
    starts = np.arange(0, values.shape[1], step)
    return np.stack([each.reduceat(values, starts, axis=1) for each in (np.fmin, np.fmax)], axis=2)


def _long_envelope(archive: Archive, stream: Stream, first: int, stop: int, step: int) -> Floats:
    """Of a point that has more samples than a block, only a block's worth is read."""
    starts = range(first, stop, step)
    points = np.full((len(CHANNELS), len(starts), 2), np.nan)
    at_once = max(8 * CHUNK_SAMPLES // step, 1) if step <= CHUNK_SAMPLES else 1
    at = archive.next_sample(stream, first)
    while at is not None and at < stop:
        n = (at - first) // step
        end = min(starts[n] + at_once * step, stop)
        span = (starts[n], end) if step <= CHUNK_SAMPLES else (at, min(at + CHUNK_SAMPLES, end))
        points[:, n : n + at_once] = envelope(archive.read(stream, *span).values, step)
        at = archive.next_sample(stream, end)
    return points


def spectrum(values: Floats, rate_hz: float) -> tuple[Floats, Floats]:
    """Periods in s, ascending, and (rows, periods) one-sided amplitude density per root Hz.

    Welch's method on first differences, which keeps the red spectrum from leaking and lets
    a gap count as nothing.
    """
    steps = np.diff(values, axis=1)
    length = min(2 ** int(math.log2(max(steps.shape[1] // 2, 1))), LONGEST_SEGMENT)
    if length < SHORTEST_SEGMENT:
        return np.empty(0), np.empty((len(values), 0))
    segments = np.lib.stride_tricks.sliding_window_view(steps, length, axis=1)[:, :: length // 2]
    taper = np.hanning(length) * ~np.isnan(segments)
    bins = np.arange(2, length // 2)
    power = (np.abs(np.fft.rfft(np.nan_to_num(segments) * taper)[..., bins]) ** 2).sum(axis=1)
    weight = (taper**2).sum(axis=(1, 2))
    density = 2 * power / (rate_hz * np.where(weight > 0, weight, np.nan)[:, None])
    density /= (2 * np.sin(np.pi * bins / length)) ** 2
    band = (BANDS_PER_DECADE * np.log10(bins)).astype(int)
    _, starts, counts = np.unique(band, return_index=True, return_counts=True)
    period_s = length / rate_hz / (np.add.reduceat(bins, starts) / counts)
    return period_s[::-1], np.sqrt(np.add.reduceat(density, starts, axis=1) / counts)[:, ::-1]
