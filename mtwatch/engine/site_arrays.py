"""The arrays that an engine holds, at one moment, so that any thread can analyse them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from mtwatch.config import Config
from mtwatch.engine.engine import Engine
from mtwatch.engine.masking import masked_for_array
from mtwatch.engine.snapshots import raw_recording
from mtwatch.engine.station import Station
from mtwatch.estimation.modes.analysis import array_modes
from mtwatch.estimation.modes.results import ArrayModes
from mtwatch.estimation.recordings import RawRecording, calibrate
from mtwatch.model.arrays import split_evenly

MOST_SITES = 32  # the cost of an array grows faster than its size


@dataclass(frozen=True)
class Array:
    config: Config
    raw: Sequence[RawRecording]

    @property
    def sites(self) -> tuple[str, ...]:
        return tuple(recording.name for recording in self.raw)

    def modes(self, before_band: Callable[[], object] = lambda: None) -> ArrayModes | None:
        fastest = max(self.raw, key=lambda recording: recording.rate_hz)
        recordings = [calibrate(recording, fastest) for recording in self.raw]
        settings, count = self.config.estimate, self.config.modes.count
        return array_modes(recordings, fastest.rate_hz, settings, count, before_band)


def _recording(engine: Engine, station: Station) -> RawRecording:
    buffers = (
        (p, k) for p in station.pipelines.values() for k in p.buffers if len(p.buffers[k].windows)
    )
    start_s = min((pipeline.held_span_s(k)[0] for pipeline, k in buffers), default=station.time_s)
    raw = raw_recording(engine.config, station)
    return masked_for_array(raw, engine.config, engine.masks, start_s, station.time_s)


def take_arrays(engine: Engine) -> list[Array]:
    """All sites form an array. Too many are divided evenly, in the order of their names."""
    stations = (station for _, station in sorted(engine.stations.items()))
    recordings = (_recording(engine, station) for station in stations)
    held = [recording for recording in recordings if recording.has_windows]
    count = math.ceil(len(held) / MOST_SITES) if len(held) > 1 else 0
    return [Array(engine.config, part) for part in split_evenly(held, count)]
