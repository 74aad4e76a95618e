"""One stream's way from raw samples to buffered Fourier coefficients."""

import math
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from functools import lru_cache

import numpy as np

from mtwatch.config import Config
from mtwatch.kernels.spectra import BANDS, WINDOW, WINDOW_HOP
from mtwatch.model.arrays import Floats
from mtwatch.model.samples import Flag, Packet, Stream
from mtwatch.streams.buffer import WindowBuffer, Windows
from mtwatch.streams.cascade import Cascade, window_span, windows_between
from mtwatch.streams.clock import RemoteClock
from mtwatch.streams.despike.context import BLOCK
from mtwatch.streams.despike.despiker import DELAY, Cleaned, Despiker
from mtwatch.streams.despike.trains import Train
from mtwatch.streams.lines import LineSearch
from mtwatch.streams.resampler import grid_rate_hz, reach_s
from mtwatch.streams.state import State, nest, part


def same_rate_remotes(config: Config, stream: Stream) -> tuple[Stream, ...]:
    """The streams that serve as references for this one in the despiker."""
    remotes = config.first_remotes[stream.site]
    rate_hz = stream.rate_hz
    return tuple(
        Stream(name, rate_hz) for name in remotes if rate_hz in config.sites[name].rates_hz
    )


def window_hops_s(config: Config, rate_hz: Fraction) -> Mapping[int, Fraction]:
    """The decimation levels that the config's periods need, and the time between their windows."""
    settings = config.estimate
    return _hops_s(grid_rate_hz(rate_hz), settings.shortest_period_s, settings.longest_period_s)


@lru_cache(maxsize=256)
def _hops_s(grid_hz: Fraction, shortest_s: float | None, longest_s: float) -> dict[int, Fraction]:
    last = max(math.floor(math.log2(longest_s / BANDS[0].period_s(0, grid_hz))), 0)
    return {
        level: (WINDOW_HOP << level) / grid_hz
        for level in range(last + 1)
        if level == last or BANDS[-1].period_s(level, grid_hz) >= (shortest_s or 0)
    }


