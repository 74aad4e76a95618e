"""Which events go into the stack (Platz and Weckmann 2019).

The paper's criteria find the majority of events. In the paper's form that is the end of it. In the
adaptive form they only give a first response, which a minority may overrule on physical evidence.
Every event that agrees with it comes back, so quiet data loses next to nothing.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mtwatch.config import Estimate
from mtwatch.estimation.events import LEAST_WINDOWS, Events
from mtwatch.estimation.minority import Verdict, weigh_minorities
from mtwatch.estimation.pilot import Pilot, Stack, is_one_cluster, make_pilot, stack_events
from mtwatch.estimation.signal_weights import favour_signal
from mtwatch.kernels import mpd, stages
from mtwatch.kernels.events import incoherent_power, own_responses
from mtwatch.kernels.mcd import Ellipsoid, mcd, squared_distances
from mtwatch.kernels.order_statistics import typical
from mtwatch.kernels.stages import COHERENCE, DISTANCE, INTERVAL_EXCESS, KEPT, POLARISATION, SPELL
from mtwatch.model.arrays import Bools, Floats, Ints

LEAST_EVENTS_FOR_MCD = 20
MOST_EVENTS_FOR_PILOT = 160  # an ellipsoid that only has to start a pilot needs no more
LEAST_EVENTS_FOR_INTERVALS = 40
INTERVAL_EVENTS = 7
BURST_EXCESS = 30.0
INCOHERENT = 0.1  # residual power over predicted

Adjacent = Callable[[], Ellipsoid | None]  # gives that of the last period, for the seventh start


class Selection(NamedTuple):
    stage: Ints  # (events,)
    ellipsoid: Ellipsoid | None = None  # for the seventh start at the next period
    in_noisy_interval: Bools | None = None
    is_burst: Bools | None = None
    stack: Stack | None = None  # of exactly the events kept, if selection has made it already
    verdict: Verdict = Verdict.MAJORITY


def directions_deg(events: Events) -> Floats:
    return mpd.direction_deg(events.spectra[1, 1], events.spectra[2, 2], events.spectra[2, 1])


def select(
    events: Events, settings: Estimate, adjacent: Adjacent, near_field: bool = False
) -> Selection:
    """`near_field` says that another output has shown most events to be of a source close by."""
    stage = np.zeros(len(events), np.intp)
    if settings.selection == "off":
        return Selection(stage)
    adaptive, incoherent = settings.selection == "adaptive", incoherent_power(events.spectra, 1)
    # One window fits itself almost perfectly, so it has no coherence to speak of.
    if events.windows_each > 1 and (settings.coherence_min > 0 or settings.coherence_max < 1):
        coherence = 1 - incoherent / events.spectra[0, 0]
        outside = (coherence < settings.coherence_min) | (coherence > settings.coherence_max)
        stage[outside] = COHERENCE
    if adaptive and events.has_suspects:
        _reject(stage, events.suspect[stage == KEPT], SPELL)
    if settings.polarisation:
        # A spectral block is too long to have a direction of its own.
        judged = stage == KEPT
        judged[: events.blocks] = False
        _reject(stage, mpd.polarised(directions_deg(events)[judged]), POLARISATION)
    if not adaptive:
        return Selection(stage, _reject_distant(events, stage, settings, adjacent, len(events)))

    ellipsoid, pilot = None, make_pilot(events, stage == KEPT)
    if pilot is None or not is_one_cluster(events, pilot, incoherent):
        ellipsoid = _reject_distant(events, stage, settings, adjacent, MOST_EVENTS_FOR_PILOT)
        pilot = make_pilot(events, stage == KEPT) if DISTANCE in stage else pilot
    if pilot is None:
        return Selection(stage, ellipsoid)
    verdict, minority = weigh_minorities(events, pilot, stage != COHERENCE, near_field, incoherent)
    if minority:
        pilot, ellipsoid = minority, None
    if verdict is Verdict.NEAR_FIELD:
        pilot = _without_excuse(events, pilot)
    in_noisy_interval, members = _in_noisy_intervals(events, pilot), pilot.stack.members
    stack: Stack | None = pilot.stack
    if stages.readmit(
        stage, pilot.agrees, in_noisy_interval, events.windows, members, LEAST_WINDOWS
    ):
        stack = stack_events(events, stage == KEPT)
    stack = stack and favour_signal(events, stack, pilot)
    is_burst = pilot.excess > BURST_EXCESS
    return Selection(stage, ellipsoid, in_noisy_interval, is_burst, stack, verdict)


def _without_excuse(events: Events, pilot: Pilot) -> Pilot:
    """Beside a weak signal, a strong source close by leaves no larger a share of its own field."""
    if pilot.usual_relative < INCOHERENT:
        return pilot
    excess = pilot.stack.power / events.size / pilot.usual
    return pilot._replace(excess=excess, agrees=pilot.agrees & (excess < 2 * INTERVAL_EXCESS))


def _reject(stage: Ints, among_kept: Bools, by: int) -> None:
    stages.reject(stage, among_kept, by, LEAST_WINDOWS)


def _reject_distant(
    events: Events, stage: Ints, settings: Estimate, adjacent: Adjacent, most_events: int
) -> Ellipsoid | None:
    (kept,) = (stage == KEPT).nonzero()
    if len(kept) < LEAST_EVENTS_FOR_MCD and not events.blocks:
        return None
    points = own_responses(events.spectra, events.reference)[kept].view(float).T.copy()
    (finite,) = np.isfinite(points).all(axis=0).nonzero()
    windows = events.windows[kept[finite]]
    if (
        events.blocks
        and len(finite)
        and windows.sum() ** 2 < LEAST_EVENTS_FOR_MCD * windows @ windows
    ):
        _reject(stage, _further_half(points, finite, windows), DISTANCE)
        return None
    if len(finite) > most_events or (events.blocks and len(finite)):
        # Steps of the golden ratio spread evenly in time, and fall in with no periodic noise.
        elapsed = windows.cumsum()
        steps = np.arange(most_events) * 0.6180339887 % 1 * elapsed[-1]
        finite = finite[elapsed.searchsorted(steps, "right")]
    if len(finite) < LEAST_EVENTS_FOR_MCD:
        return None
    if (found := mcd(points.take(finite, axis=1), adjacent())) is None:
        return None
    _reject(stage, ~(squared_distances(points, found.fit) <= settings.md_threshold**2), DISTANCE)
    return found.fit


def _further_half(points: Floats, finite: Ints, windows: Floats) -> Bools:
    """By time, from the median response: for a few spectral blocks, too few for a covariance."""
    centre = [typical(part[finite], windows) for part in points]
    distance = np.nan_to_num(np.linalg.norm(points.T - centre, axis=1), nan=np.inf)
    nearest = np.sort(distance)[:LEAST_WINDOWS][-1]
    return np.asarray(distance > max(typical(distance[finite], windows), nearest))


def _in_noisy_intervals(events: Events, pilot: Pilot) -> Bools:
    if len(events) < LEAST_EVENTS_FOR_INTERVALS or events.windows_each == 1:
        return np.zeros(len(events), bool)
    return stages.in_noisy_intervals(pilot.excess, events.suspect, events.blocks, INTERVAL_EVENTS)
