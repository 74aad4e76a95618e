"""Which candidate serves each band, and whether it can be trusted."""

import math
from collections.abc import Mapping, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from mtwatch.config import Method
from mtwatch.estimation import grading, systematic_errors
from mtwatch.estimation.candidates import Candidate, Row
from mtwatch.estimation.systematic_errors import power, variance
from mtwatch.model.sounding import INTERSITE_OUTPUTS


class Choice(NamedTuple):
    candidate: Candidate  # its covariance has every allowance
    reason: str
    caveat: str | None = None


def choose(
    fitted: Mapping[str, Sequence[Row]], method: Method, history: grading.History
) -> dict[str, list[Choice | None]]:
    """For each output and band, what to report; None where there is no candidate."""
    chosen: dict[str, list[Choice | None]] = {}
    for output, rows in fitted.items():
        period_s = [row.period_s for row in rows]
        memories = [history.get((each, output)) for each in period_s]
        electric = [fitted[name] for name in ("ex", "ey") if name in fitted and name != output]
        singles = [
            _with_allowances(row, output, [other[i] for other in electric])
            for i, row in enumerate(rows)
        ]
        referenced = [_with_common_allowances(row.referenced) for row in rows]
        others = [[other[i] for other in electric] for i in range(len(rows))]
        alone = _judge(rows, output, method, singles, memories, chosen)
        aided = _judge(rows, output, method, referenced, memories, chosen)
        if output in ("ex", "ey"):
            alone = [
                _beside(a, [o.single for o in row]) for a, row in zip(alone, others, strict=True)
            ]
            aided = [
                _beside(a, [o.referenced for o in row])
                for a, row in zip(aided, others, strict=True)
            ]
        _allow_for_leakage(alone)
        choices = [_blend(a, b) if a and b else a or b for a, b in zip(alone, aided, strict=True)]
        chosen[output] = [
            _widen(choice, output, period_s[i], period_s, choices, memories[i])
            if choice and choice.caveat
            else choice
            for i, choice in enumerate(choices)
        ]
    return chosen


def _with_common_allowances(candidate: Candidate | None) -> Candidate | None:
    return candidate and candidate._replace(
        covariance=systematic_errors.common_covariance(candidate)
    )


def _with_allowances(row: Row, output: str, electric: Sequence[Row]) -> Candidate | None:
    if row.single is None:
        return None
    bounds = systematic_errors.input_noise_bounds(row, output, electric)
    allowance = systematic_errors.input_noise_covariance(row.single, bounds)
    covariance = systematic_errors.common_covariance(row.single) + allowance
    covariance += systematic_errors.shared_noise_covariance(row.single)
    scaling = systematic_errors.scaling_variance(row.single, bounds, allowance)
    return row.single._replace(covariance=covariance, scaling_variance=scaling)


def _judge(
    rows: Sequence[Row],
    output: str,
    method: Method,
    candidates: Sequence[Candidate | None],
    memories: Sequence[grading.Memory | None],
    chosen: Mapping[str, Sequence[Choice | None]],
) -> list[Choice | None]:
    if not any(candidates):
        return [None] * len(rows)
    caveats = grading.caveats(output, [row.period_s for row in rows], candidates, memories)
    electric = [chosen[name] for name in ("ex", "ey") if name in chosen and output == "hz"]
    judged: list[Choice | None] = [None] * len(rows)
    for i, (row, candidate, caveat) in enumerate(zip(rows, candidates, caveats, strict=True)):
        if candidate:
            if any(_is_noise(each[i], candidate) for each in electric):
                caveat = caveat or grading.WITH_IMPEDANCE
            judged[i] = Choice(candidate, _why(row, output, candidate, method), caveat)
    return judged


def _beside(choice: Choice | None, others: Sequence[Candidate | None]) -> Choice | None:
    """Both rows of Z are on one magnetic field, so a source close by in one is in the other."""
    if (
        choice
        and not choice.caveat
        and any(each and grading.is_near_field(each) for each in others)
    ):
        return choice._replace(caveat=grading.WITH_IMPEDANCE)
    return choice


def _is_noise(choice: Choice | None, like: Candidate) -> bool:
    """Whether a row of Z is that of the noise, by a method no better than the tipper's."""
    if choice is None or choice.caveat not in grading.CORRELATED_NOISE:
        return False
    return like.method == "ss" or choice.candidate.method != "ss"


