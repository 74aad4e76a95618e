"""When an estimate may be that of the noise, and the grade of any estimate."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mtwatch.estimation.candidates import Candidate
from mtwatch.estimation.events import EXPONENT
from mtwatch.estimation.minority import Verdict
from mtwatch.estimation.systematic_errors import power, variance
from mtwatch.kernels.separation import phase_from_real_deg
from mtwatch.model.arrays import Complexes
from mtwatch.model.samples import CHANNELS
from mtwatch.model.sounding import Grade

GOOD_ERROR, FAIR_ERROR = 0.03, 0.10
LEAST_TIPPER = 0.3  # a smaller tipper is graded as if it were this large
NEAR_FIELD_DEG, BESIDE_NEAR_FIELD_DEG = 10.0, 30.0
# A natural field of phase p, mixed into a near field, gives its phase a tangent of at most
# 1 / (2 tan(p / 2)) times the incoherent share. This is for 28 degrees.
MIX = 2.0
JUMP = 0.3  # no earth changes a response by this share from one band to the next
NOISIER_FACTOR = 8.0
LEAST_STRENGTH = 3.0  # unrelated fields reach this once in a hundred
LEAST_COHERENCE = 0.1
LEAST_SIGNIFICANCE = 4.0  # the square of a row over its variance

NEAR_FIELD = "its phase is that of a source close by"
DEPARTED = "noise has risen, and the response has left that of the site's past"
EXPOSED = "every window touches a noisy interval, and the response leaves the curve"
BREAK = "it breaks from the periods on either side"
WITH_IMPEDANCE = "the impedance at this period is that of the noise"
AMBIGUOUS = "quieter times have another response, and nothing tells which is the earth's"
CORRELATED_NOISE = (NEAR_FIELD, AMBIGUOUS, DEPARTED, EXPOSED, BREAK, WITH_IMPEDANCE)
WEAK = "the remote explains no more of the local field than chance would"
INCOHERENT = "the electric field hardly follows the magnetic"
NO_RESPONSE = (WEAK, INCOHERENT)  # the value would be one of chance, so none is given
SWAMPED = "noise in the magnetic field may have taken most of it away"


@dataclass(frozen=True)
class Memory:
    """A response that was trusted, from the site's past."""

    value: Complexes
    residual_power: float


History = Mapping[tuple[float, str], Memory]  # by period and output


def grade(output: str, value: Complexes, covariance: Complexes) -> Grade:
    error = math.sqrt(variance(covariance)) / size(output, value)
    return "good" if error < GOOD_ERROR else "fair" if error < FAIR_ERROR else "poor"


def carry(output: str, value: Complexes, from_s: float, to_s: float) -> Complexes:
    """What a response at one period suggests for another."""
    return np.asarray(value * (from_s / to_s) ** EXPONENT[CHANNELS.index(output)])


def caveats(
    output: str,
    period_s: Sequence[float],
    candidates: Sequence[Candidate | None],
    memories: Sequence[Memory | None],
) -> list[str | None]:
    """For each band of one output, in order of period, why its candidate cannot be trusted."""
    electric = output in ("ex", "ey")
    near = _near_field(candidates) if electric else [False] * len(candidates)
    ambiguous = _ambiguous(candidates)
    found: list[str | None] = [None] * len(candidates)
    trusted: tuple[float, Candidate] | None = None
    for i, (candidate, memory) in enumerate(zip(candidates, memories, strict=True)):
        if candidate is None:
            continue
        if candidate.strength < LEAST_STRENGTH:
            found[i] = WEAK
        elif near[i]:
            found[i] = NEAR_FIELD
        elif ambiguous[i]:
            found[i] = AMBIGUOUS
        elif electric and _is_incoherent(candidate):
            found[i] = INCOHERENT
        elif candidate.method == "ss" and memory and _departs_from(memory, candidate):
            found[i] = DEPARTED
        elif (
            candidate.method == "ss"
            and candidate.fit.events.exposed
            and not _continues(output, trusted, period_s[i], candidate)
        ):
            found[i] = EXPOSED
        elif electric and candidate.method == "ss" and _is_swamped(candidate):
            found[i] = SWAMPED
        else:
            trusted = (period_s[i], candidate)
    if electric:
        left = {i: each for i, each in enumerate(candidates) if each and not found[i]}
        broken = _breaks([period_s[i] for i in left], list(left.values()))
        for i in itertools.compress(left, broken):
            found[i] = BREAK
    return found


def _ambiguous(candidates: Sequence[Candidate | None]) -> list[bool]:
    """Longer windows mix the two responses, so what three bands in a row find holds for those.

    A band on either side is taken along, since the evidence may just fall short there.
    """
    found, run = [], 0
    for each in candidates:
        own = each is not None and each.fit.selection.verdict is Verdict.AMBIGUOUS
        run = run + 1 if own or run >= 3 else 0
        found.append(run > 0)
    return [any(found[max(i - 1, 0) : i + 2]) for i in range(len(found))]


