"""The arrays that an engine holds, at one moment, so that any thread can analyse them."""

import math
from dataclasses import dataclass
from fractions import Fraction

from mtwatch.config import Config
from mtwatch.streams.engine import Engine
from mtwatch.streams.estimate.events import Recording
from mtwatch.streams.modes.analysis import array_modes
from mtwatch.streams.modes.results import ArrayModes, Verdict, can_judge, verdicts
from mtwatch.streams.snapshot import Snapshot, take_snapshot

MOST_SITES = 32  # the cost of an array grows faster than its size
RECENT_S = 6 * 3600
LEAST_RECENT_SAMPLES = 4096  # at a low rate, six hours are too few windows


@dataclass(frozen=True)
class Array:
    config: Config
    recordings: tuple[Recording, ...]
    rate_hz: Fraction
    end_s: Fraction

    @property
    def sites(self) -> tuple[str, ...]:
        return tuple(recording.site for recording in self.recordings)

    def modes(self, since_s: float | None = None) -> ArrayModes | None:
        settings, count = self.config.estimate, self.config.modes.count
        return array_modes(self.recordings, self.rate_hz, settings, count, since_s)

    def recent_verdicts(self) -> list[Verdict] | None:
        """From the newest data alone, so that they end when their cause does. None if unknown."""
        span_s = max(RECENT_S, LEAST_RECENT_SAMPLES / float(self.rate_hz))
        found = self.modes(since_s=float(self.end_s) - span_s)
        return verdicts(found.bands) if found and can_judge(found.bands) else None


def take_arrays(engine: Engine) -> list[Array]:
    """Sites at one rate form an array. Too many are divided evenly, in the order of their names."""
    by_rate: dict[Fraction, list[Snapshot]] = {}
    for _, station in sorted(engine.stations.items()):
        if snapshot := take_snapshot(engine.config, station, []):
            by_rate.setdefault(snapshot.rate_hz, []).append(snapshot)
    arrays = []
    for rate_hz, held in sorted(by_rate.items()):
        parts = math.ceil(len(held) / MOST_SITES)
        for n in range(parts if len(held) > 1 else 0):
            part = held[n * len(held) // parts : (n + 1) * len(held) // parts]
            recordings, end_s = tuple(s.local for s in part), max(s.end_s for s in part)
            arrays.append(Array(engine.config, recordings, rate_hz, end_s))
    return arrays
