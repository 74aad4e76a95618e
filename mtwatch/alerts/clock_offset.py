"""A clock that has slipped against the array, from the magnetic field that all sites share."""

from collections.abc import Sequence
from fractions import Fraction
from functools import partial
from typing import NamedTuple

import numpy as np

from mtwatch.alerts.clock_causes import describe_offset, fit_drift
from mtwatch.alerts.frames import KEPT, Scale
from mtwatch.alerts.reference_channels import OWN_ROWS
from mtwatch.alerts.site_alerts import Key, SiteAlerts
from mtwatch.alerts.state_machine import Observation
from mtwatch.alerts.wiring import Verdict
from mtwatch.config import Config
from mtwatch.kernels.far_lag import find_far_lag, fits_better_unshifted
from mtwatch.kernels.lag import Lag, find_lag, is_in_step
from mtwatch.model.arrays import Bools, Complexes, Floats
from mtwatch.model.samples import HX, Stream
from mtwatch.streams.calibration.sensors import delays_s, to_field
from mtwatch.streams.despike.context import BLOCK
from mtwatch.streams.state import State

FRAMES_IN_SEGMENT = KEPT // BLOCK
LEAST_SAMPLES = 1.5
# Induction shifts the phase between two sites too, but by less than this.
LEAST_RADIANS = 0.4
VOUCHES_SEGMENTS = 32  # for so long, a remote that agreed speaks for this site's clock
MOST_MEASUREMENTS = 48
# While no nearer lag is found, a day and a half of steps of about a minute is kept and searched.
FAR_STEP_S, FAR_STEPS, SEARCHED_EVERY = 48, 2048, 64
KEY: Key = ("clock_offset", "")


class _Measured(NamedTuple):
    time_s: float
    offset_s: float  # by which this site is late
    error_s: float
    level: float


