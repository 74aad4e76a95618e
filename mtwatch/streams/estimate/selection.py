"""Which events go into the stack (Platz and Weckmann 2019).

The paper's criteria find a core of events that can be trusted. In the paper's form that is the
end of it. In the adaptive form the core only gives a first response, and every event that agrees
with it comes back, so quiet data loses next to nothing.
"""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mtwatch.arrays import Bools, Complexes, Floats, Ints
from mtwatch.config import Estimate
from mtwatch.kernels import polarisation, stack
from mtwatch.kernels.mcd import Ellipsoid, mcd
from mtwatch.kernels.order import median
from mtwatch.streams.estimate.events import INPUTS, LEAST_WINDOWS, Events

LEAST_EVENTS_FOR_MCD = 20
LEAST_EVENTS_FOR_SPELLS = 40
SPELL_EVENTS = 7
SPELL_EXCESS = 2.5  # of the running median of residual power over its usual level
BURST_EXCESS = 30.0
QUIET_SHARE = 0.15
QUIETER_FACTOR = 4.0


class Stage(IntEnum):
    """What rejected an event."""

    KEPT = 0
    COHERENCE = 1
    SPELL = 2
    POLARISATION = 3
    DISTANCE = 4
    STACK = 5


@dataclass(frozen=True)
class Selection:
    stage: Ints  # (events,)
    own_response: Complexes  # (events, 2) of each event alone
    direction_deg: Floats
    ellipsoid: Ellipsoid | None  # for the seventh start at the next period
    in_spell: Bools
    is_burst: Bools


def select(events: Events, settings: Estimate, adjacent: Ellipsoid | None) -> Selection:
    spectra, pair = events.spectra, INPUTS[:2]
    least_squares = stack.solve_each(spectra, 0, pair, pair)
    incoherent = stack.residual_power(spectra, least_squares, pair)
    coherence = 1 - incoherent / spectra[:, 0, 0].real
    own = least_squares
    if events.references is not INPUTS:
        own = stack.solve_each(spectra, 0, pair, events.references[:2])
    direction = polarisation.direction_deg(spectra[:, 1:3, 1:3])

    stage = np.zeros(len(events), np.intp)
    nothing = np.zeros(len(events), bool)
    if settings.selection == "off":
        return Selection(stage, own, direction, None, nothing, nothing)
    # One window fits itself perfectly, so it has no coherence to speak of.
    if events.windows_each > 1:
        outside = (coherence < settings.coherence_min) | (coherence > settings.coherence_max)
        stage[outside & (settings.coherence_min > 0 or settings.coherence_max < 1)] = (
            Stage.COHERENCE
        )
    adaptive = settings.selection == "adaptive"
    if adaptive:
        _reject(stage, events.suspect[stage == Stage.KEPT], Stage.SPELL)
    if settings.polarisation:
        _reject(stage, polarisation.polarised(direction[stage == Stage.KEPT]), Stage.POLARISATION)
    ellipsoid = _reject_distant(stage, own, settings.md_threshold, adjacent)

    excess = _excess(events, stage, incoherent, coherence) if adaptive else None
    if excess is None:
        return Selection(stage, own, direction, ellipsoid, nothing, nothing)
    in_spell = nothing
    if len(events) >= LEAST_EVENTS_FOR_SPELLS and events.windows_each > 1:
        in_spell = _running_median(excess, SPELL_EVENTS) > SPELL_EXCESS
    agrees = (excess < _agreement_limit(events, stage == Stage.KEPT)) & ~in_spell
    agrees &= stage != Stage.COHERENCE
    if agrees.sum() * events.windows_each >= LEAST_WINDOWS:
        unblamed = (stage == Stage.KEPT) & ~agrees
        stage[unblamed] = np.where(in_spell[unblamed], Stage.SPELL, Stage.STACK)
        stage[agrees] = Stage.KEPT
    return Selection(stage, own, direction, ellipsoid, in_spell, excess > BURST_EXCESS)


