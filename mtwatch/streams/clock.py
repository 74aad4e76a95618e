"""A remote's clock against the site's own, from the magnetic field that both record.

Of two sites nobody can tell which has the wrong time. So no stream is moved: the remote's windows
are put on the site's clock when they serve it as a reference.
"""

import math
from bisect import bisect_right
from dataclasses import dataclass, field
from fractions import Fraction
from functools import partial
from typing import NamedTuple

import numpy as np

from mtwatch.config import Site
from mtwatch.kernels.lag import find_lag
from mtwatch.kernels.spectra import BINS, WINDOW, WINDOW_HOP
from mtwatch.model.arrays import Complexes, Floats
from mtwatch.model.samples import HX
from mtwatch.streams.buffer import Windows
from mtwatch.streams.calibration.sensors import delays_s, to_field
from mtwatch.streams.despike.context import BLOCK
from mtwatch.streams.resampler import grid_rate_hz
from mtwatch.streams.state import State, nest, part

# A measurement takes this many means of 1, 16 or 192 samples, and finds lags up to a third of that.
EXCERPT, FACTORS, LONGEST_EXCERPT_S = 2048, (1, 16, BLOCK), 43_200
REST_EXCERPTS, LEAST_REST_S = 3, 30  # between measurements, the first while the clocks agree
FITTED = 16  # measurements, through which a line is drawn
USUAL_DRIFT = 2e-4  # twice a cheap crystal's tolerance; four times this can still be followed
# Induction shifts the phase between two sites too: usually by the first, and never by the second.
USUAL_RADIANS, LEAST_RADIANS = 0.1, 0.4
AGREEING_DEVIATIONS, JUMP_AFTER = 4.0, 2  # so many measurements agree on a new offset
MOST_DISPUTED, MOST_KNOTS = 4, 1024
TIME, OFFSET, DEVIATION, RADIANS_PER_S = range(4)  # columns of the measurements


class Offset(NamedTuple):
    seconds: float  # by which the remote's stamps are late
    drift: float  # seconds a second
    error_s: float
    drift_error: float


