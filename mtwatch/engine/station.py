"""All that the engine holds of one site."""

from collections.abc import Callable
from fractions import Fraction

from mtwatch.alerts.sample_watch import SampleWatch
from mtwatch.alerts.transfer_change import ChangeWatch
from mtwatch.config import Config
from mtwatch.engine.intervals import Intervals, levels_in_span
from mtwatch.engine.record_blocks import RecordBlocks
from mtwatch.model.samples import Stream
from mtwatch.streams.pipeline import Pipeline, window_hops_s
from mtwatch.streams.state import State, nest, part


class Station:
    def __init__(self, config: Config, site: str) -> None:
        self.site, self._config = site, config
        self.streams = tuple(Stream(site, rate_hz) for rate_hz in config.sites[site].rates_hz)
        self.pipelines: dict[Stream, Pipeline] = {}  # of the streams that have had samples
        self.sample_watch: SampleWatch | None = None  # of the continuous stream, once it has begun
        self.blocks = {stream: RecordBlocks(config, stream) for stream in self.streams}
        self.change_watch = ChangeWatch(config, site)
        self.intervals = Intervals(
            length_s
            for length_s in config.estimate.intervals_s
            if any(self.levels_in_span(stream, length_s) for stream in self.streams)
        )
        # Samples came late, so what was made of the time from here on must be made again.
        self.stale_from_s: Fraction | None = None

    @property
    def time_s(self) -> Fraction:
        """No sample from this time on has been taken in."""
        times_s = [pipeline.time_s for pipeline in self.pipelines.values()]
        return max([Fraction(self.intervals.closed_to_s), *times_s])

    @property
    def closed_to_s(self) -> Fraction:
        """No span or spectral block that has been dealt with ends later."""
        ends_s = (blocks.closed_to_s for blocks in self.blocks.values())
        return max([Fraction(self.intervals.closed_to_s), *ends_s])

    def levels_in_span(self, stream: Stream, length_s: int) -> list[int]:
        hops_s = window_hops_s(self._config, stream.rate_hz)
        return levels_in_span(self._config.estimate, hops_s, length_s)

    def start(self, stream: Stream, position: int) -> Pipeline:
        pipeline = self.pipelines[stream] = Pipeline(self._config, stream, position)
        if stream == self.streams[0]:
            self.sample_watch = SampleWatch(self._config, stream, pipeline.position)
        self.intervals.begin(position / stream.rate_hz)
        self.blocks[stream].begin(position / stream.rate_hz)
        return pipeline

    def restart(self, stream: Stream, position: int) -> None:
        """Go on from `position` with the buffers alone, after a failure."""
        failed, fresh = self.pipelines[stream], self.start(stream, position)
        fresh.buffers, fresh.began_at = failed.buffers, failed.began_at

    def next_window_s(self, after_s: int, length_s: int) -> Fraction:
        """No window that spans of this length could use starts between `after_s` and this time."""
        starts_s = []
        for stream, pipeline in self.pipelines.items():
            for level in self.levels_in_span(stream, length_s):
                later = pipeline.windows_within(level, Fraction(after_s), pipeline.time_s)
                window = int(later.index[0]) if len(later) else pipeline.next_window(level)
                starts_s.append(pipeline.window_span_s(level, window)[0])
        return min(starts_s, default=self.time_s)

    def mark_stale(self, time_s: Fraction) -> None:
        self.stale_from_s = time_s if self.stale_from_s is None else min(self.stale_from_s, time_s)

    def state(self) -> State:
        parts = {"intervals": self.intervals.state(), "change": self.change_watch.state()}
        for stream, pipeline in self.pipelines.items():
            parts[_key(stream)] = pipeline.state()
            parts[_blocks_key(stream)] = self.blocks[stream].state()
        if self.sample_watch is not None:
            parts["samples"] = self.sample_watch.state()
        return nest(parts)

    def pipeline_state(self, stream: Stream) -> State:
        """Its part of `state`."""
        return nest({_key(stream): self.pipelines[stream].state()})

    def restore_intervals(self, state: State) -> None:
        self.intervals.restore(part(state, "intervals"))
        self.change_watch.restore(part(state, "change"))
        self.restore_blocks(state)

    def restore_blocks(self, state: State) -> None:
        for stream, blocks in self.blocks.items():
            blocks.restore(part(state, _blocks_key(stream)))

    def restore_pipelines(self, state: State) -> None:
        """They may come from an earlier state than the intervals, to fill the buffers again."""
        self.pipelines, self.sample_watch = {}, None
        for stream in self.streams:
            if saved := part(state, _key(stream)):
                pipeline = self.pipelines[stream] = Pipeline.restored(self._config, stream, saved)
                if stream == self.streams[0]:
                    self.sample_watch = SampleWatch(self._config, stream, pipeline.position)
                    self.sample_watch.restore(part(state, "samples"))


def saved_position(state: State, stream: Stream) -> int | None:
    saved = part(state, _key(stream))
    return int(saved["position"]) if saved else None


def with_pipeline_state(state: State, new: State) -> State:
    """Which windows the buffers have lost stays as it was, since they are stored apart."""
    prefix = next(iter(new)).partition("/")[0] + "/"
    kept = {key: array for key, array in state.items() if not key.startswith(prefix)}
    return kept | new | {f"{prefix}complete_from": state[f"{prefix}complete_from"]}


def with_changed_blocks(
    config: Config, site: str, state: State, change: Callable[[RecordBlocks], None]
) -> State:
    """`change` is done to the spectral blocks of each of the site's streams."""
    for rate_hz in config.sites[site].rates_hz:
        blocks, key = (
            RecordBlocks(config, Stream(site, rate_hz)),
            _blocks_key(Stream(site, rate_hz)),
        )
        blocks.restore(part(state, key))
        change(blocks)
        state = {name: array for name, array in state.items() if not name.startswith(f"{key}/")}
        state |= nest({key: blocks.state()})
    return state


def _blocks_key(stream: Stream) -> str:
    return f"blocks at {_key(stream)}"


def _key(stream: Stream) -> str:
    return f"{stream.rate_hz.numerator}:{stream.rate_hz.denominator} Hz"