class Pipeline:
    """What it holds depends only on the raw samples of the stream and its remotes."""

    def __init__(self, config: Config, stream: Stream, position: int) -> None:
        self.stream, self.remotes = stream, same_rate_remotes(config, stream)
        self.rate_hz = float(stream.rate_hz)  # for comparisons, in which a Fraction is slow
        position -= position % BLOCK
        self._despiker = Despiker(position, [site for site, _ in self.remotes], config.despike)
        self._hops_s = levels = window_hops_s(config, stream.rate_hz)
        self._grid_hz, self._reach_s = grid_rate_hz(stream.rate_hz), reach_s(stream.rate_hz)
        mains_hz = tuple(config.sites[stream.site].mains_hz)
        self._cascade = Cascade(
            position - DELAY, max(levels) + 1, stream.rate_hz, mains_hz, config.despike.notch_lines
        )
        self._held_lag: Floats | None = None  # of the samples that are inside the despiker
        self._cleaned: list[tuple[Cleaned, Floats | None]] = []  # with their lags
        self._raw: list[tuple[Packet, Sequence[Packet]]] = []  # that the clocks have yet to see
        self.clocks = {
            name: RemoteClock(config.sites[stream.site], config.sites[name], stream.rate_hz)
            for name, _ in self.remotes
        }
        self.buffers = {level: WindowBuffer(config.estimate.buffer_windows) for level in levels}
        self.began_at = position
        self.grew_at = position  # the position when a buffer last grew

    @property
    def position(self) -> int:
        """The next sample wanted."""
        return self._despiker.position

    @property
    def time_s(self) -> Fraction:
        return self.position / self.stream.rate_hz

    @property
    def settled_s(self) -> Fraction:
        """Every window that ends by this time is in its buffer."""
        return (self.position - DELAY) / self.stream.rate_hz - self._reach_s

    @property
    def is_empty(self) -> bool:
        return self._despiker.is_empty

    @property
    def has_windows(self) -> bool:
        return any(len(buffer.windows) for buffer in self.buffers.values())

    def despike(self, own: Packet, remotes: Sequence[Packet]) -> list[Flag]:
        """Take whole blocks from `position` on; all the packets span the same samples.

        `transform` must follow, before anything but the position is asked for.
        """
        levels = np.concatenate([own.values, *(remote.values for remote in remotes)])
        origin, lag = self.position - DELAY, self._delayed_lag(own)
        stretches, flags = self._despiker.process(levels)
        for cleaned in stretches:
            first = cleaned.first - origin
            own_lag = None if lag is None else lag[:, first : first + cleaned.missing.shape[1]]
            self._cleaned.append((cleaned, own_lag))
        self._raw.append((own, remotes))
        return flags

    def transform(self) -> None:
        """Take what has been despiked on into the buffers."""
        self._despiker.learn()
        for cleaned, lag in self._cleaned:
            self._buffer(self._cascade.push(cleaned, lag))
        for own, remotes in self._raw:
            for clock, remote in zip(self.clocks.values(), remotes, strict=True):
                clock.see(own.values, remote.values, own.first)
        self._cleaned.clear()
        self._raw.clear()
        self._buffer(self._cascade.skip_to(self.position - DELAY))

    def _delayed_lag(self, own: Packet) -> Floats | None:
        """The lags from `position` - DELAY on, in step with what the despiker puts out."""
        if own.lag is None and self._held_lag is None:
            return None
        lag = np.zeros((len(own.values), DELAY + own.values.shape[1]))
        if self._held_lag is not None:
            lag[:, :DELAY] = self._held_lag
        if own.lag is not None:
            np.copyto(lag[:, DELAY:], own.lag, where=~np.isnan(own.values))
        self._held_lag = lag[:, -DELAY:].copy() if lag[:, -DELAY:].any() else None
        return lag

    def skip_to(self, position: int) -> None:
        """Pass over silence, which an empty pipeline can do in one step."""
        self._despiker.skip_to(position)
        for clock in self.clocks.values():
            clock.skip_to(position)
        self._buffer(self._cascade.skip_to(position - DELAY))

    def _buffer(self, found: Iterable[tuple[int, Windows]]) -> None:
        for level, windows in found:
            if level in self.buffers:
                self.buffers[level].extend(windows)
                self.grew_at = self.position

    def aligned(
        self, remote: Stream, level: int, windows: Windows, known_s: float = math.inf
    ) -> Windows:
        """A remote's windows on this site's clock, by what had been measured at `known_s`."""
        if remote.rate_hz != self.stream.rate_hz or remote.site not in self.clocks:
            return windows
        return self.clocks[remote.site].aligned(level, windows, known_s)

    def line_searches(self) -> list[tuple[float, LineSearch]]:
        return self._cascade.searches()

    def trains(self) -> list[Train]:
        """Of pulses that have been subtracted, the newest last."""
        trains = self._despiker.trains
        return [train for train in (*trains.ended, trains.train) if train and train.subtracted]

    def windows_within(self, level: int, start_s: Fraction, end_s: Fraction) -> Windows:
        span = windows_between(self.stream.rate_hz, level, start_s, end_s)
        return self.buffers[level].windows.between(*span)

    def window_span_s(self, level: int, window: int) -> tuple[Fraction, Fraction]:
        first, stop = window_span(level, window)
        return first / self._grid_hz - self._reach_s, stop / self._grid_hz + self._reach_s

    def held_span_s(self, level: int) -> tuple[Fraction, Fraction]:
        """What the windows of a buffer that is not empty cover, less the reach of the filters."""
        index, hop_s = self.buffers[level].windows.index, self._hops_s[level]
        return int(index[0]) * hop_s, (int(index[-1]) + WINDOW // WINDOW_HOP) * hop_s

    @property
    def complete_from(self) -> dict[int, int]:
        return {level: buffer.complete_from for level, buffer in self.buffers.items()}

    def has_lost_windows_after(self, level: int, time_s: Fraction) -> bool:
        return self.window_span_s(level, self.buffers[level].complete_from - 1)[0] >= time_s

    def next_window(self, level: int) -> int:
        return self._cascade.next_window(level)

    def next_windows(self) -> dict[int, int]:
        return {level: self.next_window(level) for level in self.buffers}

    def refill(self, windows: Mapping[int, Windows], complete_from: Mapping[int, int]) -> None:
        """Take from stored buffers, which may reach further than this, what is behind it."""
        for level, buffer in self.buffers.items():
            stop = self.next_window(level)
            buffer.complete_from = min(complete_from.get(level, buffer.complete_from), stop)
            if level in windows:
                buffer.extend(windows[level][windows[level].index < stop])

    def state(self) -> State:
        """All but the buffers, which are stored a page at a time."""
        return {
            "position": np.array(self.position),
            "complete_from": np.array(list(self.complete_from.items()), np.int64),
            **({} if self._held_lag is None else {"lag": self._held_lag}),
            **nest({"despiker": self._despiker.state(), "cascade": self._cascade.state()}),
            **nest({f"clock:{name}": clock.state() for name, clock in self.clocks.items()}),
        }

    @classmethod
    def restored(cls, config: Config, stream: Stream, state: State) -> "Pipeline":
        pipeline = cls(config, stream, int(state["position"]))
        pipeline._despiker.restore(part(state, "despiker"))
        pipeline._cascade.restore(part(state, "cascade"))
        for name, clock in pipeline.clocks.items():
            clock.restore(part(state, f"clock:{name}"))
        pipeline._held_lag = state.get("lag")
        for level, window in state["complete_from"].tolist():
            if level in pipeline.buffers:
                pipeline.buffers[level].complete_from = window
        return pipeline
