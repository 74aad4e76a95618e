"""A first response from a core of events, and how well every event agrees with it."""

import cmath
from typing import NamedTuple

import numpy as np

from mtwatch.estimation.events import INPUTS, Events
from mtwatch.kernels import agreement, stack
from mtwatch.kernels.order_statistics import running_median, typical
from mtwatch.model.arrays import Bools, Complexes, Floats

LEAST_EVENTS = 4
LEAST_EVENTS_FOR_RIVAL = 20
QUIETER_FACTOR = 4.0
MOST_OUTLYING_SHARE = 0.02
LEAST_OWN_RESIDUAL = 0.6  # of what events' own fits would leave if they shared one response


class Stack(NamedTuple):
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
    z, weight, power, scale = stack.robust_stack(
        spectra, INPUTS, references, events.size, events.freedom, prior
    )
    return Stack(members, z, prior, weight, power, scale) if cmath.isfinite(z[0]) else None


class Pilot(NamedTuple):
    stack: Stack
    excess: Floats  # (events,) residual power over the members' usual one
    agrees: Bools  # chance explains that
    usual: float  # the members' residual power, of one coefficient
    usual_relative: float  # and over that of the field


def make_pilot(events: Events, members: Bools) -> Pilot | None:
    stacked = stack_events(events, members)
    if stacked is None:
        return None
    found = agreement.excess_power(
        events.spectra,
        int(events.references[0]),
        stacked.coefficients,
        stacked.power,
        events.size,
        events.freedom,
        events.interval_noise,
        members,
    )
    return Pilot(stacked, *found)


def is_one_cluster(events: Events, pilot: Pilot, incoherent: Floats) -> bool:
    """Whether the members have no outliers to speak of, and no fits of their own that are better.

    `incoherent` (events,) is the power that each event's own fit leaves.
    """
    agreeing, left = agreement.cluster_shares(
        pilot.stack.members, pilot.agrees, incoherent, pilot.stack.power, events.freedom
    )
    return agreeing >= 1 - MOST_OUTLYING_SHARE and left >= LEAST_OWN_RESIDUAL


def quieter_rival(events: Events, pilot: Pilot, incoherent: Floats, allowed: Bools) -> Pilot | None:
    """A pilot from the quietest intervals, if the core turns out to be noise.

    The natural field is never off, so it is a residual to any fit of the noise: the true response
    is the one that leaves least, however few its events.
    """
    count = len(events)
    if events.windows_each == 1 or count < LEAST_EVENTS_FOR_RIVAL:
        return None
    loudest, rank = pilot.usual / QUIETER_FACTOR, min(count // 7 + 3, count // 50 + 8)
    own, quieter = agreement.own_residuals(
        events.spectra,
        incoherent,
        events.size,
        events.freedom,
        allowed & (events.windows > 1),
        loudest,
    )
    if 2 * quieter <= rank:  # too few for their running median to reach the rank
        return None
    level = running_median(own, 5)
    floor = np.partition(level, rank)[rank]
    if not floor < loudest:
        return None
    quiet = allowed & (level <= 2.5 * floor)
    rival = make_pilot(events, quiet)
    if rival is None or rival.usual > loudest:
        return None
    if typical(rival.stack.power / events.spectra[0, 0], quiet) > 0.3:
        return None
    # If the two responses agree, the quiet intervals must outweigh all the rest to stand alone.
    differs = typical(pilot.stack.power / events.size, quiet) > QUIETER_FACTOR * rival.usual
    worth = pilot.usual_relative / rival.usual_relative * np.count_nonzero(quiet) / count
    return rival if differs or worth > 1.5 else None
