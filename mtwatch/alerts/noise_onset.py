"""The onset of local noise: a cheap check of every cell, and a diagnosis once enough fail it."""

from collections.abc import Sequence
from fractions import Fraction
from functools import partial

import numpy as np

from mtwatch.alerts.frames import Scale
from mtwatch.alerts.noise_diagnosis import Diagnosis
from mtwatch.alerts.reference_channels import CELL, ReferenceChannels, cell_spectra
from mtwatch.alerts.site_alerts import Key, SiteAlerts
from mtwatch.alerts.state_machine import Finding, Observation
from mtwatch.config import Site
from mtwatch.kernels.coherence_loss import CELLS_IN_FRAME, SUSPECT
from mtwatch.model.arrays import Bools, Ints
from mtwatch.model.samples import CHANNELS
from mtwatch.model.timebase import describe_duration
from mtwatch.streams.despike.context import BLOCK
from mtwatch.streams.state import State

RECENT_FRAMES = 3
RECENT_CELLS = RECENT_FRAMES * CELLS_IN_FRAME
# Of the recent cells. One spike, however long, reaches neither count.
LEAST_SUSPECTS, LEAST_SUSPECTS_IN_THREE_RUNS = 6, 4
SPIKY_FRAMES, SPIKY_SHARE_OF_BLOCKS = 16, 0.375
PATIENCE_FRAMES = 6  # for a breach that is not noise, such as a new gain, before it is learnt
USUAL_AFTER_S = 7 * 86400

SPIKES = "spikes"  # the cause of an alert that rests on the despiker's flags


