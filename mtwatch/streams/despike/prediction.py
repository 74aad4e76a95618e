"""What a channel would have recorded around a disturbance, from the channels that are clean."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mtwatch.kernels import activity, wiener
from mtwatch.kernels.order_statistics import median
from mtwatch.model.arrays import Bools, Floats, Ints
from mtwatch.model.samples import EX, EY, HX, HY
from mtwatch.streams.despike.classifier import CORRELATED, OTHER_FIELD, Classifier
from mtwatch.streams.despike.context import (
    HORIZON,
    LEAD_IN,
    LENGTH,
    LONGEST_MARGIN,
    ROWS,
    Context,
    any_in_columns,
    any_in_rows,
    near,
)
from mtwatch.streams.despike.filters import Filter, FilterBank

CLEARANCE = LONGEST_MARGIN + wiener.REACH  # a predictor is clean this far on both sides
LEAST_SKILL = 0.1


@dataclass(frozen=True)
class Prediction:
    """Arrays span the context."""

    values: Floats
    residual: Floats
    valid: Bools  # the channel is present and its predictors are clean
    calm: Floats  # undisturbed residuals from nearby, end to end
    stir: float  # by which the natural field, and so the residual, is stronger than in those

    @property
    def deviation(self) -> float:
        """Of the residual; infinite if too little of it is known."""
        known = len(self.calm) >= activity.LEAST_SAMPLES
        return median(np.abs(self.calm)) / 0.6745 if known else np.inf

    def wander(self, samples: int) -> float:
        """How far the record's level usually strays from the prediction in so many samples."""
        if len(self.calm) < activity.LEAST_SAMPLES:
            return np.inf
        lag, level = min(samples, len(self.calm) // 3), self.calm.cumsum()
        strays = median(np.abs(level[lag:] - level[:-lag])) / 0.6745 * math.sqrt(samples / lag)
        return self.stir * (strays + math.sqrt(self.calm @ self.calm / len(level)))


class Predictor:
    def __init__(
        self, context: Context, banks: Sequence[FilterBank], classifier: Classifier
    ) -> None:
        self._context, self._banks, self._classifier = context, banks, classifier

    def predict(self, channel: int, first: int, stop: int) -> Prediction:
        """By the most skilful filter that also works on the surroundings, or else a mere drift."""
        context = self._context
        around = slice(first - LEAD_IN, HORIZON)
        present = np.zeros(LENGTH, bool)
        present[around] = ~context.absent[channel, around]
        undisturbed = ~(context.loud[channel] | context.replaced[channel])
        undisturbed[first:stop] = False
        observed = context.cleaned[channel]

        cleared = slice(first - CLEARANCE, min(stop + CLEARANCE, HORIZON))
        for found in sorted(self._filters(channel, cleared), key=lambda found: -found.skill):
            values = np.zeros(LENGTH)
            values[around] = found.predict(context, around)
            spoilt = any_in_columns(context.spoilt[found.rows])
            spoilt[cleared] = False
            valid = present & ~near(spoilt, wiener.REACH)
            calm = _calm_columns(valid & undisturbed, first)
            usual, left = observed[calm], observed[calm] - values[calm]
            if left @ left <= usual @ usual:
                return _with_drift(observed, values, valid, calm, _stir(values[cleared], usual))
        calm = _calm_columns(present & undisturbed, first)
        return _with_drift(observed, np.zeros(LENGTH), present, calm, 1.0)

    def _filters(self, channel: int, span: slice) -> Iterator[Filter]:
        absent = any_in_rows(self._context.absent[:, span])
        loud = any_in_rows(self._context.loud[:, span])
        for bank in self._banks:
            if bank.remote and self._classifier.correlation(bank.remote) <= CORRELATED:
                continue
            present = [row for row in bank.rows if row != channel and not absent[row]]
            rows = {row for row in present if not loud[row]}
            # Loud channels serve too, if they are known to hold a natural burst.
            base = ROWS * bank.remote
            pair = [base + HX, base + HY] if bank.remote else OTHER_FIELD[channel]
            if not rows.issuperset(pair) and set(pair).issubset(present):
                checks = {EX, EY, base + EX, base + EY} if bank.remote else {HX, HY, EX, EY}
                if any(
                    self._classifier.explains(bank.filter(row, pair), row, span, strictly=True)
                    for row in checks.intersection(present).difference(pair)
                    if loud[row]
                ):
                    rows.update(pair)
            found = bank.filter(channel, rows)
            if found is not None and found.skill > LEAST_SKILL:
                yield found


def _stir(predicted: Floats, usual: Floats) -> float:
    if not usual.any():
        return 1.0
    ratio = float(predicted @ predicted / len(predicted)) / float(usual @ usual / len(usual))
    return math.sqrt(max(ratio, 1.0))


def _calm_columns(calm: Bools, first: int) -> Ints:
    """Those before the disturbance if they suffice, since a faint tail may follow it."""
    columns = calm.nonzero()[0]
    return columns[: max(int(columns.searchsorted(first)), LEAD_IN // 2)]


def _with_drift(
    observed: Floats, values: Floats, valid: Bools, calm: Ints, stir: float
) -> Prediction:
    """Electrodes drift on their own, so the residual's mean belongs in the prediction.

    It is shrunk by its own uncertainty, so that chance adds no slope to a replacement.
    """
    residual = observed - values
    usual, drift = residual[calm], 0.0
    if len(calm) >= activity.LEAST_SAMPLES and (total := usual.sum()):
        drift = total / len(calm) * max(1 - 4 * (usual @ usual) / total**2, 0.0)
    return Prediction(values + drift, residual - drift, valid, usual - drift, stir)
