"""Replace a disturbed or absent stretch of one channel by its Wiener prediction."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mtwatch.arrays import Bools, Floats
from mtwatch.kernels import wiener
from mtwatch.kernels.order import median
from mtwatch.streams.despike.context import HOP, LENGTH, ROWS, Context, rows_of
from mtwatch.streams.despike.filters import Filter, FilterBank
from mtwatch.streams.despike.judge import Judge

PREDICTOR_MARGIN = 24  # a predictor must be clean this far on both sides
SURROUNDINGS = 160  # samples on each side, from which the residual's usual size is taken
DISTURBED_DEVIATIONS = 4.5
STEP_DEVIATIONS = 6.0
SPLICE_SHARE = 0.05


@dataclass(frozen=True)
class Prediction:
    """Of one channel around a disturbance. Arrays span the context, and are zero further out."""

    values: Floats
    residual: Floats
    valid: Bools  # the predictors are clean here
    calm: Bools  # and so is the channel


def best_filter(
    context: Context, banks: Sequence[FilterBank], judge: Judge, channel: int, first: int, stop: int
) -> Filter | None:
    """The most skilful filter whose predictors are clean around first:stop."""
    around = slice(first - PREDICTOR_MARGIN, min(stop + PREDICTOR_MARGIN, LENGTH - wiener.REACH))
    present = ~context.absent[:, around].any(axis=1)
    clean = present & ~context.loud[:, around].any(axis=1)
    filters = []
    for bank in banks:
        rows = np.flatnonzero(clean[:ROWS]).tolist()
        if bank.follows:
            theirs = rows_of(bank.partner)
            usable = clean[theirs]
            if (usable != present[theirs]).any() and judge.is_natural_at_partner(bank, around):
                usable = present[theirs]
            rows += (theirs.start + np.flatnonzero(usable)).tolist()
        filters.append(bank.filter(channel, rows))
    skilled = [found for found in filters if found is not None and found.skill > 0.1]
    return max(skilled, key=lambda found: found.skill, default=None)


def predict_around(
    context: Context, observed: Floats, found: Filter | None, channel: int, first: int, stop: int
) -> Prediction:
    """With no filter the prediction is zero, which the splice turns into a straight line."""
    low = max(first - SURROUNDINGS, wiener.REACH)
    high = min(stop + SURROUNDINGS, LENGTH - wiener.REACH)
    values, valid = np.zeros(LENGTH), np.zeros(LENGTH, bool)
    valid[low:high] = True
    if found is not None:
        values[low:high] = found.predict(context, low, high)
        bad = (context.loud[found.rows] | context.absent[found.rows]).any(axis=0)
        # The predictors were found fit for the disturbance itself, loud or not.
        bad[first - PREDICTOR_MARGIN : stop + PREDICTOR_MARGIN] = False
        if bad.any():
            valid &= np.convolve(bad, np.ones(wiener.TAPS), "same") == 0
    valid &= ~context.absent[channel]
    calm = valid & ~context.loud[channel]
    calm[first:stop] = False
    return Prediction(values, observed - values, valid, calm)


def widen(prediction: Prediction, first: int, stop: int, earliest: int) -> tuple[int, int]:
    """Take in the faint edges of a disturbance, which only the residual shows."""
    size = np.abs(prediction.residual)
    if prediction.calm.sum() < 32:
        return first, stop
    limit = DISTURBED_DEVIATIONS * median(size[prediction.calm]) / 0.6745
    disturbed = np.flatnonzero(prediction.valid & (size > limit)).tolist()
    for place in (place for place in disturbed if place >= stop):
        if place - stop >= _reach(stop - first):
            break
        stop = place + 1
    for place in (place for place in reversed(disturbed) if earliest <= place < first):
        if first - place > _reach(stop - first):
            break
        first = place
    return first, stop


def _reach(length: int) -> int:
    return min(max(length // 2, 3), 16)


def splice_margin(first: int, stop: int) -> int:
    wanted = max(round(SPLICE_SHARE * (stop - first)), wiener.MEDIAN_POINTS)
    return min(wanted, first - HOP)


def replacement(
    prediction: Prediction, first: int, stop: int, margin: int, always_shift: bool = False
) -> tuple[Floats, bool]:
    """Differences for first - margin : stop + margin, and whether the record took a step."""
    span = slice(first - margin, stop + margin)
    shift = wiener.level_shift(prediction.residual[span], margin)
    is_step = abs(shift) > STEP_DEVIATIONS * _wander(prediction, stop - first + margin)
    joined = wiener.splice(prediction.residual[span], margin, shift, is_step or always_shift)
    return prediction.values[span] + joined, is_step


def _wander(prediction: Prediction, length: int) -> float:
    """How far the record usually strays from its prediction in `length` samples."""
    calm = prediction.residual[prediction.calm]
    if len(calm) < length + 16:
        return float(np.sqrt(np.mean(calm**2)) * length) if len(calm) else np.inf
    level = np.cumsum(calm)
    return 1.5 * median(np.abs(level[length:] - level[:-length])) + float(np.std(calm))
