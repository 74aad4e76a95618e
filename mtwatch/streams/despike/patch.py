"""How far a disturbance reaches, whether it is a step, and the differences that replace it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mtwatch.kernels import wiener
from mtwatch.model.arrays import Bools, Floats
from mtwatch.streams.despike.context import LONGEST_MARGIN, LONGEST_SPIKE
from mtwatch.streams.despike.prediction import Prediction

DISTURBED_DEVIATIONS = 4.5  # of the residual
BURST_STIR = 2.0  # from here on, a loud stretch may be partly natural
STEP_WANDERS = 6.0
TAIL_WANDERS, LEAST_TAIL_SHARE = 3.0, 0.3  # of a jump, that the level must give back
SPLICE_SHARE = 0.05


@dataclass(frozen=True)
class Patch:
    """Columns first:stop are replaced, and `margin` more on each side fade into them."""

    prediction: Prediction
    first: int
    stop: int
    margin: int

    @property
    def span(self) -> slice:
        return slice(self.first - self.margin, self.stop + self.margin)

    @cached_property
    def shift(self) -> float:
        """How far the level has moved for good."""
        return wiener.level_shift(self.prediction.residual[self.span], self.margin)

    @cached_property
    def wander(self) -> float:
        """The shift to expect by chance."""
        return self.prediction.wander(self.stop - self.first + self.margin - 1)

    @cached_property
    def is_step(self) -> bool:
        # A level that ends where it strayed furthest needs less proof.
        furthest = np.abs(self.prediction.residual[self.first : self.stop].cumsum()).max()
        needed = STEP_WANDERS / 2 if abs(self.shift) > 0.7 * furthest else STEP_WANDERS
        return bool(abs(self.shift) > needed * self.wander)

    def is_undone_by(self, later: "Patch") -> bool:
        """Whether the two are the edges of one pulse."""
        samples = sum(each.stop - each.first + each.margin for each in (self, later))
        wander = max(each.prediction.wander(samples) for each in (self, later))
        return abs(self.shift + later.shift) < min(STEP_WANDERS * wander, abs(self.shift) / 2)

    def differences(self, removed: float) -> Floats:
        """For `span`, with all that follows moved back by `removed`."""
        joined = wiener.splice(self.prediction.residual[self.span], self.margin, removed)
        return self.prediction.values[self.span] + joined


def margin_for(first: int, stop: int, unfit: Bools) -> int:
    """The paper's 5 %, or as much as stays clear of `unfit` columns. A margin of 1 alters none."""
    wanted = min(max(round(SPLICE_SHARE * (stop - first)), wiener.MEDIAN_POINTS), LONGEST_MARGIN)
    blocked = unfit[first - wanted : first][::-1] | unfit[stop : stop + wanted]
    return max(int(blocked.argmax()), 1) if blocked.any() else wanted


def disturbed_span(prediction: Prediction, first: int, stop: int, earliest: int) -> tuple[int, int]:
    """A loud stretch with its faint edges, and less any natural burst, as the residual shows."""
    limit = DISTURBED_DEVIATIONS * prediction.deviation
    in_burst = prediction.stir > BURST_STIR
    size = np.abs(prediction.residual) / (prediction.stir if in_burst else 1.0)
    disturbed = np.flatnonzero(prediction.valid & (size > limit)).tolist()
    if in_burst and (inside := [place for place in disturbed if first <= place < stop]):
        first, stop = inside[0], inside[-1] + 1
    start, end = first, stop
    for place in disturbed:
        if end <= place < end + _reach(end - start):
            end = place + 1
    for place in reversed(disturbed):
        if max(earliest, start - _reach(end - start)) <= place < start:
            start = place
    return start, end


def _reach(length: int) -> int:
    return min(max(length // 2, 3), LONGEST_MARGIN)


def tail_stop(patch: Patch, before: int) -> int:
    """Where the level has crept back after a jump, as an electrode's does; `stop` if it stays.

    Taking out the jump alone would turn such a spike into a step.
    """
    prediction = patch.prediction
    usable = prediction.valid[patch.stop : min(before, patch.first + LONGEST_SPIKE)]
    count = len(usable) if usable.all() else int(usable.argmin())
    if not count or abs(patch.shift) < TAIL_WANDERS * patch.wander:
        return patch.stop
    back = -np.sign(patch.shift) * prediction.residual[patch.stop : patch.stop + count].cumsum()
    chance = prediction.wander(16) / 4 * np.sqrt(np.arange(1, count + 1))
    if not (back > np.maximum(TAIL_WANDERS * chance, LEAST_TAIL_SHARE * abs(patch.shift))).any():
        return patch.stop
    arrived = back > abs(patch.shift) - patch.wander
    return patch.stop + 1 + int((arrived if arrived.any() else back - chance / 2).argmax())
