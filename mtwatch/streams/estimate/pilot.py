"""A first response from a core of events, and how well every event agrees with it."""

from dataclasses import dataclass

import numpy as np

from mtwatch.arrays import Bools, Complexes, Floats
from mtwatch.kernels import stack
from mtwatch.kernels.order import running_median
from mtwatch.kernels.stack import typical
from mtwatch.streams.estimate.events import INPUTS, Events

LEAST_EVENTS = 4
LEAST_EVENTS_FOR_RIVAL = 20
QUIETER_FACTOR = 4.0
MOST_OUTLYING_SHARE = 0.02
LEAST_OWN_RESIDUAL = 0.6  # of what events' own fits would leave if they shared one response


@dataclass(frozen=True)
class Stack:
    members: Bools
    coefficients: Complexes  # (4,) the response, then its slope across the band
    prior: Floats  # (events,) weights before the stack,
    weight: Floats  # and after it
    power: Floats  # (events,) of the residual
    residual_power: float  # the typical one of one coefficient


def stack_events(events: Events, members: Bools) -> Stack | None:
    if np.count_nonzero(members) < LEAST_EVENTS:
        return None
    spectra, references = events.spectra, events.references
    prior = stack.leverage_weights(spectra, int(references[0]), members)
    z, weight, scale = stack.robust_stack(
        spectra, INPUTS, references, events.size, events.freedom, prior
    )
    if not np.isfinite(z).all():
        return None
    return Stack(members, z, prior, weight, stack.residual_power(spectra, z, INPUTS), scale)


class Pilot:
    """`excess` is each event's residual power over the members' usual one.

    It is absolute or relative to the natural field, whichever is less: a weak field raises only
    the relative residual, and a storm only the absolute one. `limit` is its 0.9995 quantile.
    """

    def __init__(self, events: Events, stacked: Stack) -> None:
        self.stack, members, x = stacked, stacked.members, events.references[0]
        along_x, along_y = (abs(value) ** 2 + 1e-150 for value in stacked.coefficients[:2].tolist())
        field = along_x * events.spectra[:, x, x].real
        field += along_y * events.spectra[:, x + 1, x + 1].real
        field /= 1 + events.spell_noise  # the noise's own field is no excuse
        self.residual, relative = stacked.power / events.size, stacked.power / field
        freedom = float(events.freedom @ members)
        # From the median to the mean, and for the four values that the fit has used up.
        unbias = (1 - np.count_nonzero(members) / (9 * freedom)) ** -3 / max(1 - 4 / freedom, 0.3)
        self.usual = unbias * typical(self.residual, members)
        self.usual_relative = unbias * typical(relative, members)
        self.excess = np.minimum(self.residual / self.usual, relative / self.usual_relative)
        ninth = 1 / (9 * events.freedom)
        root = 1 - ninth + 3.3 * np.sqrt(ninth)  # Wilson and Hilferty's form of the quantile
        self.limit = root * root * root * (1 + 12 / freedom)


def make_pilot(events: Events, members: Bools) -> Pilot | None:
    stacked = stack_events(events, members)
    return None if stacked is None else Pilot(events, stacked)


def is_one_cluster(events: Events, pilot: Pilot, incoherent: Floats) -> bool:
    """Whether the members have no outliers to speak of, and no fits of their own that are better.

    `incoherent` (events,) is the power that each event's own fit leaves.
    """
    members = pilot.stack.members
    agreeing = members & (pilot.excess < pilot.limit)
    count = np.count_nonzero(agreeing)
    if count < (1 - MOST_OUTLYING_SHARE) * np.count_nonzero(members):
        return False
    expected = count - 2 * (agreeing @ (1 / events.freedom))
    return bool(agreeing @ (incoherent / pilot.stack.power) >= LEAST_OWN_RESIDUAL * expected)


def quieter_rival(events: Events, pilot: Pilot, incoherent: Floats, allowed: Bools) -> Pilot | None:
    """A pilot from the quietest spells, if the core turns out to be noise.

    The natural field is never off, so it is a residual to any fit of the noise: the true response
    is the one that leaves least, however few its events.
    """
    count = len(events)
    if events.windows_each == 1 or count < LEAST_EVENTS_FOR_RIVAL:
        return None
    output = events.spectra[:, 0, 0].real
    coherent = allowed & (incoherent < 0.5 * output) & (events.windows > 1)
    own = incoherent / (events.size * np.maximum(1 - 2 / events.freedom, 0.1))
    level = running_median(np.where(coherent, own, np.inf), 5)
    rank = min(count // 7 + 3, count // 50 + 8)
    floor = np.partition(level, rank)[rank]
    if not floor < pilot.usual / QUIETER_FACTOR:
        return None
    quiet = allowed & (level <= 2.5 * floor)
    rival = make_pilot(events, quiet)
    if rival is None or rival.usual > pilot.usual / QUIETER_FACTOR:
        return None
    if typical(rival.stack.power / output, quiet) > 0.3:
        return None
    # If the two responses agree, the quiet spells must outweigh all the rest to stand alone.
    differs = typical(pilot.residual, quiet) > QUIETER_FACTOR * rival.usual
    worth = pilot.usual_relative / rival.usual_relative * np.count_nonzero(quiet) / count
    return rival if differs or worth > 1.5 else None
