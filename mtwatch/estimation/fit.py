"""The robust stack of selected events, with its statistical errors."""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from mtwatch.estimation.events import INPUTS, Events
from mtwatch.estimation.pilot import Stack, stack_events
from mtwatch.estimation.selection import Selection
from mtwatch.estimation.statistical_errors import Resampling, Totals
from mtwatch.kernels.spectra import BINS, Band
from mtwatch.kernels.stages import KEPT, STACK, tally
from mtwatch.model.arrays import Complexes, Floats, Ints
from mtwatch.model.sounding import Counts

LEAST_FREEDOM = 8

Resampler = Callable[[Events, Floats, Totals], Resampling]


class Fit(NamedTuple):
    events: Events
    selection: Selection
    stack: Stack
    whole: Complexes  # (K, K) the weighted sum of the events
    covariance: Complexes  # (2, 2), statistical only
    unexplained: float  # the residual power in `whole`
    coherence: float  # squared, of the output with its prediction
    replaced_share: float
    freedom: float  # independent values behind it
    size: float  # and coefficients
    field: tuple[float, float, complex]  # of `whole`: the inputs' powers and their cross-spectrum

    @property
    def value(self) -> Complexes:
        return self.stack.coefficients[:2]

    @property
    def stage(self) -> Ints:
        stage = self.selection.stage.copy()
        stage[self.stack.members & (self.stack.weight == 0)] = STACK
        return stage

    def tally(self) -> tuple[Counts, int, int]:
        """What rejected how many events, and the numbers of the first and last window in use."""
        events, stack = self.events, self.stack
        basis = self.selection.stage, stack.members, stack.weight
        counts, first, last = tally(*basis, events.first_window, events.last_window)
        return Counts(len(events), *counts.tolist()[1:]), first, last


def fit(events: Events, selection: Selection, resample: Resampler) -> Fit | None:
    """None if too few events are left, or they do not tell the two inputs apart."""
    found = selection.stack or stack_events(events, selection.stage == KEPT)
    if (
        found is None
        or (totals := Totals.of(events, found.weight, found.prior)).freedom < LEAST_FREEDOM
    ):
        return None
    resampling = resample(events, found.weight, totals)
    covariance = resampling.covariance(resampling.solve(0, INPUTS, events.references))
    whole = resampling.sums[-1].copy()
    varied = _independent(whole, 1) and _independent(whole, events.reference)
    if not (varied and math.isfinite((covariance.item(0) + covariance.item(3)).real)):
        return None
    unexplained = float(found.weight.dot(found.power))
    output, cross = whole.item(0).real, complex(found.coefficients.dot(whole[1:5, 0]))
    predicted = max(unexplained - output + 2 * cross.real, 1e-12 * output)
    return Fit(
        events,
        selection,
        found,
        whole,
        covariance,
        unexplained,
        coherence=min(abs(cross) ** 2 / (output * predicted), 1.0),
        replaced_share=totals.replaced_share,
        freedom=totals.weighted_freedom,
        size=totals.weighted_size,
        field=(whole.item(1, 1).real, whole.item(2, 2).real, whole.item(1, 2)),
    )


def _independent(whole: Complexes, x: int) -> bool:
    """Whether column `x` and the next differ by more than single precision."""
    power = whole.item(x, x).real * whole.item(x + 1, x + 1).real
    return bool(abs(whole.item(x, x + 1)) ** 2 < (1 - 1e-9) * power)


def curvature_factor(band: Band, coefficients: Complexes) -> complex:
    """What takes the value of a line fitted across the band to that of a power law."""
    x, y, slope_x, slope_y = coefficients.tolist()
    size = abs(x) ** 2 + abs(y) ** 2
    power = (x.conjugate() * slope_x + y.conjugate() * slope_y) / size if size else 0
    return complex(1 - 0.5 * _curvature_bias(band) * (power / max(abs(power), 1)) ** 2)


@cache
def _curvature_bias(band: Band) -> float:
    """The value at the band's centre of a line fitted to the square of ln(frequency)."""
    offset = np.log(BINS / band.centre_bin)
    return float(np.polyfit(offset, offset**2, 1, w=np.linalg.norm(band.taper, axis=0))[1])