class NoiseWatch:
    def __init__(
        self,
        site: Site,
        rate_hz: Fraction,
        alerts: SiteAlerts,
        references: ReferenceChannels,
        frame: int,
        subject: str = "",
    ) -> None:
        self._site, self._rate_hz, self._alerts = site, rate_hz, alerts
        self._references = references
        self._noise: Key = ("noise_onset", subject)
        self._faded: Key = ("dead_channel", f"signal {subject}".strip())
        self._blocks, self._frame_s = frame // BLOCK, float(frame / rate_hz)
        self._many_spiky = SPIKY_SHARE_OF_BLOCKS * SPIKY_FRAMES * self._blocks
        self._suspects = 0  # a bit for each recent cell, the newest lowest
        self._spiky = np.zeros((SPIKY_FRAMES, len(CHANNELS) + 1), np.int64)

    def see(
        self, scales: Sequence[Scale], ends: range, heard: Bools, unusable: Bools, spiky: Ints
    ) -> Bools:
        """Gives the frames after which it has an alert, pending or open.

        `spiky` (frames, 6) counts the blocks with a spike in each channel, and then in any.
        """
        is_busy = np.zeros(len(ends), bool)
        spectra = cell_spectra(scales, ends[-1], len(ends), unusable)
        spiky[:, :-1][unusable] = 0  # a clipped channel is flagged wherever it leaves the rail
        spiky[:, -1] = np.minimum(spiky[:, -1], spiky[:, :-1].sum(axis=1))
        spiky = np.concatenate([self._spiky, spiky])
        self._spiky, totals = spiky[-SPIKY_FRAMES:], spiky[:, -1].cumsum()
        (alarming,) = np.nonzero(totals[SPIKY_FRAMES:] - totals[:-SPIKY_FRAMES] >= self._many_spiky)
        frame = -1
        while frame + 1 < len(ends):
            first = last = frame + 1
            if not (self._alerts.get(self._noise) or self._alerts.get(self._faded)):
                last = int(alarming[alarming >= first].min(initial=len(ends) - 1))
            cells = spectra[first * CELLS_IN_FRAME : (last + 1) * CELLS_IN_FRAME]
            verdicts = self._references.judge(cells)
            frame += len(verdicts) // CELLS_IN_FRAME
            newest = verdicts[-RECENT_CELLS:].tolist()
            for verdict in newest:
                self._suspects = (self._suspects << 1 | (verdict == SUSPECT)) % 2**RECENT_CELLS
            if any(newest[-CELLS_IN_FRAME:]) or (heard[frame] and not self._needs_references()):
                self._judge(scales, ends[frame], unusable[frame], spiky[frame + 1 :][:SPIKY_FRAMES])
            is_busy[frame] = bool(self._alerts.get(self._noise) or self._alerts.get(self._faded))
        return is_busy

    def _needs_references(self) -> bool:
        """Whether there is an alert that only they can end."""
        findings = (
            alert.finding for key in (self._noise, self._faded) if (alert := self._alerts.get(key))
        )
        return any(finding and finding.cause != SPIKES for finding in findings)

    def _judge(self, scales: Sequence[Scale], end: int, unusable: Bools, recent: Ints) -> None:
        """`recent` are the counts of spiky blocks in the last frames."""
        spiky = (recent.sum(axis=0) / self._many_spiky).tolist()
        count = self._suspects.bit_count()
        runs = (self._suspects & ~(self._suspects << 1)).bit_count()
        level = count / (LEAST_SUSPECTS_IN_THREE_RUNS if runs >= 3 else LEAST_SUSPECTS)
        alerts = self._alerts
        if max(level, spiky[-1]) < 1 and not (alerts.get(self._noise) or alerts.get(self._faded)):
            return
        end_s = end / float(self._rate_hz)
        began_s = end_s - self._suspects.bit_length() * self._frame_s / CELLS_IN_FRAME
        frames = SPIKY_FRAMES - int(np.argmax(recent[:, -1] > 0)) if spiky[-1] >= 1 else 1
        start_s = began_s if level >= 1 else end_s - frames * self._frame_s
        diagnosis = None
        if level >= 1 and not (alerts.is_open(self._noise) or alerts.is_open(self._faded)):
            diagnosis = self._diagnose(scales, end, unusable)
        if alerts.is_open(self._faded) or (diagnosis and diagnosis.faded):
            alerts.end(self._noise, end_s)
            seen = Observation(start_s, end_s, level)
            alerts.observe(
                self._faded, seen, diagnosis.describe_faded if diagnosis else lambda: None
            )
        else:
            alerts.end(self._faded, end_s)
            seen = Observation(start_s, end_s, max(level, spiky[-1]))
            alerts.observe(self._noise, seen, partial(self._describe, diagnosis, spiky))
            self._accept_what_lasts(end_s)

    def _diagnose(self, scales: Sequence[Scale], end: int, unusable: Bools) -> Diagnosis:
        """From the suspect cells but the oldest, in which a sensor may just have been moved."""
        age = np.arange(RECENT_CELLS)[::-1]
        chosen = (self._suspects >> age & 1 == 1) & (age < self._suspects.bit_length() - 1)
        # The finer scales hold no earlier frame, and give the cells just before this one instead.
        whole = [Scale(1, scale.before(end, RECENT_FRAMES * BLOCK), 0) for scale in scales]
        spectra = cell_spectra(whole, 0, RECENT_FRAMES, np.tile(unusable, (RECENT_FRAMES, 1)))
        place = self._site, self._rate_hz, end / self._rate_hz
        steps = np.nan_to_num(whole[0].steps[:, CELL * int(chosen.argmax()) :]).astype(float)
        return Diagnosis(*place, self._references, spectra[chosen], steps)

    def _describe(self, diagnosis: Diagnosis | None, spiky: list[float]) -> Finding | None:
        finding = diagnosis.describe_noise() if diagnosis else None
        if finding or spiky[-1] < 1:
            return finding
        often = 0.2 * max(spiky[:-1])
        names = [name for name, share in zip(CHANNELS, spiky, strict=False) if share >= often]
        every_s = self._frame_s / self._blocks / (spiky[-1] * SPIKY_SHARE_OF_BLOCKS)
        return Finding(
            SPIKES,
            f"impulsive noise in {', '.join(names)} at all periods, "
            f"with a spike every {describe_duration(every_s)} or less",
            "Check for electric fences, pumps, traffic and loose cables; see `mtwatch flags`",
        )

    def _accept_what_lasts(self, time_s: float) -> None:
        if alert := self._alerts.get(self._noise):
            patience_s = (
                self._alerts.rule("noise_onset").fire_after_s + PATIENCE_FRAMES * self._frame_s
            )
            overdue_s = time_s - alert.since_s - (USUAL_AFTER_S if alert.is_open else patience_s)
            if overdue_s >= 0 and (not alert.is_open or overdue_s % USUAL_AFTER_S < self._frame_s):
                self._references.forget()
                self._suspects = 0
                if not alert.is_open:
                    self._alerts.end(self._noise, time_s)

    def state(self) -> State:
        own = {"suspects": np.array(self._suspects), "spiky": self._spiky}
        return own | self._references.state()

    def restore(self, state: State) -> None:
        self._suspects, self._spiky = int(state["suspects"]), state["spiky"]
        self._references.restore(state)
