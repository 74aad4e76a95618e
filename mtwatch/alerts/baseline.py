"""A site's intervals of one length: the baseline, and how far the newest have moved from it."""

import zlib
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from mtwatch.model.arrays import Bools, Complexes, Floats, Ints
from mtwatch.model.sounding import INTERSITE_OUTPUTS, LOCAL_OUTPUTS, Sounding
from mtwatch.streams.state import State

OUTPUTS = (*LOCAL_OUTPUTS, *INTERSITE_OUTPUTS)
LOCAL, INTERSITE = slice(0, 3), slice(3, 5)
# How many of the newest intervals are pooled. Few tell of a large change soon, and many of a small.
# One alone is enough only if it is long, so that it spans the daily cycle of source and noise.
SHORT_RUNS, LONG_RUNS, LONG_S = (3, 9, 24), (1, 3, 9), 86400
MOST_LEARNT = 24
# Some hundred tests an hour then give well under one false alert in a year, if errors are normal.
SIGNIFICANT_DEVIATIONS = 5.5
SURE_DEVIATIONS = 2.5  # further ones, with which a change is found 99 times in 100
LARGEST_BIAS = 0.1
BIAS_MARGIN = 0.6  # of a change in the bias that a single-site estimate may have
NOISE_MARGIN = 0.1  # of the incoherent share; in strong noise every method has some bias
NOISIER = 4.0
USUAL_SHARE = 0.05
FLOOR = 0.002  # of a row, which keeps one very sure period from outweighing all others
TIPPER_SIZE = 3.0  # a change of 0.045 in the tipper then counts as 3 % in resistivity
MOVED_SHARE = 0.3  # of an inter-station row; more is a moved sensor, at one site or the other
SHARED_NOISE = 1.2  # neighbouring bands share some of their windows' noise

# The last axis of a table (periods, outputs, 9), which is NaN where a row is not to be trusted.
_VALUE, _COVARIANCE, _BIAS, _INCOHERENCE, _RESIDUAL = slice(0, 2), slice(2, 6), 6, 7, 8
_NONE = complex(np.nan, np.nan)
# Which outputs are judged together: each alone, and last both rows of Z.
_TOGETHER = np.array([*np.eye(len(OUTPUTS)), [1.0, 1.0, 0, 0, 0]])


def _variance(table: Complexes) -> Floats:
    return table[..., 2].real + table[..., 5].real + 1e-150


def _power(values: Complexes) -> Floats:
    return np.asarray(np.sum(np.abs(values) ** 2, axis=-1))


def _bias(new: Complexes, old: Complexes) -> Floats:
    """By what share of a row the two may differ, with no change in the earth."""
    noise = np.maximum(new[..., _INCOHERENCE].real, old[..., _INCOHERENCE].real)
    return np.asarray(
        BIAS_MARGIN * np.abs(new[..., _BIAS] - old[..., _BIAS]) + NOISE_MARGIN * noise
    )


