"""A site's intervals of one length: the baseline, and how far the newest have moved from it."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from mtwatch.model.arrays import Complexes, Floats
from mtwatch.model.sounding import LOCAL_OUTPUTS, Sounding
from mtwatch.streams.state import State

RECENT = 3
LEAST_LEARNT, MOST_LEARNT = 3, 24
SIGNIFICANT_DEVIATIONS = 5.0
LARGEST_BIAS = 0.1
BIAS_MARGIN = 0.6  # of a change in the bias that a single-site estimate may have
NOISE_MARGIN = 0.1  # of the incoherent share; in strong noise every method has some bias
NOISIER = 4.0
USUAL_SHARE = 0.05
FLOOR = 0.002  # of a row, which keeps one very sure period from outweighing all others
TIPPER_SIZE = 3.0  # a change of 0.045 in the tipper then counts as 3 % in resistivity

# The last axis of a table (periods, outputs, 9), which is NaN where a row is not to be trusted.
_VALUE, _COVARIANCE, _BIAS, _INCOHERENCE, _RESIDUAL = slice(0, 2), slice(2, 6), 6, 7, 8
_NONE = complex(np.nan, np.nan)


def _tabulate(sounding: Sounding, period_s: Floats) -> Complexes:
    table = np.full((len(period_s), len(LOCAL_OUTPUTS), 9), _NONE)
    places = {period: n for n, period in enumerate(period_s.tolist())}
    for row in sounding.responses:
        if row.output in LOCAL_OUTPUTS and row.grade in ("good", "fair") and row.period_s in places:
            incoherence = 1 - (row.coherence or 0.0)
            # Noise in hx and hy lowers a single-site estimate by anything up to this share.
            bias = incoherence if row.method == "ss" else 0.0
            if bias < LARGEST_BIAS:
                value = (row.value * (1 + bias / 2)).tolist()
                rest = *row.covariance.ravel().tolist(), bias, incoherence, row.residual_power or 0
                table[places[row.period_s], LOCAL_OUTPUTS.index(row.output)] = (*value, *rest)
    return table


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
    weight = np.nan_to_num(weight)[..., None]
    with np.errstate(invalid="ignore"):
        share = weight / weight.sum(axis=0)
    tables = np.nan_to_num(tables) * share
    tables[..., _COVARIANCE] *= share
    return np.asarray(tables.sum(axis=0))


@cache
def _groups(periods: int) -> Floats:
    """(groups, periods * outputs): runs of periods, of each output and of both rows of Z."""
    runs = {(0, periods)} | {(n, n + width) for width in (2, 4) for n in range(periods - width + 1)}
    place = np.arange(periods)
    outputs = [*np.eye(len(LOCAL_OUTPUTS)), np.array([1.0, 1.0, 0.0])]
    spans = [(first <= place) & (place < stop) for first, stop in sorted(runs)]
    return np.array([np.outer(span, chosen).ravel() for span in spans for chosen in outputs])


@dataclass(frozen=True)
class Comparison:
    period_s: Floats
    old: Complexes  # (periods, outputs, 2)
    new: Complexes
    variance: Floats  # (periods, outputs) of each element of their difference; NaN where unknown


class Track:
    def __init__(self, period_s: Floats) -> None:
        self.period_s, shape = period_s, (len(period_s), len(LOCAL_OUTPUTS), 9)
        self._learnt = np.full((MOST_LEARNT, *shape), _NONE)
        self._recent, self.starts_s = np.empty((0, *shape), complex), np.empty(0)
        self.level = 0.0  # 1 is a change as large as the threshold
        self.began_s = np.inf  # the start of the baseline
        self._place = np.empty(0, np.int64)  # the group and part of a change that has been found
        self._size = 0.0  # of that change
        self._newest: tuple[Sounding | None, Complexes] = None, self._learnt[0]
        self._summarise()

    @property
    def has_baseline(self) -> bool:
        return bool(np.isfinite(self._baseline[..., 0]).any())

    @property
    def is_of_tipper(self) -> bool:
        """Whether the change that has been found is one of the tipper."""
        group = _groups(len(self.period_s))[self._place[0]]
        return bool(group.reshape(-1, len(LOCAL_OUTPUTS))[:, -1].any())

    def learn(self, sounding: Sounding) -> None:
        self._learn(_tabulate(sounding, self.period_s), sounding.start.timestamp())

    def add(self, sounding: Sounding, threshold: float, may_learn: bool) -> bool:
        """Gives whether `level` is now one of this interval. `threshold` is a share of rho."""
        table, start_s = self._comparable(sounding), sounding.start.timestamp()
        if np.isnan(table[..., 0]).all():
            return False
        if not self.has_baseline:
            if may_learn:
                self._learn(table, start_s)
            return False
        leaving = (self._recent[0], self.starts_s[0]) if len(self._recent) == RECENT else None
        self._recent = np.concatenate([self._recent, table[None]])[-RECENT:]
        self.starts_s = np.append(self.starts_s, start_s)[-RECENT:]
        if len(self._recent) < RECENT:
            return False
        # Only what has left the recent ones is learnt, so that a change cannot hide itself.
        if leaving and may_learn and not self.level:
            self._learn(*leaving)
        return self._measure(threshold)

    def is_as_usual(self, sounding: Sounding) -> bool:
        """Whether nearly every row of the baseline is there again, and about as it was."""
        known, found = np.isfinite(self._baseline[..., 0]), self.compare(sounding)
        allowed = USUAL_SHARE**2 * _power(found.old) + 16 * found.variance
        return bool(np.sum(_power(found.new - found.old) < allowed) > 0.85 * known.sum())

    def drop_recent(self) -> None:
        self._recent, self.starts_s = self._recent[:0], self.starts_s[:0]

    def compare(self, sounding: Sounding | None = None) -> Comparison:
        """The recent intervals, or this one, with the baseline."""
        if sounding is None:
            new = _mean(self._recent, 1 / _variance(self._recent))
        else:
            new = self._comparable(sounding)
        old = self._baseline
        bias = _bias(new, old) + FLOOR / 4
        variance = self._scatter * (_variance(new) + _variance(old))
        variance += bias**2 * _power(old[..., _VALUE])
        return Comparison(self.period_s, old[..., _VALUE], new[..., _VALUE], variance / 2)

    def _comparable(self, sounding: Sounding) -> Complexes:
        """Without the rows that new noise may have biased."""
        if self._newest[0] is not sounding:
            self._newest = sounding, _tabulate(sounding, self.period_s)
        table, old = self._newest[1].copy(), self._baseline.real
        is_noisier = table[..., _RESIDUAL].real > NOISIER * old[..., _RESIDUAL]
        is_noisier &= table[..., _INCOHERENCE].real > NOISIER * old[..., _INCOHERENCE] + 0.01
        table[is_noisier] = _NONE
        return table

    def _learn(self, table: Complexes, start_s: float) -> None:
        """Each row fills its own places, so one that was noisy at first gets a baseline later."""
        free = np.isnan(self._learnt[..., 0])
        periods, outputs = np.nonzero(free[-1] & np.isfinite(table[..., 0]))
        if len(periods):
            place = free.argmax(axis=0)[periods, outputs]
            self._learnt[place, periods, outputs] = table[periods, outputs]
            self.began_s = min(self.began_s, start_s)
            self._summarise()

    def _summarise(self) -> None:
        learnt, variance = self._learnt, _variance(self._learnt)
        count = np.sum(np.isfinite(variance), axis=0)
        middle = _median(np.ascontiguousarray(learnt[..., _VALUE]).view(float)).view(complex)
        apart = _power(learnt[..., _VALUE] - middle) / variance
        # The site's own scatter from one interval to the next, where it is more than the errors.
        each = _median(apart) / 0.84 * count / np.maximum(count - 1, 1)
        self._scatter = np.fmax(np.fmax(each, _median(each)), 1.0)
        kept = (apart < 9 * self._scatter) & (count >= LEAST_LEARNT)
        self._baseline = _mean(learnt, kept / variance)

    def _parts(self) -> tuple[Floats, Floats, Floats, Floats]:
        """The recent changes as shares of rho, their variances, the baseline's, and the biases.

        A row's change has four parts: along the row and across it, each real and imaginary. The
        first is that of the apparent resistivity, the second that of the phase.
        """
        old, value = self._baseline, self._baseline[..., _VALUE]
        size = np.sqrt(_power(value)) + 1e-150
        with np.errstate(invalid="ignore"):
            along = value / size[..., None]
        axes = np.stack([along.conj(), along[..., ::-1] * [-1, 1]], axis=-2)
        axes[:, -1] = np.eye(2)
        unit = np.where([True, True, False], size, TIPPER_SIZE) / 2

        def variances(table: Complexes) -> Floats:
            covariance = table[..., _COVARIANCE].reshape(*table.shape[:-1], 2, 2)
            turned = np.einsum("poij,...pojk,poik->...poi", axes, covariance, axes.conj()).real
            return np.repeat(turned / 2 * (self._scatter / unit**2)[..., None], 2, axis=-1)

        change = np.einsum("poij,npoj->npoi", axes, self._recent[..., _VALUE] - value)
        parts = np.ascontiguousarray(change).view(float) / unit[..., None]
        bias = _bias(self._recent, old) * size / unit
        return parts, variances(self._recent), variances(old), bias[..., None]

    def _measure(self, threshold: float) -> bool:
        parts, variance, old_variance, bias = self._parts()
        weight = np.nan_to_num(1 / (variance + RECENT * old_variance + bias**2 + FLOOR**2))
        weight[np.isnan(parts)] = 0
        weight = np.minimum(weight, 1.5 * np.median(weight, axis=0))  # no one interval decides
        groups = _groups(len(self.period_s))

        def pooled(values: Floats) -> Floats:
            """(intervals, groups, parts)"""
            return groups @ np.nan_to_num(weight * values).reshape(RECENT, -1, 4)

        each_weight, each_sum = pooled(np.ones(1)), pooled(parts)
        total = each_weight.sum(axis=0) + 1e-150
        mean, margin = each_sum.sum(axis=0) / total, pooled(bias).sum(axis=0) / total
        # Neighbouring bands share some of their windows' noise.
        deviation = np.sqrt(1.2 / total)
        sure = np.abs(mean) - margin
        lasts = (each_sum * np.sign(mean) > 0.4 * np.abs(mean) * each_weight).all(axis=0)
        levels = np.where(lasts & (sure > SIGNIFICANT_DEVIATIONS * deviation), sure / threshold, 0)
        self.level = float(levels.max())
        if self.level >= 1:
            surest = np.where(levels >= 1, sure / deviation, 0).argmax()
            self._place = np.array(np.unravel_index(surest, levels.shape))
            self._size = float(sure.flat[surest])
        elif len(self._place):
            # A change is over when it is measured to be, not when the errors have grown.
            place = tuple(self._place)
            if 3 * deviation[place] + margin[place] > self._size:
                return False
            left = abs(mean[place]) - deviation[place]
            self.level = max(self.level, float(np.clip(left / threshold, 0, 0.99)))
        return True

    def settle(self) -> None:
        """No alert rests on the change that was found."""
        self._place = self._place[:0]

    def state(self) -> State:
        numbers = np.array([self.level, self.began_s, self._size])
        own = {"period_s": self.period_s, "learnt": self._learnt.copy(), "numbers": numbers}
        return own | {"recent": self._recent, "starts_s": self.starts_s, "place": self._place}

    @classmethod
    def restored(cls, state: State) -> "Track":
        track = cls(state["period_s"])
        track._learnt, track._recent = state["learnt"].copy(), state["recent"]
        track.starts_s, track._place = state["starts_s"], state["place"]
        track.level, track.began_s, track._size = state["numbers"].tolist()
        track._summarise()
        return track
