"""Alerts on a site's continuous stream of raw samples."""

from collections.abc import Sequence
from fractions import Fraction
from typing import Protocol

import numpy as np

from mtwatch.alerts.clock_offset import ClockWatch
from mtwatch.alerts.dead_channel import COUNTS, HealthWatch, count_blocks
from mtwatch.alerts.electrode_drift import DriftWatch
from mtwatch.alerts.frames import KEPT, SLOW_STEP, Scale, Scales, SlowScales, blocks_in_frame
from mtwatch.alerts.installation import Check, as_checks, judge_coherence, judge_remotes
from mtwatch.alerts.layout_watch import LayoutWatch
from mtwatch.alerts.noise_onset import SPIKY_FRAMES, NoiseWatch
from mtwatch.alerts.periodic_gaps import GapWatch
from mtwatch.alerts.pooled_fits import link
from mtwatch.alerts.reference_channels import BAND_EDGES, OWN_ROWS, ReferenceChannels
from mtwatch.alerts.site_alerts import SiteAlerts
from mtwatch.alerts.spectral_lines import Lines
from mtwatch.alerts.state_machine import Transition
from mtwatch.alerts.steady_field import judge_steady_field, steady_field_nt
from mtwatch.config import Config
from mtwatch.model.arrays import Bools, Floats, Ints
from mtwatch.model.samples import CHANNELS, Flag, Packet, Stream
from mtwatch.streams.despike.context import BLOCK
from mtwatch.streams.despike.trains import REVIEW_SAMPLES
from mtwatch.streams.pipeline import same_rate_remotes
from mtwatch.streams.state import State, nest, part

MOST_REMOTES = 2
FORGETS_AFTER_FRAMES = SPIKY_FRAMES + 2  # of silence, from when more of it changes nothing
_SILENCE_AT_ONCE = 256 * BLOCK
# A slower stream has the long periods in its own frames, and longer ones are not watched.
SLOWEST_FOR_SLOW_NOISE_HZ = Fraction(1, 8)
_OF_REMOTES = ("scales", "slow", "noise", "slow noise", "clock", "layout")


