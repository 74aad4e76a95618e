"""The onset of local noise: a cheap check of every cell, and a diagnosis once enough fail it."""

from collections.abc import Sequence
from fractions import Fraction
from functools import partial

import numpy as np

from mtwatch.alerts.frames import Scale
from mtwatch.alerts.noise_diagnosis import Diagnosis
from mtwatch.alerts.reference_channels import CELL, Witnesses, cell_spectra
from mtwatch.alerts.site_alerts import Book, Key
from mtwatch.alerts.state_machine import Finding, Observation
from mtwatch.config import Site
from mtwatch.kernels.coherence_loss import CELLS_IN_TURN, SUSPECT
from mtwatch.model.arrays import Bools, Ints
from mtwatch.model.samples import CHANNELS
from mtwatch.model.timebase import describe_duration
from mtwatch.streams.despike.context import HOP
from mtwatch.streams.state import State

RECENT_TURNS = 3
RECENT_CELLS = RECENT_TURNS * CELLS_IN_TURN
# Of the recent cells. One spike, however long, reaches neither count.
LEAST_SUSPECTS, LEAST_SUSPECTS_IN_THREE_RUNS = 6, 4
SPIKY_TURNS, SPIKY_SHARE_OF_HOPS = 16, 0.375
PATIENCE_TURNS = 6  # for a breach that is not noise, such as a new gain, before it is learnt
USUAL_AFTER_S = 7 * 86400

NOISE: Key = ("noise_onset", "")
SPIKES = "spikes"  # the cause of an alert that rests on the despiker's flags
FADED: Key = ("dead_channel", "signal")


