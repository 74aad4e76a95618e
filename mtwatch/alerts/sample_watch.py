"""Alerts on a site's continuous stream of raw samples."""

from collections.abc import Sequence

import numpy as np

from mtwatch.alerts.clock_offset import ClockWatch
from mtwatch.alerts.dead_channel import COUNTS, HealthWatch, count_blocks
from mtwatch.alerts.frames import Scales, blocks_in_frame
from mtwatch.alerts.noise_onset import SPIKY_FRAMES, NoiseWatch
from mtwatch.alerts.periodic_gaps import GapWatch
from mtwatch.alerts.reference_channels import OWN_ROWS, ReferenceChannels
from mtwatch.alerts.site_alerts import SiteAlerts
from mtwatch.alerts.state_machine import Transition
from mtwatch.config import Config
from mtwatch.model.arrays import Floats, Ints
from mtwatch.model.samples import CHANNELS, Flag, Packet, Stream
from mtwatch.streams.despike.context import BLOCK
from mtwatch.streams.pipeline import same_rate_remotes
from mtwatch.streams.state import State, nest, part

MOST_REMOTES = 2
FORGETS_AFTER_FRAMES = SPIKY_FRAMES + 2  # of silence, from when more of it changes nothing
_SILENCE_AT_ONCE = 256 * BLOCK


class SampleWatch:
    """What it gives depends on the samples alone, not on how many come in one call."""

    def __init__(self, config: Config, stream: Stream, position: int) -> None:
        site, self._rate_hz = config.sites[stream.site], float(stream.rate_hz)
        self._remotes = [name for name, _ in same_rate_remotes(config, stream)][:MOST_REMOTES]
        self._frame = BLOCK * blocks_in_frame(stream.rate_hz)
        frame_s = self._frame / self._rate_hz
        self.alerts = alerts = SiteAlerts(config.alerts, stream.site, "samples", frame_s)
        alerts.judged_to_s = (position - position % self._frame) / self._rate_hz
        self._position = self._silent_from = position
        self._rows = OWN_ROWS + 2 * len(self._remotes)
        self._scales = Scales(stream.rate_hz, self._rows)
        self._unfinished = np.zeros(
            (COUNTS + 1, OWN_ROWS + 1), np.int64
        )  # the counts of the frame so far
        mains_cycles = [hz / self._rate_hz for hz in site.mains_hz]
        references = ReferenceChannels(len(self._remotes), self._scales.factors[:-1], mains_cycles)
        self._health = HealthWatch(site, alerts, frame_s)
        self._gaps = GapWatch(alerts, stream.rate_hz, self._frame)
        self._noise = NoiseWatch(site, stream.rate_hz, alerts, references, self._frame)
        self._clock = ClockWatch(config, stream, self._remotes, alerts)
        # What was learnt of other remotes is not restored.
        self._layout = np.frombuffer(" ".join(self._remotes).encode(), np.uint8)

    def see(
        self, own: Packet, remotes: Sequence[Packet], flags: Sequence[Flag]
    ) -> list[Transition]:
        """Whole blocks of raw samples, and the flags that the despiker raised on taking them."""
        magnetic = (remote.values[:2] for remote in remotes[:MOST_REMOTES])
        self._take(np.concatenate([own.values, *magnetic]), flags)
        return self._take_transitions()

    def skip_to(self, position: int) -> list[Transition]:
        """The stream is silent up to here."""
        stop = min(position, self._silent_from + FORGETS_AFTER_FRAMES * self._frame)
        while (count := min(stop - self._position, _SILENCE_AT_ONCE)) > 0:
            self._take(np.full((self._rows, count), np.nan), ())
        self._position = position
        return self._take_transitions()

    def _take_transitions(self) -> list[Transition]:
        end = self._position - self._position % self._frame
        return self.alerts.take_transitions(end / self._rate_hz)

    def _take(self, values: Floats, flags: Sequence[Flag]) -> None:
        first = self._position
        self._position += values.shape[1]
        present = np.asarray(~np.isnan(values[:OWN_ROWS]).all(axis=0))
        if not present.all():  # so that silence is the same whether it is read or skipped
            values[:, ~present] = np.nan
        if present.any():
            self._silent_from = self._position - int(present[::-1].argmax()) // BLOCK * BLOCK
        ends = range(first - first % self._frame + self._frame, self._position + 1, self._frame)
        counts = self._count_frames(values, flags, first, ends)
        scales = self._scales.push(values, first)
        self._gaps.see(present, first, ends)
        if ends:
            ends_s = [end / self._rate_hz for end in ends]
            heard, unusable = self._health.see(counts[:, :-1, :-1], ends_s)
            self._noise.see(scales[:-1], ends, heard, unusable, counts[:, -1])
            self._clock.see(scales, ends)

    def _count_frames(self, values: Floats, flags: Sequence[Flag], first: int, ends: range) -> Ints:
        """For each frame that ends: the health of each channel, and last the blocks with spikes."""
        counts = np.zeros((values.shape[1] // BLOCK + 1, *self._unfinished.shape), np.int64)
        counts[0], counts[1:, :-1, :-1] = self._unfinished, count_blocks(values[:OWN_ROWS])
        for flag in flags:
            if flag.kind != "gap":
                block = min(max((flag.found_at - first) // BLOCK, 1), len(counts) - 1)
                counts[block, -1, CHANNELS.index(flag.channel)] = counts[block, -1, -1] = 1
        totals = counts.cumsum(axis=0)
        frames = totals[(ends.start - first) // BLOCK :: self._frame // BLOCK]
        self._unfinished = totals[-1] - frames[-1] if ends else totals[-1]
        return np.diff(frames, axis=0, prepend=0)

    def _parts(
        self,
    ) -> dict[str, SiteAlerts | HealthWatch | GapWatch | ClockWatch | Scales | NoiseWatch]:
        return {
            "alerts": self.alerts,
            "health": self._health,
            "gaps": self._gaps,
            "clock": self._clock,
            "scales": self._scales,
            "noise": self._noise,
        }

    def state(self) -> State:
        own = {"silent_from": np.array(self._silent_from), "unfinished": self._unfinished}
        parts = nest({name: each.state() for name, each in self._parts().items()})
        return own | {"partners": self._layout} | parts

    def restore(self, state: State) -> None:
        if not state:
            return
        self._silent_from, self._unfinished = int(state["silent_from"]), state["unfinished"]
        same_remotes = np.array_equal(state["partners"], self._layout)
        for name, each in self._parts().items():
            if same_remotes or name not in ("scales", "noise"):
                each.restore(part(state, name))
