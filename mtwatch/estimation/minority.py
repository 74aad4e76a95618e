"""When a minority of events overrules the majority.

Robust statistics follow the majority, which may be noise. A minority that merely fits better proves
nothing, since a low gain and a lull in the natural field do that too. It prevails only if physics
explains the majority as the minority's response with noise added:

- Noise that E and B do not share leaves the phase alone, and lowers the response by no more than it
  lowers the coherence.
- A source close by adds an electric field in phase with its magnetic one, or has one direction.
"""

import math
from collections.abc import Iterator
from enum import Enum, auto

import numpy as np

from mtwatch.estimation.events import Events
from mtwatch.estimation.pilot import Pilot, make_pilot
from mtwatch.kernels import extremes, stack
from mtwatch.kernels.events import incoherent_power
from mtwatch.kernels.separation import phase_from_real_deg
from mtwatch.model.arrays import Bools, Complexes, Floats

LEAST_EVENTS = 20
SMOOTHED_EVENTS = 5
# Factors on the residual power over the predicted. The best few events of steady Gaussian data
# reach 2 by chance, and the natural swings of the source 3.
CLEARER, MUCH_CLEARER = 4.0, 10.0
ADDED_POWER = 2.0  # the majority's power over the minority's, from which a source counts as added
MUCH_QUIETER = 30.0  # in the output; steady Gaussian windows reach 15 by chance
DEEPEST_LULL = 3000.0  # in power; the natural field does not stay so far below its median
NEAR_FIELD_DEG, PHASE_APART_DEG = 15.0, 10.0
POLARISED = 20.0  # the larger principal power of a field over the smaller


class Verdict(Enum):
    MAJORITY = auto()
    INCOHERENT_NOISE = auto()  # in the majority, which is overruled
    NEAR_FIELD = auto()  # likewise
    AMBIGUOUS = auto()  # there are two responses, and nothing tells which is the earth's


def weigh_minorities(
    events: Events, majority: Pilot, allowed: Bools, near_field: bool
) -> tuple[Verdict, Pilot | None]:
    """The verdict, and the pilot of the minority if that prevails.

    `near_field` says that another output has found a source close by in the majority.
    """
    verdict = Verdict.MAJORITY
    if len(events) >= LEAST_EVENTS:
        for members in _minorities(events, majority, allowed):
            if minority := make_pilot(events, members):
                found = _judge(events, majority, minority, near_field)
                if found in (Verdict.INCOHERENT_NOISE, Verdict.NEAR_FIELD):
                    return found, minority
                verdict = verdict if found is Verdict.MAJORITY else found
    return verdict, None


