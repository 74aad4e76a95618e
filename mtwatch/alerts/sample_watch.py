"""Alerts on a site's continuous stream of raw samples."""

from collections.abc import Sequence

import numpy as np

from mtwatch.alerts.clock_offset import ClockWatch
from mtwatch.alerts.dead_channel import COUNTS, HealthWatch, count_hops
from mtwatch.alerts.frames import Scales, hops_in_turn
from mtwatch.alerts.noise_onset import SPIKY_TURNS, NoiseWatch
from mtwatch.alerts.periodic_gaps import GapWatch
from mtwatch.alerts.reference_channels import OWN_ROWS, Witnesses
from mtwatch.alerts.site_alerts import Book
from mtwatch.alerts.state_machine import Transition
from mtwatch.config import Config
from mtwatch.model.arrays import Floats, Ints
from mtwatch.model.samples import CHANNELS, Flag, Packet, Stream
from mtwatch.streams.despike.context import HOP
from mtwatch.streams.pipeline import partners_of
from mtwatch.streams.state import State, nest, part

MOST_PARTNERS = 2
FORGETS_AFTER_TURNS = SPIKY_TURNS + 2  # of silence, from when more of it changes nothing
_SILENCE_AT_ONCE = 256 * HOP


class SampleWatch:
    """What it gives depends on the samples alone, not on how many come in one call."""

    def __init__(self, config: Config, stream: Stream, position: int) -> None:
        site, self._rate_hz = config.sites[stream.site], float(stream.rate_hz)
        self._partners = [name for name, _ in partners_of(config, stream)][:MOST_PARTNERS]
        self._turn = HOP * hops_in_turn(stream.rate_hz)
        turn_s = self._turn / self._rate_hz
        self.book = book = Book(config.alerts, stream.site, "samples", turn_s)
        book.judged_to_s = (position - position % self._turn) / self._rate_hz
        self._position = self._silent_from = position
        self._rows = OWN_ROWS + 2 * len(self._partners)
        self._scales = Scales(stream.rate_hz, self._rows)
        self._unfinished = np.zeros(
            (COUNTS + 1, OWN_ROWS + 1), np.int64
        )  # the counts of the turn so far
        mains_cycles = [hz / self._rate_hz for hz in site.mains_hz]
        witnesses = Witnesses(len(self._partners), self._scales.factors[:-1], mains_cycles)
        self._health = HealthWatch(site, book, turn_s)
        self._gaps = GapWatch(book, stream.rate_hz, self._turn)
        self._noise = NoiseWatch(site, stream.rate_hz, book, witnesses, self._turn)
        self._clock = ClockWatch(config, stream, self._partners, book)
        # What was learnt of other partners is not restored.
        self._layout = np.frombuffer(" ".join(self._partners).encode(), np.uint8)

    def see(
        self, own: Packet, partners: Sequence[Packet], flags: Sequence[Flag]
    ) -> list[Transition]:
        """Whole hops of raw samples, and the flags that the despiker raised on taking them."""
        magnetic = (partner.values[:2] for partner in partners[:MOST_PARTNERS])
        self._take(np.concatenate([own.values, *magnetic]), flags)
        return self._close_turn()

    def skip_to(self, position: int) -> list[Transition]:
        """The stream is silent up to here."""
        stop = min(position, self._silent_from + FORGETS_AFTER_TURNS * self._turn)
        while (count := min(stop - self._position, _SILENCE_AT_ONCE)) > 0:
            self._take(np.full((self._rows, count), np.nan), ())
        self._position = position
        return self._close_turn()

    def _close_turn(self) -> list[Transition]:
        end = self._position - self._position % self._turn
        return self.book.close_turn(end / self._rate_hz)

    def _take(self, values: Floats, flags: Sequence[Flag]) -> None:
        first = self._position
        self._position += values.shape[1]
        present = np.asarray(~np.isnan(values[:OWN_ROWS]).all(axis=0))
        if not present.all():  # so that silence is the same whether it is read or skipped
            values[:, ~present] = np.nan
        if present.any():
            self._silent_from = self._position - int(present[::-1].argmax()) // HOP * HOP
        ends = range(first - first % self._turn + self._turn, self._position + 1, self._turn)
        counts = self._count_turns(values, flags, first, ends)
        scales = self._scales.push(values, first)
        self._gaps.see(present, first, ends)
        if ends:
            ends_s = [end / self._rate_hz for end in ends]
            heard, unusable = self._health.see(counts[:, :-1, :-1], ends_s)
            self._noise.see(scales[:-1], ends, heard, unusable, counts[:, -1])
            self._clock.see(scales, ends)

    def _count_turns(self, values: Floats, flags: Sequence[Flag], first: int, ends: range) -> Ints:
        """For each turn that ends: the health of each channel, and last the hops with spikes."""
        counts = np.zeros((values.shape[1] // HOP + 1, *self._unfinished.shape), np.int64)
        counts[0], counts[1:, :-1, :-1] = self._unfinished, count_hops(values[:OWN_ROWS])
        for flag in flags:
            if flag.kind != "gap":
                hop = min(max((flag.found_at - first) // HOP, 1), len(counts) - 1)
                counts[hop, -1, CHANNELS.index(flag.channel)] = counts[hop, -1, -1] = 1
        totals = counts.cumsum(axis=0)
        turns = totals[(ends.start - first) // HOP :: self._turn // HOP]
        self._unfinished = totals[-1] - turns[-1] if ends else totals[-1]
        return np.diff(turns, axis=0, prepend=0)

    def _parts(self) -> dict[str, Book | HealthWatch | GapWatch | ClockWatch | Scales | NoiseWatch]:
        return {
            "alerts": self.book,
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
        same_partners = np.array_equal(state["partners"], self._layout)
        for name, each in self._parts().items():
            if same_partners or name not in ("scales", "noise"):
                each.restore(part(state, name))
