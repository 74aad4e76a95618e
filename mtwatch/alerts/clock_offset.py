"""A clock that has slipped against the array, from the magnetic field that all sites share."""

from collections.abc import Sequence
from fractions import Fraction
from functools import partial

import numpy as np

from mtwatch.alerts.frames import KEPT, Scale
from mtwatch.alerts.reference_channels import OWN_ROWS
from mtwatch.alerts.site_alerts import Key, SiteAlerts
from mtwatch.alerts.state_machine import Finding, Observation
from mtwatch.config import Config
from mtwatch.kernels.lag import Lag, find_lag, is_in_step
from mtwatch.model.arrays import Complexes
from mtwatch.model.samples import Stream
from mtwatch.streams.calibration.sensors import to_field
from mtwatch.streams.despike.context import BLOCK
from mtwatch.streams.state import State

FRAMES_IN_SEGMENT = KEPT // BLOCK
LEAST_SAMPLES = 1.5
# Induction shifts the phase between two sites too, but by less than this.
LEAST_RADIANS = 0.4
KEY: Key = ("clock_offset", "")


class ClockWatch:
    def __init__(
        self, config: Config, stream: Stream, remotes: Sequence[str], alerts: SiteAlerts
    ) -> None:
        self._config, self._stream, self._remotes, self._alerts = (
            config,
            stream,
            remotes,
            alerts,
        )
        self._offset_s = np.nan  # that of the last segment

    def see(self, scales: Sequence[Scale], ends: range) -> None:
        segment = FRAMES_IN_SEGMENT * ends.step
        ends = range(ends[0] + -ends[0] % segment, ends[-1] + 1, segment)
        if not (ends and self._remotes):
            return
        # The first remote nearly always agrees, which can be seen for all segments at once.
        steps = scales[0].before_each(ends, KEPT)
        for end, agrees in zip(
            ends, is_in_step(steps[:2], steps[OWN_ROWS:][:2]).tolist(), strict=True
        ):
            if agrees and not self._alerts.get(KEY):
                self._offset_s = 0.0
                continue
            found: dict[str, tuple[float, float]] = {}
            for n, remote in enumerate(self._remotes):
                if offset := self._offset(scales, end, n):
                    found[remote] = offset
                    if offset[1] < 1:  # one remote that agrees is enough
                        break
            if found:
                self._judge(found, end - segment, end)

    def _offset(self, scales: Sequence[Scale], end: int, n: int) -> tuple[float, float] | None:
        """By how many seconds this site is late against a remote, and the level that this is."""
        for scale in scales:
            steps = scale.before(end, KEPT).astype(float)
            own, other = steps[:2], steps[OWN_ROWS + 2 * n :][:2]
            if is_in_step(own, other):
                return 0.0, 0.0
            rate_hz = self._stream.rate_hz / scale.factor
            calibrations = (
                partial(self._to_field, site, end, rate_hz)
                for site in (self._stream.site, self._remotes[n])
            )
            if lag := find_lag(own, other, *calibrations):
                return lag.samples / float(rate_hz), _level(lag, scale.factor)
        return None

    def _to_field(self, name: str, end: int, rate_hz: Fraction, spectra: Complexes) -> Complexes:
        site, raw_hz = self._config.sites[name], self._stream.rate_hz
        if not {"hx", "hy"} & site.channels.keys():
            return spectra
        frequency_hz = np.linspace(0, float(rate_hz) / 2, spectra.shape[1])
        matrix = to_field(site, raw_hz, end / raw_hz, frequency_hz)[:, :2, :2]
        return np.asarray(np.einsum("fij,jf->if", np.nan_to_num(matrix), spectra))

    def _judge(self, found: dict[str, tuple[float, float]], first: int, end: int) -> None:
        offsets_s = [offset_s for offset_s, _ in found.values()]
        level = min(level for _, level in found.values())
        rate_hz, before_s = float(self._stream.rate_hz), self._offset_s
        self._offset_s = offsets_s[0]
        if level < 1 and not self._alerts.get(KEY):
            return
        # A clock is off by the same against every remote, and from one segment to the next.
        alike = np.allclose([*offsets_s, before_s], offsets_s[0], rtol=0.25, atol=0.5 / rate_hz)
        if not alike and not self._alerts.is_open(KEY):
            self._alerts.end(KEY, end / rate_hz)
        seen = Observation(first / rate_hz, end / rate_hz, level)
        describe = partial(self._describe, float(np.mean(offsets_s)), list(found))
        self._alerts.observe(KEY, seen, describe if alike else lambda: None)

    def _describe(self, offset_s: float, remotes: list[str]) -> Finding:
        samples = round(offset_s * float(self._stream.rate_hz), 1)
        offset_s = float(f"{samples / float(self._stream.rate_hz):.3g}")
        doubt = f", and that of {remotes[0]}, which may be the one at fault" * (len(remotes) == 1)
        return Finding(
            "late" if offset_s > 0 else "early",
            f"clock offset of {offset_s:+g} s ({samples:+g} samples) against "
            f"{' and '.join(remotes)}: its stamps are {'late' if offset_s > 0 else 'early'}",
            f"Check its GPS or NTP lock{doubt}. To mend the record, add {offset_s:g} to the "
            "delay_s of each channel",
        )

    def state(self) -> State:
        return {"offset_s": np.array(self._offset_s)}

    def restore(self, state: State) -> None:
        self._offset_s = float(state["offset_s"])


def _level(lag: Lag, factor: int) -> float:
    """An offset that is too uncertain to start an alert does not end one either."""
    scale = min(factor / LEAST_SAMPLES, lag.radians_a_sample / LEAST_RADIANS)
    sure = (abs(lag.samples) - 2 * lag.error) * scale
    return sure if sure >= 1 else min(abs(lag.samples) * scale, 0.99)
