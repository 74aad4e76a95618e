"""The arrays that an engine holds, at one moment, so that any thread can analyse them."""

import math
from dataclasses import dataclass

from mtwatch.config import Config
from mtwatch.streams.calibration.recordings import RawRecording, calibrate
from mtwatch.streams.engine import Engine
from mtwatch.streams.modes.analysis import array_modes
from mtwatch.streams.modes.results import ArrayModes
from mtwatch.streams.snapshot import take_snapshot

MOST_SITES = 32  # the cost of an array grows faster than its size


@dataclass(frozen=True)
class Array:
    config: Config
    raw: tuple[RawRecording, ...]

    @property
    def sites(self) -> tuple[str, ...]:
        return tuple(recording.name for recording in self.raw)

    def modes(self) -> ArrayModes | None:
        fastest = max(self.raw, key=lambda recording: recording.rate_hz)
        recordings = [calibrate(recording, fastest) for recording in self.raw]
        settings, count = self.config.estimate, self.config.modes.count
        return array_modes(recordings, fastest.rate_hz, settings, count)


def take_arrays(engine: Engine) -> list[Array]:
    """All sites form an array. Too many are divided evenly, in the order of their names."""
    stations = (station for _, station in sorted(engine.stations.items()))
    held = [found for each in stations if (found := take_snapshot(engine.config, each, []))]
    count = math.ceil(len(held) / MOST_SITES) if len(held) > 1 else 0
    parts = (held[n * len(held) // count : (n + 1) * len(held) // count] for n in range(count))
    return [Array(engine.config, tuple(each.raw_local for each in part)) for part in parts]