def _reject(stage: Ints, among_kept: Bools, by: Stage) -> None:
    """A criterion that would leave too little to stack is not applied."""
    if len(among_kept) - among_kept.sum() >= LEAST_WINDOWS:
        stage[np.flatnonzero(stage == Stage.KEPT)[among_kept]] = by


def _reject_distant(
    stage: Ints, own: Complexes, threshold: float, adjacent: Ellipsoid | None
) -> Ellipsoid | None:
    points = own[stage == Stage.KEPT].view(float)
    finite = np.isfinite(points).all(axis=1)
    found = mcd(points[finite].T.copy(), adjacent) if finite.sum() >= LEAST_EVENTS_FOR_MCD else None
    if found is None:
        return None
    distant = ~finite
    distant[finite] = found.distance > threshold
    _reject(stage, distant, Stage.DISTANCE)
    return found.fit


@dataclass(frozen=True)
class _Pilot:
    """Each event's residual under a first response, with the usual level among its own events."""

    residual: Floats
    usual: float
    relative: Floats  # over the strength of the natural field
    usual_relative: float
    incoherence: float


def _pilot(events: Events, members: Bools) -> _Pilot | None:
    spectra, references = events.spectra, events.references
    if members.sum() < 4:
        return None
    prior = stack.leverage_weights(spectra, references, members)
    z, _, _ = stack.robust_stack(spectra, INPUTS, references, events.size, events.freedom, prior)
    if not np.isfinite(z).all():
        return None
    power = stack.residual_power(spectra, z[None], INPUTS)
    pair = references[:2]
    relative = power / (spectra[:, pair, pair].real @ np.abs(z[:2]) ** 2 + 1e-300)
    freedom = events.freedom[members]
    # From the median to the mean, and for the four values that the fit has used up.
    unbias = 1 / (1 - 1 / (9 * freedom.mean())) ** 3 / max(1 - 4 / freedom.sum(), 0.3)
    return _Pilot(
        power / events.size,
        unbias * median((power / events.size)[members]),
        relative,
        unbias * median(relative[members]),
        median((power / spectra[:, 0, 0].real)[members]),
    )


def _excess(events: Events, stage: Ints, incoherent: Floats, coherence: Floats) -> Floats | None:
    """Each event's residual power over what is usual, absolute or relative, whichever is less.

    A weak natural field raises only the relative residual and a storm only the absolute one.
    """
    pilot = _pilot(events, stage == Stage.KEPT)
    if pilot is None:
        return None
    # The core may be a noise cluster. The natural field is never off, so it is a residual to any
    # fit of the noise: the true response is the one that leaves least, in the quietest spells.
    if events.windows_each > 1 and len(events) >= LEAST_EVENTS_FOR_MCD:
        level = np.where(np.isfinite(incoherent), incoherent / events.size, np.inf)
        level = _running_median(np.where(coherence > 0.5, level, np.inf), 5)
        quiet = level <= np.partition(level, count := int(QUIET_SHARE * len(level)) + 3)[count]
        quiet &= np.isfinite(level) & (stage != Stage.COHERENCE)
        if quiet.any() and median(level[quiet]) < pilot.usual / QUIETER_FACTOR:
            rival = _pilot(events, quiet)
            if (
                rival is not None
                and rival.usual < pilot.usual / QUIETER_FACTOR
                and rival.incoherence < 0.3
            ):
                pilot = rival
    return np.asarray(
        np.minimum(pilot.residual / pilot.usual, pilot.relative / pilot.usual_relative)
    )


def _agreement_limit(events: Events, core: Bools) -> Floats:
    """The 0.9995 quantile of an event's residual power, widened for a core of few events."""
    ninth = 1 / (9 * events.freedom)
    quantile = (1 - ninth + 3.3 * np.sqrt(ninth)) ** 3
    return np.asarray(quantile * (1 + 12 / events.freedom[core].sum()))


def _running_median(values: Floats, length: int) -> Floats:
    half = length // 2
    mirrored = np.concatenate([values[half:0:-1], values, values[-2 : -half - 2 : -1]])
    return np.asarray(np.sort(sliding_window_view(mirrored, length))[:, half])
