"""A first response from some events, and how well every event agrees with it."""

import cmath
from typing import NamedTuple

import numpy as np

from mtwatch.estimation.events import INPUTS, Events
from mtwatch.kernels import agreement, stack
from mtwatch.model.arrays import Bools, Complexes, Floats

LEAST_EVENTS = 4
MOST_OUTLYING_SHARE = 0.02
LEAST_OWN_RESIDUAL = 0.6  # of what events' own fits would leave if they shared one response


class Stack(NamedTuple):
    members: Bools
    coefficients: Complexes  # (4,) the response, then its slope across the band
    prior: Floats  # (events,) weights before the stack,
    weight: Floats  # and after it
    power: Floats  # (events,) of the residual
    residual_power: float  # the typical one of one coefficient


def stack_events(events: Events, members: Bools, prior: Floats | None = None) -> Stack | None:
    """Of the `members`, which have equal weights unless `prior` gives others."""
    prior = members.astype(float) if prior is None else prior
    if np.count_nonzero(prior) < LEAST_EVENTS:
        return None
    spectra = events.spectra
    prior = stack.leverage_weights(spectra, events.reference, events.size, prior)
    z, weight, power, scale = stack.robust_stack(
        spectra, INPUTS, events.references, events.size, events.freedom, prior
    )
    return Stack(members, z, prior, weight, power, scale) if cmath.isfinite(z.item(0)) else None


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
        events.reference,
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