class _Part(Protocol):
    def state(self) -> State: ...

    def restore(self, state: State) -> None: ...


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
        self._slow = SlowScales(self._scales.factors[-1], self._rows)
        self._stream, self._config = stream, config
        # The counts of the frame so far, and the last raw hx, hy and hz of the site and its remotes
        self._unfinished = np.zeros((COUNTS + 1, OWN_ROWS + 1), np.int64)
        self._steady = np.full((1 + len(self._remotes), 3), np.nan)
        mains_cycles = [hz / self._rate_hz for hz in site.mains_hz]
        references = ReferenceChannels(len(self._remotes), self._scales.factors, mains_cycles)
        self._health = HealthWatch(site, alerts, frame_s)
        self._gaps = GapWatch(alerts, stream.rate_hz, self._frame)
        self._noise = NoiseWatch(site, stream.rate_hz, alerts, references, self._frame)
        self._clock = ClockWatch(config, stream, self._remotes, alerts)
        # The slow scale's highest band is aliased, and the frame's own scale has those periods.
        slow = ReferenceChannels(len(self._remotes), self._slow.factors[:1], (), BAND_EDGES[:-1])
        slow_frame = SLOW_STEP * self._frame
        self._slow_noise = NoiseWatch(
            site, stream.rate_hz, alerts, slow, slow_frame, "long periods"
        )
        # Of the frames before the newest: whether the faster watch had an alert, or all was silent
        self._was_told = np.ones(SLOW_STEP - 1, bool)
        factors = self._scales.factors + self._slow.factors
        self._wiring = LayoutWatch(config, stream, self._remotes, alerts, factors, self._frame)
        self._drift, self._lines = DriftWatch(alerts, frame_s), Lines()
        # What was learnt of other remotes is not restored.
        self._layout = np.frombuffer(" ".join(self._remotes).encode(), np.uint8)

    def see(
        self, own: Packet, remotes: Sequence[Packet], flags: Sequence[Flag]
    ) -> list[Transition]:
        """Whole blocks of raw samples, and the flags that the despiker raised on taking them."""
        magnetic = (remote.values[:2] for remote in remotes[:MOST_REMOTES])
        fields = [each.values[:3, BLOCK - 1 :: BLOCK] for each in (own, *remotes[:MOST_REMOTES])]
        self._take(np.concatenate([own.values, *magnetic]), flags, np.array(fields))
        return self._take_transitions()

    def skip_to(self, position: int) -> list[Transition]:
        """The stream is silent up to here."""
        stop = min(position, self._silent_from + FORGETS_AFTER_FRAMES * self._frame)
        while (count := min(stop - self._position, _SILENCE_AT_ONCE)) > 0:
            self._take(np.full((self._rows, count), np.nan), ())
        frames = position // self._frame - self._position // self._frame
        self._slow.skip(frames * self._frame)
        self._position = position
        return self._take_transitions()

    @property
    def progress(self) -> tuple[int, int]:
        """It changes whenever the installation check may have."""
        return self._wiring.looked_at, self.alerts.transitions

    def installation(self) -> list[Check]:
        """As far as the samples so far tell."""
        frames, time_s = self._wiring.frames, self.alerts.judged_to_s
        if not frames:
            return as_checks({})
        site, recorded = self._config.sites[self._stream.site], self._health.recorded(time_s)
        own, *others = (self._steady_nt(self._steady, n) for n in range(len(self._steady)))
        steady = dict(zip(self._remotes, others, strict=True))
        verdicts = {
            "channels": self._health.verdict(time_s),
            "steady_field": judge_steady_field(
                site, own, {name: field for name, field in steady.items() if field is not None}
            ),
            "lines": self._lines.verdict(site, self._rate_hz),
        }
        fit, period_s = self._wiring.fit(), self._wiring.period_s
        if (not fit.values.any() and {"hz", "ex", "ey"} & set(recorded)) or frames < 2:
            return as_checks(verdicts)
        sending = [name for n, name in enumerate(self._remotes) if fit.values[link(n)].any()]
        return as_checks(
            verdicts
            | self._wiring.verdicts(own)
            | {
                "clock": self._clock.verdict(sending),
                "coherence": judge_coherence(fit, period_s, recorded, frames),
                "remotes": judge_remotes(fit, period_s, self._remotes, frames),
            }
        )

    def _steady_nt(self, raw: Floats, n: int = 0, end: int | None = None) -> Floats | None:
        site = self._config.sites[(self._stream.site, *self._remotes)[n]]
        rate_hz = self._stream.rate_hz
        return steady_field_nt(site, rate_hz, ((end or self._position) - 1) / rate_hz, raw[n])

    def _take_transitions(self) -> list[Transition]:
        end = self._position - self._position % self._frame
        return self.alerts.take_transitions(end / self._rate_hz)

    def _take(self, values: Floats, flags: Sequence[Flag], fields: Floats | None = None) -> None:
        """`fields` (sites, 3, blocks) are the last raw hx, hy and hz of each block."""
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
        if not ends:
            return
        steady = np.full((len(ends), *self._steady.shape), np.nan)
        if fields is not None:
            steady = fields.transpose(2, 0, 1)[(ends[0] - first) // BLOCK - 1 :: ends.step // BLOCK]
        self._judge(scales, ends, counts, steady)

    def _judge(self, scales: list[Scale], ends: range, counts: Ints, steady: Floats) -> None:
        steps = scales[-1].before(ends[-1], len(ends) * BLOCK)[:OWN_ROWS]
        ends_s = [end / self._rate_hz for end in ends]
        heard, unusable = self._health.see(counts[:, :-1, :-1], steps, ends_s)
        slow = self._slow.push(scales[-1], ends, unusable)
        is_told = self._noise.see(scales, ends, heard, unusable, counts[:, -1])
        # At long periods one spike spoils many minutes, and the despiker has dealt with it.
        self._watch_long_periods(slow[0], ends, is_told | ~heard | (counts[:, -1, -1] > 0))
        self._clock.see(scales + slow, ends, heard)
        self._drift.see(scales[-1], ends, heard, unusable)
        looked = self._wiring.see(
            scales + slow, ends, heard, unusable, lambda n: self._steady_nt(steady[n], 0, ends[n])
        )
        for frame in looked:
            self._lines.add(scales[0].before(ends[frame], KEPT)[:OWN_ROWS])
        for frame in np.flatnonzero(~np.isnan(steady[:, 0, 0]))[-1:]:
            self._steady = steady[frame].copy()

    def _watch_long_periods(self, scale: Scale, ends: range, is_told: Bools) -> None:
        """For noise that shorter periods do not show, or where nothing is coherent at them."""
        is_told = np.concatenate([self._was_told, is_told])
        self._was_told = is_told[1 - SLOW_STEP :]
        first = -(ends[0] // ends.step) % SLOW_STEP
        ends = ends[first::SLOW_STEP]
        if ends and self._stream.rate_hz >= SLOWEST_FOR_SLOW_NOISE_HZ:
            frames = is_told[first:][: len(ends) * SLOW_STEP].reshape(-1, SLOW_STEP)
            told = np.asarray(frames.any(axis=1))
            unusable = np.repeat(told[:, None], OWN_ROWS, axis=1)
            no_spikes = np.zeros((len(ends), OWN_ROWS + 1), np.int64)
            self._slow_noise.see([scale], ends, ~told, unusable, no_spikes)

    def _count_frames(self, values: Floats, flags: Sequence[Flag], first: int, ends: range) -> Ints:
        """For each frame that ends: the health of each channel, and last the blocks with spikes."""
        counts = np.zeros((values.shape[1] // BLOCK + 1, *self._unfinished.shape), np.int64)
        counts[0], counts[1:, :-1, :-1] = self._unfinished, count_blocks(values[:OWN_ROWS])
        for flag in flags:
            if flag.kind != "gap":
                block = min(max((flag.found_at - first) // BLOCK, 1), len(counts) - 1)
                # A train of pulses is flagged once for several blocks.
                blocks = REVIEW_SAMPLES // BLOCK if flag.kind == "train" else 1
                for column in (CHANNELS.index(flag.channel), -1):
                    counts[block, -1, column] = max(counts[block, -1, column], blocks)
        totals = counts.cumsum(axis=0)
        frames = totals[(ends.start - first) // BLOCK :: self._frame // BLOCK]
        self._unfinished = totals[-1] - frames[-1] if ends else totals[-1]
        return np.diff(frames, axis=0, prepend=0)

    def _parts(self) -> dict[str, _Part]:
        return {
            "alerts": self.alerts,
            "health": self._health,
            "gaps": self._gaps,
            "clock": self._clock,
            "scales": self._scales,
            "noise": self._noise,
            "slow": self._slow,
            "slow noise": self._slow_noise,
            "layout": self._wiring,
            "drift": self._drift,
            "lines": self._lines,
        }

    def state(self) -> State:
        own = {"silent_from": np.array(self._silent_from), "unfinished": self._unfinished}
        own |= {"steady": self._steady, "was_told": self._was_told}
        parts = nest({name: each.state() for name, each in self._parts().items()})
        return own | {"partners": self._layout} | parts

    def restore(self, state: State) -> None:
        if not state:
            return
        self._silent_from, self._unfinished = int(state["silent_from"]), state["unfinished"]
        same_remotes = np.array_equal(state["partners"], self._layout)
        if same_remotes and "steady" in state:
            self._steady, self._was_told = state["steady"], state["was_told"]
        for name, each in self._parts().items():
            # An older checkpoint lacks some parts, and those start afresh.
            if (saved := part(state, name)) and (same_remotes or name not in _OF_REMOTES):
                each.restore(saved)