class ClockWatch:
    def __init__(
        self, config: Config, stream: Stream, remotes: Sequence[str], alerts: SiteAlerts
    ) -> None:
        self._config, self._stream, self._remotes, self._alerts = config, stream, remotes, alerts
        self._rate_hz = float(stream.rate_hz)
        self._newest = np.full((len(remotes), len(_Measured._fields)), np.nan)
        self._early, self._early_frames = self._newest.copy(), 0
        # The remote that an offset is followed against, and the times, offsets and errors so far.
        self._followed, self._history = -1, np.empty((0, 3))
        self._far, self._far_stop = np.empty((2 + 2 * len(remotes), 0), np.float32), 0

    def see(self, scales: Sequence[Scale], ends: range, heard: Bools) -> None:
        """`scales` end with the two slow ones."""
        early = np.flatnonzero(heard)[: 2 * FRAMES_IN_SEGMENT - self._early_frames].tolist()
        self._early_frames += len(early)
        for n in early:
            self._look_for_agreement(scales, ends[n])
        segment = FRAMES_IN_SEGMENT * ends.step
        first = -ends[0] % segment // ends.step
        ends, heard = ends[first::FRAMES_IN_SEGMENT], heard[first::FRAMES_IN_SEGMENT]
        if not (ends and self._remotes):
            return
        # The first remote nearly always agrees, which can be seen for all segments at once.
        steps = scales[0].before_each(ends, KEPT)
        in_step = is_in_step(steps[:2], steps[OWN_ROWS:][:2]).tolist()
        for n in np.flatnonzero(heard).tolist():
            end_s = ends[n] / self._rate_hz
            if in_step[n] and not self._alerts.get(KEY):
                self._newest[0], self._far = (end_s, 0, 0.5 / self._rate_hz, 0), self._far[:, :0]
            elif found := self._measure(scales, ends[n]):
                self._judge(found, end_s, segment / self._rate_hz)

    def _look_for_agreement(self, scales: Sequence[Scale], end: int) -> None:
        """In the first frames, so that a crew need not wait for a whole segment."""
        for n in range(len(self._remotes)):
            found = self._offset(scales, [(scale, 2 * BLOCK) for scale in scales[:-2]], end, n)
            if found and found.level < 1:
                self._early[n] = found

    def verdict(self, sending: Sequence[str]) -> Verdict:
        """`sending` are the remotes that have had samples."""
        if (alert := self._alerts.get(KEY)) and alert.finding:
            return Verdict("failed", alert.finding.what)
        if not sending:
            return Verdict("skipped", "no remote at this rate has sent samples to compare with")
        newest = np.where(np.isnan(self._newest), self._early, self._newest)
        agreeing = [n for n in np.argsort(-newest[:, 0]) if newest[n, 3] < 1]
        if not agreeing:
            why = "an offset has to be confirmed" if alert else "no shared signal shows it yet"
            return Verdict("unknown", why)
        _, offset_s, error_s, _ = newest[agreeing[0]]
        within = f"{abs(offset_s) + 2 * error_s:.2g} s"
        return Verdict("passed", f"it agrees with {self._remotes[agreeing[0]]} to within {within}")

    def _measure(self, scales: Sequence[Scale], end: int) -> dict[int, _Measured]:
        # The slow scales are looked at whole once half of what they keep is new.
        due = [(scale, KEPT) for scale in scales[:-2]] + [(scales[-2], KEPT // 2)]
        due += [(scale, KEPT) for scale in scales[-2:] if end % (KEPT * scale.factor // 2) == 0]
        found = {}
        for n in range(len(self._remotes)):
            if measured := self._offset(scales, due, end, n):
                found[n] = measured
                if measured.level < 1 and self._followed < 0:  # one that agrees is enough
                    break
        if found:
            self._far = self._far[:, :0]
        return found or self._search_far(scales, end)

    def _offset(
        self, scales: Sequence[Scale], due: Sequence[tuple[Scale, int]], end: int, n: int
    ) -> _Measured | None:
        def pair(scale: Scale, count: int = KEPT) -> tuple[Floats, Floats]:
            steps = scale.before(end, count)
            return steps[:2].astype(float), steps[OWN_ROWS + 2 * n :][:2].astype(float)

        for scale, count in due:
            rate_hz = self._stream.rate_hz / scale.factor
            calibrations = (
                partial(self._to_field, site, end, rate_hz)
                for site in (self._stream.site, self._remotes[n])
            )
            if (lag := find_lag(*pair(scale, count), *calibrations)) is None:
                continue
            level, raw_samples = _level(lag, scale.factor), lag.samples * scale.factor
            raw_samples += self._known_delay_s(end, n) * self._rate_hz
            if level < 1 or not any(
                fits_better_unshifted(*pair(slower), round(raw_samples / slower.factor), BLOCK)
                for slower in scales[:-1]  # the slowest reaches back to before a new slip
                if scale.factor < slower.factor <= abs(raw_samples)
            ):
                offset_s, error_s = lag.samples / float(rate_hz), lag.error / float(rate_hz)
                return _Measured(end / self._rate_hz, offset_s, error_s, level)
        return None

    def _known_delay_s(self, end: int, n: int) -> float:
        """What the config already allows for."""
        rate_hz, names = self._stream.rate_hz, (self._stream.site, self._remotes[n])
        own, other = (delays_s(self._config.sites[s], rate_hz, end / rate_hz)[HX] for s in names)
        return float(own - other)

    def _to_field(self, name: str, end: int, rate_hz: Fraction, spectra: Complexes) -> Complexes:
        site, raw_hz = self._config.sites[name], self._stream.rate_hz
        if not {"hx", "hy"} & site.channels.keys():
            return spectra
        frequency_hz = np.linspace(0, float(rate_hz) / 2, spectra.shape[1])
        matrix = to_field(site, raw_hz, end / raw_hz, frequency_hz)[:, :2, :2]
        return np.asarray(np.einsum("fij,jf->if", np.nan_to_num(matrix), spectra))

    def _search_far(self, scales: Sequence[Scale], end: int) -> dict[int, _Measured]:
        wanted = FAR_STEP_S * self._rate_hz
        scale = next((each for each in scales[-3:] if each.factor >= wanted), scales[-1])
        ratio = max(int(np.ceil(wanted / scale.factor)), 1)
        stop, step_s = end // (scale.factor * ratio), scale.factor * ratio / self._rate_hz
        known = stop - self._far_stop if self._far.size else KEPT // ratio - 1
        count = min(known, KEPT // ratio - 1)
        steps = scale.before(stop * scale.factor * ratio, count * ratio)
        new = np.delete(steps, slice(2, OWN_ROWS), 0).reshape(len(self._far), count, ratio).sum(2)
        gap = np.full((len(new), min(known - count, FAR_STEPS)), np.nan, np.float32)
        is_due = stop // SEARCHED_EVERY > self._far_stop // SEARCHED_EVERY
        self._far, self._far_stop = np.hstack([self._far, gap, new])[:, -FAR_STEPS:], stop
        found = {}
        for n in range(len(self._remotes) if is_due else 0):
            far = self._far.astype(float)
            if (lag := find_far_lag(far[:2], far[2 + 2 * n :][:2])) is not None:
                offset_s = lag * step_s - self._known_delay_s(end, n)
                # It is too rough to end an alert on a small offset.
                level = max(abs(offset_s) / (3 * step_s), 0.99)
                found[n] = _Measured(end / self._rate_hz, offset_s, step_s / 2, level)
        return found

    def _judge(self, found: dict[int, _Measured], end_s: float, segment_s: float) -> None:
        for n, measured in found.items():
            self._newest[n] = measured
        is_fresh = self._newest[:, 0] > end_s - VOUCHES_SEGMENTS * segment_s
        level, is_open = self._newest[is_fresh, 3].min(), self._alerts.is_open(KEY)
        if self._followed < 0:
            if level < 1:
                return
            self._followed = min(found)
        if self._followed in found:
            goes_on = self._follow(found[self._followed])
            if not (goes_on or is_open):  # a clock is off alike from one segment to the next
                self._alerts.end(KEY, end_s)
        elif level >= 1:
            return
        drift = fit_drift(self._history)
        if is_open and len(self._history) > 2:
            # While the offset keeps its course nothing has been mended, whatever else agrees.
            level = max(level, min(self._newest[self._followed, 3], 0.99))
            level = max(level, 0.99) if drift.rate else level
        off = [n for n in np.flatnonzero(is_fresh).tolist() if self._newest[n, 3] >= 1]
        names = [self._remotes[n] for n in dict.fromkeys([self._followed, *off])]
        finding = describe_offset(drift, end_s, self._rate_hz, names)
        alert = self._alerts.get(KEY)
        told = alert.finding.cause if alert and alert.finding else finding.cause
        self._alerts.observe(
            KEY,
            Observation(end_s - segment_s, end_s, level),
            lambda: finding if len(self._history) > 1 else None,
            revise=told != finding.cause and len(self._history) > (5 if told == "drifting" else 1),
        )
        if not self._alerts.get(KEY):
            self._followed, self._history = -1, self._history[:0]

    def _follow(self, measured: _Measured) -> bool:
        """Gives whether it keeps the course of those before it; if not, they are forgotten."""
        goes_on = False
        if len(self._history):
            drift = fit_drift(self._history)
            expected_s = drift.offset_s + drift.rate * (measured.time_s - self._history[-1, 0])
            slack_s = 3 * np.hypot(drift.error_s, measured.error_s) + 0.5 / self._rate_hz
            goes_on = abs(measured.offset_s - expected_s) <= slack_s + 0.25 * abs(expected_s)
        kept = self._history if goes_on else self._history[:0]
        if len(kept) >= MOST_MEASUREMENTS:  # so that they stay spread over the whole time
            kept = np.delete(kept, np.argmin(kept[2:, 0] - kept[:-2, 0]) + 1, axis=0)
        self._history = np.vstack([kept, measured[:3]])
        return bool(goes_on)

    def state(self) -> State:
        numbers = np.array([self._followed, self._far_stop, self._early_frames])
        arrays = {"newest": self._newest.copy(), "history": self._history, "far": self._far}
        return arrays | {"numbers": numbers, "early": self._early.copy()}

    def restore(self, state: State) -> None:
        if "numbers" in state:
            self._followed, self._far_stop, self._early_frames = state["numbers"].tolist()
            self._newest, self._history = state["newest"].copy(), state["history"]
            self._far, self._early = state["far"], state["early"].copy()


def _level(lag: Lag, factor: int) -> float:
    """An offset that is too uncertain to start an alert does not end one either."""
    scale = min(factor / LEAST_SAMPLES, lag.radians_a_sample / LEAST_RADIANS)
    sure = (abs(lag.samples) - 2 * lag.error) * scale
    return sure if sure >= 1 else min(abs(lag.samples) * scale, 0.99)
