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
from typing import NamedTuple

from mtwatch.estimation.events import Events
from mtwatch.estimation.pilot import Pilot, make_pilot
from mtwatch.kernels import minorities
from mtwatch.kernels.events import incoherent_power
from mtwatch.kernels.separation import phase_from_real_deg
from mtwatch.model.arrays import Bools, Floats

LEAST_EVENTS = 20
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
    events: Events, majority: Pilot, allowed: Bools, near_field: bool, incoherent: Floats
) -> tuple[Verdict, Pilot | None]:
    """The verdict, and the pilot of the minority if that prevails.

    `near_field` says that another output has found a source close by in the majority.
    `incoherent` (events,) is what each event's own fit on the inputs leaves.
    """
    verdict = Verdict.MAJORITY
    if len(events) >= LEAST_EVENTS:
        for members in _minorities(events, majority, allowed, incoherent):
            if minority := make_pilot(events, members):
                found = _judge(events, majority, minority, near_field)
                if found in (Verdict.INCOHERENT_NOISE, Verdict.NEAR_FIELD):
                    return found, minority
                verdict = verdict if found is Verdict.MAJORITY else found
    return verdict, None


def _minorities(
    events: Events, majority: Pilot, allowed: Bools, incoherent: Floats
) -> Iterator[Bools]:
    """Those worth a fit of: the quietest times, the most coherent, and the strongest events."""
    if events.reference != 1:
        incoherent = incoherent_power(events.spectra, events.reference)
    chosen, better = minorities.find_minorities(
        events.spectra,
        events.reference,
        incoherent,
        events.size,
        events.freedom,
        events.windows,
        events.blocks,
        allowed,
        majority.stack.members,
    )
    quiet_times, quiet_events, coherent_times, strong_events = better.tolist()
    if quiet_times > MUCH_QUIETER or (
        quiet_times > CLEARER and _mean(events, majority).phase_deg < NEAR_FIELD_DEG
    ):
        yield chosen[minorities.QUIET_TIMES]
    if quiet_events > MUCH_QUIETER:
        yield chosen[minorities.QUIET_EVENTS]
    if 1.5 * coherent_times > CLEARER:
        yield chosen[minorities.COHERENT_TIMES]
    if 1.5 * strong_events > CLEARER:
        yield chosen[minorities.STRONG_EVENTS]


class _Mean(NamedTuple):
    """The cross-spectra of the output o, hx and hy, for one coefficient of a stack."""

    oo: float
    xx: float
    yy: float
    xy: float  # the real part
    ox: complex
    oy: complex
    freedom: float  # of the whole stack

    @property
    def phase_deg(self) -> float:
        """How far the output is from being in phase with the field."""
        return phase_from_real_deg(self.ox, self.oy)

    @property
    def is_polarised(self) -> bool:
        middle, reach = (self.xx + self.yy) / 2, math.hypot((self.xx - self.yy) / 2, self.xy)
        return middle + reach > POLARISED * abs(middle - reach)


def _mean(events: Events, pilot: Pilot) -> _Mean:
    weight = pilot.stack.weight
    return _Mean(*minorities.mean_spectra(events.spectra, weight, events.size, events.freedom))


def _judge(events: Events, majority: Pilot, minority: Pilot, near_field: bool) -> Verdict:
    most, few = _mean(events, majority), _mean(events, minority)
    clearer = majority.usual_relative / minority.usual_relative
    stronger, louder = (most.xx + most.yy) / (few.xx + few.yy), most.oo / few.oo
    x, y, *_ = minority.stack.coefficients.tolist()
    their_x, their_y, *_ = majority.stack.coefficients.tolist()

    # The majority's response as a real multiple of the minority's, and what that leaves.
    along = (x.conjugate() * their_x + y.conjugate() * their_y).real
    gain = along / (abs(x) ** 2 + abs(y) ** 2 + 1e-300)
    size = math.hypot(abs(their_x), abs(their_y)) + 1e-150
    error = _error(minority, few)
    chance = 3 * math.hypot(_error(majority, most), error)

    def is_multiple(factor: float, within: float) -> bool:
        left = math.hypot(abs(their_x - factor * x), abs(their_y - factor * y))
        return left / size < chance + within

    if clearer > CLEARER:
        if is_multiple(1.0, 0.0):  # then it must outweigh all the rest, to stand alone
            share = events.freedom @ minority.stack.members / events.freedom.sum()
            return Verdict.INCOHERENT_NOISE if clearer * share > 1.5 else Verdict.MAJORITY
        coherence = 1 / (1 + majority.usual_relative)
        # Noise in B is more or less only where the field's power differs, as it does not by a gain.
        lowest = coherence if events.reference == 1 and not 0.5 < stronger < 2 else 1.0
        if is_multiple(min(max(gain, lowest), 1.0), 0.3 * (1 - lowest)):
            return Verdict.INCOHERENT_NOISE

    added = _Mean._make(ours - theirs for ours, theirs in zip(most, few, strict=True))
    is_added = stronger > 1 and max(stronger, louder) > ADDED_POWER
    if near_field and (is_added or clearer > CLEARER):
        return Verdict.NEAR_FIELD
    least_deg = added.phase_deg + PHASE_APART_DEG + math.degrees(2 * error)
    if is_added and added.phase_deg < NEAR_FIELD_DEG and few.phase_deg > least_deg:
        return Verdict.NEAR_FIELD
    if is_multiple(gain, 0.1):
        return Verdict.MAJORITY
    if is_added and clearer > CLEARER and added.is_polarised and not few.is_polarised:
        return Verdict.NEAR_FIELD
    # Were the majority the earth's, the natural field would be at most the minority's residual.
    too_deep = is_added and stronger / minority.usual_relative > DEEPEST_LULL
    # A minority with a much stronger field is the usual burst of noise.
    ambiguous = too_deep or (clearer > MUCH_CLEARER and stronger > 1 / ADDED_POWER)
    return Verdict.AMBIGUOUS if ambiguous else Verdict.MAJORITY


def _error(pilot: Pilot, mean: _Mean) -> float:
    """The relative statistical error of its response, roughly."""
    return math.sqrt(2 * pilot.usual_relative / mean.freedom)