def _why(row: Row, output: str, candidate: Candidate, method: Method) -> str:
    if output in INTERSITE_OUTPUTS:
        if candidate.method == "array":
            return "on the remote's magnetic field, with the rest of the array as reference"
        return "least squares on the remote's magnetic field"
    if method != "auto":
        return "named in the config"
    if candidate.method == "ss":
        return "no remote serves this band" if row.links else "no remote follows the local field"
    source = (
        "the array serves better than one remote, and"
        if row.array and candidate.method != "sns-rr-rr"
        else candidate.remotes[0]
    )
    reason = f"{source} follows with coherence {row.reference.coherence:.2f}"
    separated = candidate.method.startswith("sns")
    return f"{reason}; local magnetic noise is separated" if separated else reason


def _allow_for_leakage(alone: list[Choice | None]) -> None:
    """A band shares bins with the next, so noise that spoils the one reaches the other."""
    causes = grading.BREAK, grading.NEAR_FIELD, grading.WITH_IMPEDANCE
    spoilt = [bool(each and each.caveat in causes) for each in alone]
    for i, step in product(range(len(alone)), (-1, 1)):
        if 0 <= i + step < len(alone) and spoilt[i + step] and not spoilt[i] and (own := alone[i]):
            beyond = alone[i - step] if 0 <= i - step < len(alone) else None
            single = own.candidate
            leakage = systematic_errors.leakage_covariance(single, beyond and beyond.candidate)
            alone[i] = own._replace(
                candidate=single._replace(covariance=single.covariance + leakage)
            )


def _blend(alone: Choice, aided: Choice) -> Choice:
    """A mean of the two, so that the value does not jump where the better method changes."""
    if alone.caveat:
        return alone if aided.caveat in grading.NO_RESPONSE else aided
    single, referenced = alone.candidate, aided.candidate
    if aided.caveat in grading.CORRELATED_NOISE and aided.caveat != grading.BREAK:
        return aided  # what misleads a reference misleads a single site all the more
    if aided.caveat:
        return alone._replace(reason=f"{aided.reason}, but {aided.caveat}")
    own, other = variance(single.covariance) + 1e-300, variance(referenced.covariance) + 1e-300
    disagreement = power(single.value - referenced.value) / (own + other)
    share = _rise(other / own, 1.5, 6) * (1 - _rise(disagreement, 2.5, 6))
    if share == 0:
        return aided
    major = single if share > 0.5 else referenced
    error = (1 - share) * math.sqrt(other) + share * math.sqrt(own)
    factor = error**2 / (own if major is single else other)
    x, y = major.scaling_variance
    blend = major._replace(
        remotes=referenced.remotes if share < 1 else (),
        value=(1 - share) * referenced.value + share * single.value,
        covariance=major.covariance * factor,
        scaling_variance=(x * factor, y * factor),
    )
    reason = f"{aided.reason}; single-site agrees and is surer, so it has weight {share:.2f}"
    return Choice(blend, reason)


def _rise(value: float, low: float, high: float) -> float:
    """From 0 at `low` to 1 at `high`."""
    return min(max((value - low) / (high - low), 0.0), 1.0)


def _widen(
    choice: Choice,
    output: str,
    at_s: float,
    period_s: Sequence[float],
    choices: Sequence[Choice | None],
    memory: grading.Memory | None,
) -> Choice:
    """The truth may be anywhere within the size of the row, or of what was expected of it."""
    expected = [
        (abs(math.log(at_s / other_s)), grading.carry(output, other.candidate.value, other_s, at_s))
        for other_s, other in zip(period_s, choices, strict=True)
        if other and not other.caveat
    ]
    expected += [(0.0, memory.value)] if memory else []
    nearest = power(min(expected, key=lambda pair: pair[0])[1]) if expected else 0.0
    size = max(power(choice.candidate.value), nearest)
    candidate, scaling = choice.candidate, size * (choice.caveat == grading.SWAMPED)
    x, y = candidate.scaling_variance
    widened = candidate._replace(
        covariance=candidate.covariance + size * np.eye(2),
        scaling_variance=(x + scaling, y + scaling),
    )
    return choice._replace(candidate=widened)