@dataclass
class _Excerpt:
    """The means of hx and hy, at the site and then at the remote, for one measurement."""

    factor: int
    due: int = -(2**62)  # the sample from which the next may be taken
    firsts: tuple[int, int] = (0, 0)  # in its own samples
    means: Floats = field(default_factory=lambda: np.zeros((2, 2, 0)))  # empty between them

    @property
    def stop(self) -> int:
        return -(-(max(self.firsts) + EXCERPT) * self.factor // BLOCK) * BLOCK

    def fill(self, sites: tuple[Floats, Floats], first: int) -> None:
        origin = first // self.factor
        for means, start, values in zip(self.means, self.firsts, sites, strict=True):
            low = max(start, origin)
            high = min(start + means.shape[1], origin + values.shape[1] // self.factor)
            if low < high:
                taken = values[:, (low - origin) * self.factor : (high - origin) * self.factor]
                sums = np.einsum("rnf->rn", taken.reshape(2, -1, self.factor))  # quicker than sum
                means[:, low - start : high - start] = sums / self.factor


class RemoteClock:
    """The correction of a window rests on earlier samples alone, so it never changes later."""

    def __init__(self, own: Site, remote: Site, rate_hz: Fraction) -> None:
        self._sites, self._rate_hz = (own, remote), rate_hz
        longest = max(float(LONGEST_EXCERPT_S * rate_hz / EXCERPT), 1.0)
        self._excerpts = [_Excerpt(factor) for factor in FACTORS if factor <= longest]
        self._accepted, self._disputed = np.zeros((0, 4)), np.zeros((0, 4))
        self._earliest: Floats = np.zeros((0, 4))  # of an offset, which gives its mean drift
        # From each time on: the offset then, or NaN if the clocks agree, and the drift.
        self.knots: Floats = np.zeros((0, 3))
        self._calibrations: dict[tuple[int, float, int], Complexes] = {}

    def see(self, own: Floats, remote: Floats, first: int) -> None:
        """Whole blocks of raw samples (5, n) of both sites."""
        stop = first + own.shape[1]
        if all(not each.means.size and each.due >= stop for each in self._excerpts):
            return
        absent = np.isnan(own[HX])
        # The site's silence may be passed over unread, so the remote must not count during it.
        sites = own[:2], np.where(absent, np.nan, remote[:2]) if absent.any() else remote[:2]
        heard = first + BLOCK * np.flatnonzero(~absent.reshape(-1, BLOCK).all(axis=1))
        for excerpt in self._excerpts:
            excerpt.fill(sites, first)
        while events := [
            (each.stop, 0, i) if each.means.size else (int(heard[heard >= each.due][0]), 1, i)
            for i, each in enumerate(self._excerpts)
            if (each.stop <= stop if each.means.size else len(heard) and heard[-1] >= each.due)
        ]:
            position, begins, i = min(events)
            if begins:
                self._begin(self._excerpts[i], position)
                self._excerpts[i].fill(sites, first)
            else:
                self._measure(self._excerpts[i])

    def skip_to(self, position: int) -> None:
        for excerpt in sorted(self._excerpts, key=lambda each: each.stop):
            if excerpt.means.size and excerpt.stop <= position:
                self._measure(excerpt)

    def _begin(self, excerpt: _Excerpt, position: int) -> None:
        """The remote's samples are taken where they are expected, so any offset can be followed."""
        time_s, start = position / self._rate_hz, position // excerpt.factor
        expected_s = self.configured_s(float(time_s))
        if len(self._accepted):
            expected_s = _fitted(self._accepted, float(time_s)).seconds
        shift = round(expected_s * self._rate_hz / excerpt.factor)
        excerpt.firsts = start + max(-shift, 0), start + max(shift, 0)
        excerpt.means = np.full((2, 2, EXCERPT), np.nan)

    def _measure(self, excerpt: _Excerpt) -> None:
        (own, remote), rate_hz = np.diff(excerpt.means), float(self._rate_hz / excerpt.factor)
        middle_s, now_s = (excerpt.firsts[1] + EXCERPT / 2) / rate_hz, excerpt.stop / self._rate_hz
        excerpt.means = excerpt.means[:, :, :0].copy()
        calibrations = (partial(self._to_field, site, now_s, rate_hz) for site in self._sites[::-1])
        if lag := find_lag(remote, own, *calibrations):
            samples = excerpt.firsts[1] - excerpt.firsts[0] + lag.samples
            deviation = math.hypot(lag.error, USUAL_RADIANS / lag.radians_a_sample)
            row = middle_s, samples / rate_hz, deviation / rate_hz, lag.radians_a_sample * rate_hz
            self._take(np.array(row), float(now_s))
        rest = int(LEAST_REST_S * self._rate_hz)
        if not self.offset_at(float(now_s)):
            rest = max(rest, REST_EXCERPTS * EXCERPT * excerpt.factor)
        excerpt.due = excerpt.stop + (0 if lag and len(self._disputed) else rest)

    def _to_field(
        self, site: Site, time_s: Fraction, rate_hz: float, spectra: Complexes
    ) -> Complexes:
        """But for the delay in the config, which is part of the offset that is measured."""
        if not {"hx", "hy"} & site.channels.keys():
            return spectra
        key = id(site), rate_hz, bisect_right(site.change_times_s, time_s)
        if key not in self._calibrations:
            frequency_hz = np.linspace(0, rate_hz / 2, spectra.shape[1])
            matrix = np.nan_to_num(to_field(site, self._rate_hz, time_s, frequency_hz)[:, :2, :2])
            delay = np.exp(-2j * np.pi * frequency_hz * delays_s(site, self._rate_hz, time_s)[HX])
            self._calibrations[key] = (matrix.transpose(1, 2, 0) * delay).astype(np.complex64)
        return np.asarray((self._calibrations[key] * spectra).sum(axis=1))

    def _take(self, row: Floats, now_s: float) -> None:
        alike = np.array([_agrees(each[None], row) for each in self._disputed], bool)
        if _agrees(self._accepted, row):
            self._accepted = np.vstack([self._accepted, row])[-FITTED:]
            self._disputed = self._disputed[alike]  # a coarse one cannot speak against a small jump
        elif alike.sum() + 1 < JUMP_AFTER:
            self._disputed = np.vstack([self._disputed, row])[-MOST_DISPUTED:]
            return
        else:
            self._accepted = np.vstack([self._disputed[alike], row])
            self._disputed = self._disputed[:0]
            self._earliest = self._accepted[:1]
        self._correct_from(now_s)

    def _correct_from(self, now_s: float) -> None:
        found, before = _fitted(self._accepted, now_s), self.offset_at(now_s)
        seconds = found.seconds - self.configured_s(now_s)
        per_s = self._accepted[self._accepted[:, DEVIATION].argmin(), RADIANS_PER_S]
        least_s = LEAST_RADIANS / per_s / 2 if before else LEAST_RADIANS / per_s + 2 * found.error_s
        if abs(seconds) < least_s:
            self._earliest = self._accepted[-1:]
            knot = [now_s, np.nan, 0.0] if before else None
        elif before is None or abs(seconds - before[0]) * per_s > USUAL_RADIANS / 2:
            knot = [now_s, found.seconds, found.drift]
        else:
            knot = None
        if knot:
            knots = self.knots
            if len(knots) == MOST_KNOTS:  # only long periods still have windows from so far back
                knots = np.vstack([knots[: MOST_KNOTS // 2 : 2], knots[MOST_KNOTS // 2 :]])
            self.knots = np.vstack([knots, knot])

    def configured_s(self, time_s: float) -> float:
        """The offset that the two sites' configs state, and that calibration undoes."""
        if not any(site.channels for site in self._sites):
            return 0.0
        own, remote = (delays_s(site, self._rate_hz, Fraction(time_s))[HX] for site in self._sites)
        return float(remote - own)

    def offset_at(self, time_s: float) -> tuple[float, float] | None:
        """The offset beyond the configured one, and its drift. None while none is being undone."""
        if not (count := int(self.knots[:, TIME].searchsorted(time_s, "right"))):
            return None
        from_s, seconds, drift = self.knots[count - 1].tolist()
        seconds += drift * (time_s - from_s) - self.configured_s(from_s)
        return None if math.isnan(seconds) else (seconds, drift)

    def last_correction(self) -> tuple[float, float, float, float | None] | None:
        """From when and to when an offset was undone, the last one, and its drift if sure."""
        (active,) = np.isfinite(self.knots[:, OFFSET]).nonzero()
        if not len(active):
            return None
        start_s, last_s = self.knots[active[[0, -1]], TIME].tolist()
        if active[-1] + 1 < len(self.knots):
            end_s, sure_drift = float(self.knots[active[-1] + 1, TIME]), None
        else:
            end_s = max(last_s, float(self._accepted[:, TIME].max()))
            found = _fitted(np.vstack([self._earliest, self._accepted]), end_s)
            sure_drift = found.drift if abs(found.drift) > 3 * found.drift_error else None
        seconds, drift = self.offset_at(last_s) or (0.0, 0.0)
        return start_s, end_s, seconds + drift * (end_s - last_s), sure_drift

    def aligned(self, level: int, windows: Windows, known_s: float = math.inf) -> Windows:
        """The remote's windows on the site's clock: moved by whole hops, and then turned.

        Only what was measured by `known_s` is used.
        """
        if not len(self.knots) or not len(windows):
            return windows
        hop_s = float((WINDOW_HOP << level) / grid_rate_hz(self._rate_hz))
        middle_s = (windows.index + 1) * hop_s
        knot = self.knots[:, TIME].searchsorted(np.minimum(middle_s + hop_s, known_s), "right") - 1
        from_s, seconds, drift = self.knots[knot].T
        changes_s = sorted({0.0, *(float(t) for site in self._sites for t in site.change_times_s)})
        configured_s = np.array([self.configured_s(time_s) for time_s in changes_s])
        seconds = seconds - configured_s[np.searchsorted(changes_s, from_s, "right") - 1]
        late = np.nan_to_num(seconds + drift * (middle_s - from_s)) * (knot >= 0) / hop_s
        if not late.any():
            return windows
        hops = np.rint(late).astype(np.int64)
        turn = np.exp(2j * np.pi * WINDOW_HOP / WINDOW * np.outer(late - hops, BINS))
        coefficients = windows.coefficients * turn[:, None].astype(np.complex64)
        index = windows.index - hops
        is_new = np.concatenate([[True], index[1:] > np.maximum.accumulate(index)[:-1]])
        return Windows(index, coefficients, windows.replaced)[is_new]

    def state(self) -> State:
        excerpts = {
            str(each.factor): {
                "places": np.array([each.due, *each.firsts]),
                "means": each.means.copy(),
            }
            for each in self._excerpts
        }
        own = {"accepted": self._accepted, "disputed": self._disputed, "knots": self.knots}
        return own | {"earliest": self._earliest} | nest(excerpts)

    def restore(self, state: State) -> None:
        if not state:  # a new remote, or a checkpoint from before clocks were measured
            return
        self._accepted, self._disputed = state["accepted"], state["disputed"]
        self._earliest, self.knots = state["earliest"], state["knots"]
        for each in self._excerpts:
            saved = part(state, str(each.factor))
            each.due, own, remote = saved["places"].tolist()
            each.firsts, each.means = (own, remote), saved["means"].copy()


def _fitted(rows: Floats, time_s: float) -> Offset:
    """By a weighted line through the measurements, whose slope is held to what a crystal gives."""
    weight = rows[:, DEVIATION] ** -2
    middle_s, mean_s = weight @ rows[:, [TIME, OFFSET]] / weight.sum()
    apart_s = rows[:, TIME] - middle_s
    spread = weight @ apart_s**2 + USUAL_DRIFT**-2
    drift = weight @ (apart_s * (rows[:, OFFSET] - mean_s)) / spread
    variance = 1 / weight.sum() + (time_s - middle_s) ** 2 / spread
    seconds = float(mean_s + drift * (time_s - middle_s))
    return Offset(seconds, float(drift), math.sqrt(variance), 1 / math.sqrt(spread))


def _agrees(rows: Floats, row: Floats) -> bool:
    if not len(rows):
        return False
    expected = _fitted(rows, row[TIME])
    allowed_s = AGREEING_DEVIATIONS * math.hypot(expected.error_s, row[DEVIATION])
    return bool(abs(row[OFFSET] - expected.seconds) < allowed_s)