def _breaks(period_s: Sequence[float], candidates: Sequence[Candidate]) -> list[bool]:
    """Which rows of Z, in order of period, stand off the median of the five about them.

    Noise in one or two bands shows so, whatever its phase. A curve that only rises or falls is
    its own median.
    """
    count = len(candidates)
    if count < 5:
        return [False] * count
    root = np.sqrt(period_s)
    level = np.array([candidate.value for candidate in candidates]) * root[:, None]
    error = np.sqrt([variance(candidate.covariance) for candidate in candidates]) * root
    centre = np.clip(np.arange(count), 2, count - 3)
    around = centre[:, None] + np.arange(-2, 3)
    middle = np.sort(level.view(float)[around], axis=1)[:, 2].copy().view(complex)
    # At the ends, and beside bands that are missing, the median is of another period.
    log_period = np.log2(period_s)
    steps = 2 * np.abs(log_period - log_period[centre])
    steps += np.maximum(np.ptp(log_period[around], axis=1) - 2, 0)
    sizes = np.linalg.norm(middle, axis=1)
    allowed = JUMP * (0.5 + steps) * sizes + 3 * error + 2 * np.sort(error[around])[:, 3]
    return list((np.linalg.norm(level - middle, axis=1) > allowed).tolist())


def _is_incoherent(candidate: Candidate) -> bool:
    """A reference can see through much magnetic noise, but then its row stands clear of 0."""
    faint = candidate.fit.coherence < LEAST_COHERENCE
    if candidate.method == "ss":
        return faint
    least = LEAST_SIGNIFICANCE if faint else 1.0
    return power(candidate.value) < least * variance(candidate.covariance)


def _is_swamped(single: Candidate) -> bool:
    """Whether the allowance for bias is larger than the row."""
    return variance(single.covariance) - variance(single.fit.covariance) > power(single.value)


def size(output: str, value: Complexes) -> float:
    """What errors are measured against."""
    return max(math.sqrt(power(value)), LEAST_TIPPER if output == "hz" else 1e-300)


def _near_field(candidates: Sequence[Candidate | None]) -> list[bool]:
    near = [each is not None and is_near_field(each) for each in candidates]
    for order in (range(1, len(near)), range(len(near) - 2, -1, -1)):
        for i in order:
            if near[i - order.step] and (each := candidates[i]):
                near[i] = near[i] or is_near_field(each, beside=True)
    return near


def is_near_field(candidate: Candidate, beside: bool = False) -> bool:
    """In a mix of natural field and near-field noise, what lends a phase also spoils coherence.

    So a coherent response with a low phase, as over a conductive basin, is not taken for noise.
    """
    fit = candidate.fit
    if fit.coherence < 0.3:
        return False
    # Weighted by the field's power, so that the direction of a polarised source decides.
    (xx, yy, xy), (x, y) = fit.field, candidate.value.tolist()
    x, y = x * xx + y * xy.real, x * xy.real + y * yy
    phase_deg, in_quadrant = phase_from_real_deg(x, y), x.real * x.imag + y.real * y.imag > 0
    if in_quadrant and math.tan(math.radians(phase_deg)) > MIX * (1 - fit.coherence) + 0.02:
        return False
    if beside:
        return phase_deg < BESIDE_NEAR_FIELD_DEG
    # A row that is much in error may be real by chance.
    error = _scatter(candidate) / (math.sqrt(power(candidate.value)) + 1e-150)
    return phase_deg + math.degrees(error) / 2 < NEAR_FIELD_DEG


def _departs_from(memory: Memory, candidate: Candidate) -> bool:
    if candidate.fit.stack.residual_power < NOISIER_FACTOR * memory.residual_power:
        return False
    # A change of gain raises the residual too, but leaves the row's shape alone.
    gain = np.vdot(memory.value, candidate.value).real / (power(memory.value) + 1e-300)
    apart = math.sqrt(power(candidate.value - gain * memory.value))
    return apart > 0.5 * JUMP * math.sqrt(power(candidate.value)) + 3 * _scatter(candidate)


def _continues(
    output: str, trusted: tuple[float, Candidate] | None, period_s: float, candidate: Candidate
) -> bool:
    if trusted is None:
        return False
    expected = carry(output, trusted[1].value, trusted[0], period_s)
    scale = size(output, expected)
    allowed = JUMP * scale * math.sqrt(2 * math.log2(period_s / trusted[0]))
    allowed += 2 * _scatter(trusted[1]) + min(2 * _scatter(candidate), scale)
    return power(candidate.value - expected) < allowed**2


def _scatter(candidate: Candidate) -> float:
    return math.sqrt(variance(candidate.fit.covariance))