def _minorities(events: Events, majority: Pilot, allowed: Bools) -> Iterator[Bools]:
    """Those worth a fit of: the quietest times, the most coherent, and the strongest events."""
    count, reference, members = len(events), int(events.references[0]), majority.stack.members
    rank = min(count // 7 + 3, count // 50 + 8)
    output = events.spectra[0, 0]

    def least(values: Floats, among: Bools, smoothed: bool) -> tuple[Bools, float]:
        first = events.blocks if smoothed else count
        return extremes.least(values, among, rank, first, SMOOTHED_EVENTS, events.freedom)

    loudness = output / events.size
    usual = events.typical(loudness, members)
    for smoothed in (True, False):
        quiet, level = least(loudness, allowed, smoothed)
        if usual > MUCH_QUIETER * level or (
            smoothed
            and usual > CLEARER * level
            and _phase_deg(_mean(events, majority)) < NEAR_FIELD_DEG
        ):
            yield quiet
    # One window fits itself almost perfectly, so it has no coherence to speak of.
    if np.count_nonzero(several := allowed & (events.windows > 1.5)) > 2 * rank:
        left = incoherent_power(events.spectra, reference) / np.maximum(1 - 2 / events.freedom, 0.1)
        ratio = left / np.maximum(output - left, 0.01 * output)
        usual = events.typical(ratio, members)
        coherent, level = least(ratio, several, True)
        if CLEARER * level < 1.5 * usual:
            yield coherent
        strong, level = least(1 / events.power(reference), several, False)
        if level >= 0 and CLEARER * events.typical(ratio, strong) < 1.5 * usual:
            yield strong


def _mean(events: Events, pilot: Pilot) -> Complexes:
    """(3, 3) cross-spectra of the output, hx and hy, for one coefficient."""
    weight = pilot.stack.weight
    whole = stack.jackknife_sums(events.spectra, weight, events.size, 1)[1]
    return np.asarray(whole[:3, :3] / weight.dot(events.size))


def _phase_deg(spectra: Complexes) -> float:
    """How far the output is from being in phase with the field."""
    return phase_from_real_deg(spectra[0, 1:])


def _judge(events: Events, majority: Pilot, minority: Pilot, near_field: bool) -> Verdict:
    most, few = _mean(events, majority), _mean(events, minority)
    clearer = majority.usual_relative / minority.usual_relative
    stronger = float(np.trace(most[1:, 1:]).real / np.trace(few[1:, 1:]).real)
    louder = float(most[0, 0].real / few[0, 0].real)
    ours, theirs = minority.stack.coefficients[:2], majority.stack.coefficients[:2]

    # The majority's response as a real multiple of the minority's, and what that leaves.
    gain = float(np.vdot(ours, theirs).real / (np.vdot(ours, ours).real + 1e-300))
    size = float(np.linalg.norm(theirs)) + 1e-150
    chance = 3 * math.hypot(_error(events, majority), _error(events, minority))

    def is_multiple(factor: float, within: float) -> bool:
        return bool(np.linalg.norm(theirs - factor * ours) / size < chance + within)

    if clearer > CLEARER:
        if is_multiple(1.0, 0.0):  # then it must outweigh all the rest, to stand alone
            share = events.freedom @ minority.stack.members / events.freedom.sum()
            return Verdict.INCOHERENT_NOISE if clearer * share > 1.5 else Verdict.MAJORITY
        coherence = 1 / (1 + majority.usual_relative)
        # Noise in B is more or less only where the field's power differs, as it does not by a gain.
        lowest = coherence if events.references[0] == 1 and not 0.5 < stronger < 2 else 1.0
        if is_multiple(min(max(gain, lowest), 1.0), 0.3 * (1 - lowest)):
            return Verdict.INCOHERENT_NOISE

    added, is_added = most - few, stronger > 1 and max(stronger, louder) > ADDED_POWER
    if near_field and (is_added or clearer > CLEARER):
        return Verdict.NEAR_FIELD
    least_deg = _phase_deg(added) + PHASE_APART_DEG + math.degrees(2 * _error(events, minority))
    if is_added and _phase_deg(added) < NEAR_FIELD_DEG and _phase_deg(few) > least_deg:
        return Verdict.NEAR_FIELD
    if is_multiple(gain, 0.1):
        return Verdict.MAJORITY
    if is_added and clearer > CLEARER and _is_polarised(added) and not _is_polarised(few):
        return Verdict.NEAR_FIELD
    # Were the majority the earth's, the natural field would be at most the minority's residual.
    too_deep = is_added and stronger / minority.usual_relative > DEEPEST_LULL
    # A minority with a much stronger field is the usual burst of noise.
    ambiguous = too_deep or (clearer > MUCH_CLEARER and stronger > 1 / ADDED_POWER)
    return Verdict.AMBIGUOUS if ambiguous else Verdict.MAJORITY


def _is_polarised(spectra: Complexes) -> bool:
    smaller, larger = np.linalg.eigvalsh(spectra[1:, 1:].real)
    return bool(larger > POLARISED * abs(smaller))


def _error(events: Events, pilot: Pilot) -> float:
    """The relative statistical error of its response, roughly."""
    return math.sqrt(2 * pilot.usual_relative / events.freedom.dot(pilot.stack.weight))