def _median(values: Floats) -> Floats:
    """Along the first axis, of what is not NaN; far quicker than NumPy's, and silent."""
    ordered, count = np.sort(values, axis=0), np.sum(~np.isnan(values), axis=0)[None]
    middles = (np.take_along_axis(ordered, place // 2, 0)[0] for place in (count - 1, count))
    return np.asarray(sum(middles) / 2)


def _mean(tables: Complexes, weight: Floats) -> Complexes:
    """Along the first axis, with the covariance of that mean."""
    weight = _or_zero(weight)[..., None]
    with np.errstate(invalid="ignore"):
        share = weight / weight.sum(axis=0)
    tables = np.where(weight > 0, tables, 0) * share
    tables[..., _COVARIANCE] *= share
    return np.asarray(tables.sum(axis=0))


def _or_zero(values: Floats) -> Floats:
    return np.where(np.isnan(values), 0, values)


@cache
def _groups(periods: int) -> Floats:
    """(groups, periods * outputs): runs of periods, for each set of outputs in turn."""
    runs = {(0, periods)} | {(n, n + width) for width in (2, 4) for n in range(periods - width + 1)}
    place = np.arange(periods)
    spans = [(first <= place) & (place < stop) for first, stop in sorted(runs)]
    return np.array([np.outer(span, chosen).ravel() for span in spans for chosen in _TOGETHER])


@dataclass(frozen=True)
class Comparison:
    period_s: Floats
    old: Complexes  # (periods, outputs, 2)
    new: Complexes
    variance: Floats  # (periods, outputs) of each element of their difference; NaN where unknown


class Sensitivity(NamedTuple):
    share: float  # of the apparent resistivity, in both rows and at all periods
    intervals: int  # whole ones that it must last


class _Parts(NamedTuple):
    """(intervals, periods * outputs, 4), in shares of rho.

    A row's change has four parts: along the row and across it, each real and imaginary. The first
    is that of the apparent resistivity, the second that of the phase.
    """

    change: Floats
    bias: Floats
    weight: Floats  # without the baseline's error; 0 where there is no value
    old_variance: Floats  # without the first axis


class _Pooled(NamedTuple):
    """(groups, 4)"""

    mean: Floats
    margin: Floats  # for bias
    deviation: Floats
    is_throughout: Bools


class Track:
    def __init__(self, period_s: Floats, length_s: int) -> None:
        self.period_s, shape = period_s, (len(period_s), len(OUTPUTS), 9)
        self._runs = LONG_RUNS if length_s >= LONG_S else SHORT_RUNS
        self._learnt = np.full((MOST_LEARNT, *shape), _NONE)
        self._recent, self.starts_s = np.empty((0, *shape), np.complex64), np.empty(0)
        self._is_learnt = np.empty((0, *shape[:2]), bool)  # which rows of the recent ones
        self._remotes = np.zeros(len(period_s), np.int64)  # a digest of each period's
        self.level = 0.0  # 1 is a change as large as the threshold
        self.began_s = np.inf  # the start of the baseline
        self._place = np.empty(0, np.int64)  # the run, group and part of a change that was found
        self._size = 0.0  # of that change
        self.rewired = 0  # intervals in a row that were passed over for a moved sensor
        self._newest: tuple[Sounding | None, Complexes] = None, self._learnt[0]
        self._summarise()

    @property
    def has_baseline(self) -> bool:
        return bool(np.isfinite(self._baseline[..., 0]).any())

    @property
    def learnt(self) -> int:
        """How many intervals the baseline has."""
        return int(np.isfinite(self._learnt[..., 0]).any(axis=(1, 2)).sum())

    @property
    def _sure_runs(self) -> list[int]:
        """Only what has left these runs is learnt, so that no change can hide itself from them.

        A longer one joins when the baseline is half as long, and can afford to wait for it.
        """
        return [run for run in self._runs if run == self._runs[0] or run <= 2 * self.learnt]

    @property
    def changed_output(self) -> str:
        """Of the change that has been found; the first, if there are two."""
        return OUTPUTS[int(_TOGETHER[self._place[1] % len(_TOGETHER)].argmax())]

    @property
    def changed_since_s(self) -> float:
        return float(self.starts_s[-self._place[0] :][0])

    def learn(self, sounding: Sounding) -> None:
        self._learn(self._tabulate(sounding), sounding.start.timestamp())

    def add(self, sounding: Sounding, threshold: float, may_learn: bool) -> bool:
        """Gives whether `level` is now one of this interval. `threshold` is a share of rho."""
        table, kept, had_baseline = (
            self._comparable(sounding),
            self._runs[-1] + 1,
            self.has_baseline,
        )
        self._recent = np.concatenate([self._recent, table[None]], dtype=np.complex64)[-kept:]
        self._is_learnt = np.concatenate([self._is_learnt, np.zeros((1, *table.shape[:2]), bool)])
        self._is_learnt = self._is_learnt[-kept:]
        self.starts_s = np.append(self.starts_s, sounding.start.timestamp())[-kept:]
        leaving = len(self._recent) - 1 - self._sure_runs[-1] * had_baseline
        if may_learn and not self.level and leaving >= 0 and not self._is_learnt[leaving].any():
            self._is_learnt[leaving] = self._learn(self._recent[leaving], self.starts_s[leaving])
        if not had_baseline or np.isnan(table[..., 0]).all():
            return False
        return self._measure(threshold)

    def is_as_usual(self, found: Comparison) -> bool:
        """Whether nearly every row of the baseline is there again, and about as it was."""
        known = np.isfinite(self._baseline[:, LOCAL, 0])
        allowed = USUAL_SHARE**2 * _power(found.old) + 16 * found.variance
        return bool(np.sum(_power(found.new - found.old) < allowed) > 0.85 * known.sum())

    def drop_recent(self) -> None:
        self._recent, self._is_learnt = self._recent[:0], self._is_learnt[:0]
        self.starts_s = self.starts_s[:0]

    def compare(self, sounding: Sounding | None = None, outputs: slice = LOCAL) -> Comparison:
        """This interval with the baseline; or else those in which a change has been found."""
        if sounding is None:
            run = self._recent[-self._place[0] :].astype(complex)
            new = _mean(run, ~self._is_learnt[-self._place[0] :] / _variance(run))
        else:
            new = self._comparable(sounding)
        new, old = new[:, outputs], self._baseline[:, outputs]
        bias = _bias(new, old) + FLOOR / 4
        variance = self._scatter[:, outputs] * (_variance(new) + _variance(old))
        variance += bias**2 * _power(old[..., _VALUE])
        return Comparison(self.period_s, old[..., _VALUE], new[..., _VALUE], variance / 2)

    def sensitivities(self, threshold: float) -> list[Sensitivity]:
        """What each run would surely find, if it were no better than the worst of late."""
        if not (self.has_baseline and len(self._recent)):
            return []
        parts, found = self._parts(np.zeros_like(self._is_learnt)), []
        both_rows = slice(len(_TOGETHER) - 1, None, len(_TOGETHER))
        # A short baseline cannot show the site's own scatter. At Stuart Shelf, one day differs from
        # the next by up to three times what the errors say.
        sure = SURE_DEVIATIONS * (1 + 2 / self.learnt)
        for run in self._sure_runs:
            shares = []
            for first in range(max(len(self._recent) - run, 0) + 1):
                pooled = self._pool(parts, (first + np.arange(run)) % len(self._recent))
                deviation, margin = pooled.deviation[both_rows, 0], pooled.margin[both_rows, 0]
                least = np.maximum(threshold, SIGNIFICANT_DEVIATIONS * deviation)
                shares.append(np.min(margin + least + sure * deviation))
            # A part is twice the change in Z, of which the resistivity is the square.
            if (share := (1 + max(shares) / 2) ** 2 - 1) < 1:
                found.append(Sensitivity(float(share), run))
        return found

    def _tabulate(self, sounding: Sounding) -> Complexes:
        table = np.full((len(self.period_s), len(OUTPUTS), 9), _NONE)
        places = {period: n for n, period in enumerate(self.period_s.tolist())}
        for row in sounding.responses:
            if row.grade not in ("good", "fair") or (place := places.get(row.period_s)) is None:
                continue
            if row.output in INTERSITE_OUTPUTS:  # each period keeps to the remote that it had first
                remote = zlib.crc32(repr(row.remotes[:1]).encode())
                self._remotes[place] = self._remotes[place] or remote
                if self._remotes[place] != remote:
                    continue
            incoherence = 1 - (row.coherence or 0.0)
            # Noise in the inputs lowers a least-squares estimate by anything up to this share.
            bias = incoherence if row.method in ("ss", "ls") else 0.0
            if bias < LARGEST_BIAS:
                value = (row.value * (1 + bias / 2)).tolist()
                rest = *row.covariance.ravel().tolist(), bias, incoherence, row.residual_power or 0
                table[place, OUTPUTS.index(row.output)] = (*value, *rest)
        return table

    def _comparable(self, sounding: Sounding) -> Complexes:
        """Without the rows that new noise may have biased."""
        if self._newest[0] is not sounding:
            self._newest = sounding, self._tabulate(sounding)
        table, old = self._newest[1].copy(), self._baseline.real
        is_spoilt = table[..., _RESIDUAL].real > NOISIER * old[..., _RESIDUAL]
        is_spoilt &= table[..., _INCOHERENCE].real > NOISIER * old[..., _INCOHERENCE] + 0.01
        apart = _power((table - self._baseline)[:, INTERSITE, _VALUE])
        is_spoilt[:, INTERSITE] |= apart > MOVED_SHARE**2
        table[is_spoilt] = _NONE
        return table

    def _learn(self, table: Complexes, start_s: float) -> Bools:
        """Each row fills its own places, so one that was noisy at first gets a baseline later."""
        free = np.isnan(self._learnt[..., 0])
        taken = free[-1] & np.isfinite(table[..., 0])
        periods, outputs = np.nonzero(taken)
        if len(periods):
            place = free.argmax(axis=0)[periods, outputs]
            self._learnt[place, periods, outputs] = table[periods, outputs]
            self.began_s = min(self.began_s, start_s)
            self._summarise()
        return np.asarray(taken)

    def _summarise(self) -> None:
        learnt, variance = self._learnt, _variance(self._learnt)
        count = np.sum(np.isfinite(variance), axis=0)
        middle = _median(np.ascontiguousarray(learnt[..., _VALUE]).view(float)).view(complex)
        apart = _power(learnt[..., _VALUE] - middle) / variance
        # The site's own scatter from one interval to the next, where it is more than the errors.
        each = np.where(count > 1, _median(apart) / 0.84 * count / np.maximum(count - 1, 1), np.nan)
        self._scatter = np.fmax(np.fmax(each, _median(each)), 1.0)
        kept = (apart < 9 * self._scatter) & (count >= self._runs[0])
        self._baseline = old = _mean(learnt, kept / variance)
        size = np.sqrt(_power(old[..., _VALUE])) + 1e-150
        with np.errstate(invalid="ignore"):
            along = old[..., _VALUE] / size[..., None]
        self._axes = np.stack([along.conj(), along[..., ::-1] * [-1, 1]], axis=-2)
        self._axes[:, 2:] = np.eye(2)
        unit = np.where(np.arange(len(OUTPUTS)) < 2, size, TIPPER_SIZE) / 2
        self._axes *= 1 / unit[..., None, None]
        self._units = size / unit

    def _parts(self, left_out: Bools) -> _Parts:
        old, x, y = self._baseline, self._axes[..., 0], self._axes[..., 1]

        def variances(table: Complexes) -> Floats:
            xx, xy, yy = (table[..., i, None] for i in (2, 3, 5))
            turned = abs(x) ** 2 * xx.real + abs(y) ** 2 * yy.real + 2 * (x * xy * y.conj()).real
            return np.repeat(turned / 2 * self._scatter[..., None], 2, axis=-1)

        apart = self._recent[..., _VALUE] - old[..., _VALUE]
        change = (x * apart[..., :1] + y * apart[..., 1:]).view(float)
        bias = (_bias(self._recent, old) * self._units)[..., None]
        weight = 1 / (variances(self._recent) + bias**2 + FLOOR**2)
        weight[left_out] = 0
        flat = (
            _or_zero(each).reshape(-1, old[..., 0].size, each.shape[-1])
            for each in (change, bias, weight, variances(old))
        )
        return _Parts(*flat)

    def _pool(self, parts: _Parts, run: Ints) -> _Pooled:
        """Of these intervals, which must show a change in each third of their time."""
        groups, thirds = (
            _groups(len(self.period_s)),
            (min(len(run), 3), -1, *parts.weight.shape[1:]),
        )
        weight, change = parts.weight[run], parts.change[run]
        each, each_change, each_bias = (
            values.reshape(thirds).sum(axis=1)
            for values in (weight, weight * change, weight * parts.bias[run])
        )
        # No one third decides, and the baseline's error does not average out.
        kept = np.minimum(1, 1.5 * np.sort(each, axis=0)[len(each) // 2] / (each + 1e-150))
        kept /= 1 + (kept * each).sum(axis=0) * parts.old_variance[0]
        each, each_change, each_bias = (groups @ (kept * v) for v in (each, each_change, each_bias))
        total = each.sum(axis=0) + 1e-150
        mean, variance = each_change.sum(axis=0) / total, SHARED_NOISE / total
        is_throughout = (each_change * np.sign(mean) > 0.4 * np.abs(mean) * each).all(axis=0)
        if len(run) == 1:  # then the periods must bear each other out
            rows = groups @ (weight[0] > 0)
            misfit = groups @ (kept * weight * change**2)[0] - total * mean**2
            variance *= np.where(rows >= 4, np.maximum(misfit / np.maximum(rows - 1, 1), 1), 1e150)
        return _Pooled(mean, each_bias.sum(axis=0) / total, np.sqrt(variance), is_throughout)

    def _measure(self, threshold: float) -> bool:
        parts, count = self._parts(self._is_learnt), len(self._recent)
        pools = {
            n: self._pool(parts, np.arange(count - n, count)) for n in self._runs if n <= count
        }
        output = np.arange(len(_groups(len(self.period_s)))) % len(_TOGETHER)
        self.level, surest = 0.0, 0.0
        for run, (mean, margin, deviation, is_throughout) in pools.items():
            sure = np.abs(mean) - margin
            is_found = is_throughout & (sure > SIGNIFICANT_DEVIATIONS * deviation)
            # A source that is not uniform moves the tipper for hours, and the field between two
            # sites for a day.
            is_found[output == 2] &= run > 1
            is_found[(output == 3) | (output == 4)] &= run >= self._runs[-1 - (self._runs[0] == 1)]
            if is_found.any():
                self.level = max(self.level, float(sure[is_found].max()) / threshold)
                scores = np.where(is_found & (sure >= threshold), sure / deviation, 0)
                scores[(output == 3) | (output == 4)] *= 1e-6  # the site's own rows say more
                if scores.max() > surest:
                    place = np.unravel_index(scores.argmax(), scores.shape)
                    surest, self._place = float(scores.max()), np.array([run, *place])
                    self._size = float(sure[place])
        if self.level < 1 and len(self._place):
            # A change is over when it is measured to be, not when the errors have grown.
            place, pooled = tuple(self._place[1:]), pools.get(self._place[0])
            if not pooled or 3 * pooled.deviation[place] + pooled.margin[place] > self._size:
                return False
            left = abs(pooled.mean[place]) - pooled.deviation[place]
            self.level = max(self.level, float(np.clip(left / threshold, 0, 0.99)))
        return bool(pools)

    def settle(self) -> None:
        """No alert rests on the change that was found."""
        self._place = self._place[:0]

    def state(self) -> State:
        numbers = np.array([self.level, self.began_s, self._size])
        own = {"period_s": self.period_s, "learnt": self._learnt.copy(), "numbers": numbers}
        own |= {"is_learnt": self._is_learnt.copy(), "remotes": self._remotes.copy()}
        own |= {"rewired": np.array(self.rewired)}
        return own | {"recent": self._recent, "starts_s": self.starts_s, "place": self._place}

    @classmethod
    def restored(cls, state: State, length_s: int) -> "Track":
        track, place = cls(state["period_s"], length_s), state["place"]
        track._learnt[:, :, : state["learnt"].shape[2]] = state["learnt"]
        track.level, track.began_s, track._size = state["numbers"].tolist()
        if "is_learnt" in state:
            track._recent, track.starts_s, track._place = state["recent"], state["starts_s"], place
            track._is_learnt, track._remotes = state["is_learnt"].copy(), state["remotes"].copy()
            track.rewired = int(state["rewired"])
        elif len(place):  # the first release pooled three intervals, and four sets of outputs
            span, outputs = divmod(int(place[0]), 4)
            track._place = np.array([3, span * len(_TOGETHER) + (0, 1, 2, 5)[outputs], place[1]])
        track._summarise()
        return track