class NoiseWatch:
    def __init__(
        self, site: Site, rate_hz: Fraction, book: Book, witnesses: Witnesses, turn: int
    ) -> None:
        self._site, self._rate_hz, self._book, self._witnesses = site, rate_hz, book, witnesses
        self._hops, self._turn_s = turn // HOP, float(turn / rate_hz)
        self._many_spiky = SPIKY_SHARE_OF_HOPS * SPIKY_TURNS * self._hops
        self._suspects = 0  # a bit for each recent cell, the newest lowest
        self._spiky = np.zeros((SPIKY_TURNS, len(CHANNELS) + 1), np.int64)

    def see(
        self, scales: Sequence[Scale], ends: range, heard: Bools, unusable: Bools, spiky: Ints
    ) -> None:
        """`spiky` (turns, 6) counts the hops with a spike in each channel, and then in any."""
        spectra = cell_spectra(scales, ends[-1], len(ends), unusable)
        spiky[:, :-1][unusable] = 0  # a clipped channel is flagged wherever it leaves the rail
        spiky[:, -1] = np.minimum(spiky[:, -1], spiky[:, :-1].sum(axis=1))
        spiky = np.concatenate([self._spiky, spiky])
        self._spiky, totals = spiky[-SPIKY_TURNS:], spiky[:, -1].cumsum()
        (alarming,) = np.nonzero(totals[SPIKY_TURNS:] - totals[:-SPIKY_TURNS] >= self._many_spiky)
        turn = -1
        while turn + 1 < len(ends):
            first = last = turn + 1
            if not (self._book.get(NOISE) or self._book.get(FADED)):
                last = int(alarming[alarming >= first].min(initial=len(ends) - 1))
            cells = spectra[first * CELLS_IN_TURN : (last + 1) * CELLS_IN_TURN]
            verdicts = self._witnesses.judge(cells)
            turn += len(verdicts) // CELLS_IN_TURN
            newest = verdicts[-RECENT_CELLS:].tolist()
            for verdict in newest:
                self._suspects = (self._suspects << 1 | (verdict == SUSPECT)) % 2**RECENT_CELLS
            if any(newest[-CELLS_IN_TURN:]) or (heard[turn] and not self._needs_witnesses()):
                self._judge(scales, ends[turn], unusable[turn], spiky[turn + 1 :][:SPIKY_TURNS])

    def _needs_witnesses(self) -> bool:
        """Whether there is an alert that only they can end."""
        findings = (alert.finding for key in (NOISE, FADED) if (alert := self._book.get(key)))
        return any(finding and finding.cause != SPIKES for finding in findings)

    def _judge(self, scales: Sequence[Scale], end: int, unusable: Bools, recent: Ints) -> None:
        """`recent` are the counts of spiky hops in the last turns."""
        spiky = (recent.sum(axis=0) / self._many_spiky).tolist()
        count = self._suspects.bit_count()
        runs = (self._suspects & ~(self._suspects << 1)).bit_count()
        level = count / (LEAST_SUSPECTS_IN_THREE_RUNS if runs >= 3 else LEAST_SUSPECTS)
        book = self._book
        if max(level, spiky[-1]) < 1 and not (book.get(NOISE) or book.get(FADED)):
            return
        end_s = end / float(self._rate_hz)
        began_s = end_s - self._suspects.bit_length() * self._turn_s / CELLS_IN_TURN
        turns = SPIKY_TURNS - int(np.argmax(recent[:, -1] > 0)) if spiky[-1] >= 1 else 1
        start_s = began_s if level >= 1 else end_s - turns * self._turn_s
        diagnosis = None
        if level >= 1 and not (book.is_open(NOISE) or book.is_open(FADED)):
            diagnosis = self._diagnose(scales, end, unusable)
        if book.is_open(FADED) or (diagnosis and diagnosis.faded):
            book.end(NOISE, end_s)
            seen = Observation(start_s, end_s, level)
            book.observe(FADED, seen, diagnosis.describe_faded if diagnosis else lambda: None)
        else:
            book.end(FADED, end_s)
            seen = Observation(start_s, end_s, max(level, spiky[-1]))
            book.observe(NOISE, seen, partial(self._describe, diagnosis, spiky))
            self._accept_what_lasts(end_s)

    def _diagnose(self, scales: Sequence[Scale], end: int, unusable: Bools) -> Diagnosis:
        """From the suspect cells but the oldest, in which a sensor may just have been moved."""
        age = np.arange(RECENT_CELLS)[::-1]
        chosen = (self._suspects >> age & 1 == 1) & (age < self._suspects.bit_length() - 1)
        # The finer scales hold no earlier turn, and give the cells just before this one instead.
        whole = [Scale(1, scale.before(end, RECENT_TURNS * HOP), 0) for scale in scales]
        spectra = cell_spectra(whole, 0, RECENT_TURNS, np.tile(unusable, (RECENT_TURNS, 1)))
        place = self._site, self._rate_hz, end / self._rate_hz
        steps = np.nan_to_num(whole[0].steps[:, CELL * int(chosen.argmax()) :]).astype(float)
        return Diagnosis(*place, self._witnesses, spectra[chosen], steps)

    def _describe(self, diagnosis: Diagnosis | None, spiky: list[float]) -> Finding | None:
        finding = diagnosis.describe_noise() if diagnosis else None
        if finding or spiky[-1] < 1:
            return finding
        often = 0.2 * max(spiky[:-1])
        names = [name for name, share in zip(CHANNELS, spiky, strict=False) if share >= often]
        every_s = self._turn_s / self._hops / (spiky[-1] * SPIKY_SHARE_OF_HOPS)
        return Finding(
            SPIKES,
            f"impulsive noise in {', '.join(names)} at all periods, "
            f"with a spike every {describe_duration(every_s)} or less",
            "Check for electric fences, pumps, traffic and loose cables; see `mtwatch flags`",
        )

    def _accept_what_lasts(self, time_s: float) -> None:
        if alert := self._book.get(NOISE):
            patience_s = self._book.rule("noise_onset").fire_after_s + PATIENCE_TURNS * self._turn_s
            overdue_s = time_s - alert.since_s - (USUAL_AFTER_S if alert.is_open else patience_s)
            if overdue_s >= 0 and (not alert.is_open or overdue_s % USUAL_AFTER_S < self._turn_s):
                self._witnesses.forget()
                self._suspects = 0
                if not alert.is_open:
                    self._book.end(NOISE, time_s)

    def state(self) -> State:
        own = {"suspects": np.array(self._suspects), "spiky": self._spiky}
        return own | self._witnesses.state()

    def restore(self, state: State) -> None:
        self._suspects, self._spiky = int(state["suspects"]), state["spiky"]
        self._witnesses.restore(state)
