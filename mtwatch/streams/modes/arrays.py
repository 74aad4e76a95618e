"""The arrays that an engine holds, at one moment, so that any thread can analyse them."""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

from mtwatch.config import Config
from mtwatch.streams.calibration.recordings import RawRecording, calibrate
from mtwatch.streams.engine import Engine
from mtwatch.streams.estimate.events import Recording
from mtwatch.streams.modes.analysis import array_modes
from mtwatch.streams.modes.results import ArrayModes, Verdict, can_judge, verdicts
from mtwatch.streams.snapshot import take_snapshot

MOST_SITES = 32  # the cost of an array grows faster than its size
RECENT_S = 6 * 3600
LEAST_RECENT_SAMPLES = 4096  # at a low rate, six hours are too few windows


@dataclass(frozen=True)
class Array:
    config: Config
    raw: tuple[RawRecording, ...]
    end_s: Fraction

    @property
    def sites(self) -> tuple[str, ...]:
        return tuple(recording.name for recording in self.raw)

    @cached_property
    def _fastest(self) -> RawRecording:
        return max(self.raw, key=lambda recording: recording.rate_hz)

    @cached_property
    def _recordings(self) -> list[Recording]:
        return [calibrate(recording, self._fastest) for recording in self.raw]

    def modes(self, since_s: float | None = None) -> ArrayModes | None:
        settings, count = self.config.estimate, self.config.modes.count
        return array_modes(self._recordings, self._fastest.rate_hz, settings, count, since_s)

    def recent_verdicts(self) -> list[Verdict] | None:
        """From the newest data alone, so that they end when their cause does. None if unknown."""
        shared_hz = sorted(recording.rate_hz for recording in self.raw)[-2]
        span_s = max(RECENT_S, LEAST_RECENT_SAMPLES / float(shared_hz))
        found = self.modes(since_s=float(self.end_s) - span_s)
        return verdicts(found.bands) if found and can_judge(found.bands) else None


def take_arrays(engine: Engine) -> list[Array]:
    """All sites form an array. Too many are divided evenly, in the order of their names."""
    stations = (station for _, station in sorted(engine.stations.items()))
    held = [found for each in stations if (found := take_snapshot(engine.config, each, []))]
    count = math.ceil(len(held) / MOST_SITES) if len(held) > 1 else 0
    parts = (held[n * len(held) // count : (n + 1) * len(held) // count] for n in range(count))
    return [
        Array(engine.config, tuple(s.raw_local for s in part), max(s.end_s for s in part))
        for part in parts
    ]
