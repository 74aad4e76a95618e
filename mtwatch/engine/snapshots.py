"""Taking a snapshot of stations' buffers, for an estimate."""

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

from mtwatch.config import Config
from mtwatch.engine.station import Station
from mtwatch.estimation.recordings import RawRecording
from mtwatch.estimation.snapshot import Snapshot
from mtwatch.model.samples import Stream
from mtwatch.streams.buffer import Windows
from mtwatch.streams.corrections import summarise
from mtwatch.streams.pipeline import window_hops_s


def take_snapshot(
    config: Config,
    local: Station,
    remotes: Sequence[Station],
    span_s: tuple[int, int] | None = None,
) -> Snapshot | None:
    """Of the whole record, or of the span with this start and length. None if there is no data."""
    own = raw_recording(config, local, span_s)
    held_s = [
        pipeline.held_span_s(level)
        for stream, pipeline in local.pipelines.items()
        for level, windows in own.streams[stream.rate_hz].items()
        if len(windows)
    ]
    if not held_s:
        return None
    if span_s is None:
        own = _with_blocks(own, local, remotes)
        starts_s = [
            blocks[0].first * window_hops_s(config, rate_hz)[level]
            for rate_hz, levels in own.blocks.items()
            for level, blocks in levels.items()
        ]
        start_s = min(*starts_s, *(start for start, _ in held_s), held_s[0][0])
        end_s = max(end for _, end in held_s)
    else:
        start_s, end_s = Fraction(span_s[0]), Fraction(sum(span_s))
    others = tuple(_aligned(raw_recording(config, remote, span_s), local) for remote in remotes)
    length_s = None if span_s is None else span_s[1]
    settings = config.method(local.site), config.estimate, config.despike
    # The whole record holds the site's past itself.
    history = {} if span_s is None else local.intervals.history
    # The pipelines may be any way past a span, so only the whole record can state these.
    corrections = summarise(local.pipelines.values()) if span_s is None else {}
    return Snapshot(*settings, own, others, history, start_s, end_s, length_s, corrections)


def _aligned(remote: RawRecording, local: Station) -> RawRecording:
    streams = dict(remote.streams)
    for (_, rate_hz), pipeline in local.pipelines.items():
        if rate_hz in streams:
            stream, levels = Stream(remote.name, rate_hz), streams[rate_hz].items()
            streams[rate_hz] = {k: pipeline.aligned(stream, k, windows) for k, windows in levels}
    return replace(remote, streams=streams)


def _with_blocks(own: RawRecording, local: Station, remotes: Sequence[Station]) -> RawRecording:
    """With the spectral blocks that it needs, and without the windows that those hold."""
    pipelines = {s: p for station in (local, *remotes) for s, p in station.pipelines.items()}
    streams, blocks = {rate_hz: dict(levels) for rate_hz, levels in own.streams.items()}, {}
    for stream in local.pipelines:
        blocks[stream.rate_hz] = found = local.blocks[stream].before_buffers(pipelines)
        for level, held in found.items():
            windows = streams[stream.rate_hz][level]
            first = windows.index.searchsorted(max(block.last for block in held), "right")
            streams[stream.rate_hz][level] = windows[first:]
    return replace(own, streams=streams, blocks=blocks)


def raw_recording(
    config: Config, station: Station, span_s: tuple[int, int] | None = None
) -> RawRecording:
    streams: dict[Fraction, dict[int, Windows]] = {}
    for stream in sorted(station.pipelines):
        pipeline = station.pipelines[stream]
        if span_s is None:
            levels = {level: buffer.windows for level, buffer in pipeline.buffers.items()}
        else:
            edges_s = Fraction(span_s[0]), Fraction(sum(span_s))
            wanted = station.levels_in_span(stream, span_s[1])
            levels = {level: pipeline.windows_within(level, *edges_s) for level in wanted}
        streams[stream.rate_hz] = levels
    return RawRecording(station.site, config.sites[station.site], streams)
