"""When a single-site estimate may be that of the noise, and the grade of any estimate."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mtwatch.arrays import Complexes
from mtwatch.sounding import Grade
from mtwatch.streams.estimate.fit import Fit
from mtwatch.streams.estimate.separated import phase_from_real_deg

GOOD_ERROR, FAIR_ERROR = 0.03, 0.10
LEAST_TIPPER = 0.3  # a smaller tipper is graded as if it were this large
NEAR_FIELD_DEG, BESIDE_NEAR_FIELD_DEG = 10.0, 30.0
JUMP = 0.3  # no earth changes a response by this share from one band to the next
NOISIER_FACTOR = 8.0


@dataclass(frozen=True)
class Memory:
    """A response that was trusted, from the site's past."""

    value: Complexes
    residual_power: float


def grade(output: str, value: Complexes, covariance: Complexes) -> Grade:
    size = max(float(np.linalg.norm(value)), LEAST_TIPPER if output == "hz" else 1e-300)
    error = np.sqrt(np.trace(covariance).real) / size
    return "good" if error < GOOD_ERROR else "fair" if error < FAIR_ERROR else "poor"


def doubts(
    electric: bool,
    period_s: Sequence[float],
    fits: Sequence[Fit | None],
    memories: Sequence[Memory | None],
) -> list[str | None]:
    """For each band of one output, in order of period, why its fit cannot be trusted."""
    found: list[str | None] = [None] * len(fits)
    if electric:
        near = [fit is not None and _looks_near_field(fit, NEAR_FIELD_DEG) for fit in fits]
        for order in (range(1, len(fits)), range(len(fits) - 2, -1, -1)):
            for i in order:
                if near[i - order.step] and (fit := fits[i]):
                    near[i] = near[i] or _looks_near_field(fit, BESIDE_NEAR_FIELD_DEG)
        found = ["its phase is that of a source close by" if n else None for n in near]

    trusted: tuple[float, Fit] | None = None
    for i, (fit, memory) in enumerate(zip(fits, memories, strict=True)):
        if fit is None or found[i]:
            continue
        if memory is not None and _departs_from(memory, fit):
            found[i] = "noise has risen, and the response has left that of the site's past"
        elif fit.events.exposed and not _continues(electric, trusted, period_s[i], fit):
            found[i] = "every window touches a noisy spell, and the response leaves the curve"
        else:
            trusted = (period_s[i], fit)
    return found


def _looks_near_field(fit: Fit, limit_deg: float) -> bool:
    """In a mix of natural field and near-field noise, what lends a phase also spoils coherence.

    So a coherent response with a low phase, as over a conductive basin, is not taken for noise.
    """
    phase_deg = phase_from_real_deg(fit.value)
    explained_by_mix = np.tan(np.radians(phase_deg)) < 4 * (1 - fit.coherence) + 0.02
    return bool(phase_deg < limit_deg and explained_by_mix and fit.coherence > 0.3)


def _departs_from(memory: Memory, fit: Fit) -> bool:
    if fit.residual_power < NOISIER_FACTOR * memory.residual_power:
        return False
    # A change of gain raises the residual too, but leaves the row's shape alone.
    gain = np.vdot(memory.value, fit.value).real / np.vdot(memory.value, memory.value).real
    apart = np.linalg.norm(fit.value - gain * memory.value)
    return bool(apart > 0.5 * JUMP * np.linalg.norm(fit.value) + 3 * _error(fit))


def _continues(
    electric: bool, trusted: tuple[float, Fit] | None, period_s: float, fit: Fit
) -> bool:
    if trusted is None:
        return False
    ratio = trusted[0] / period_s
    expected = trusted[1].value * ratio ** (0.5 if electric else 0.0)
    size = max(float(np.linalg.norm(expected)), 0.0 if electric else LEAST_TIPPER)
    allowed = JUMP * size * np.sqrt(-2 * np.log2(ratio)) + 2 * _error(trusted[1])
    return bool(np.linalg.norm(fit.value - expected) < allowed + min(2 * _error(fit), size))


def _error(fit: Fit) -> float:
    return float(np.sqrt(np.trace(fit.covariance).real))
