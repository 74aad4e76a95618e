"""The few events that are quietest, most coherent or strongest, and the means of a stack."""

import math

import numpy as np

from mtwatch.kernels.jit import inner_kernel, kernel
from mtwatch.kernels.order_statistics import select, smooth_from, typical
from mtwatch.model.arrays import Bools, Floats

REACH = 2.5  # times the value at the given rank
SMOOTHED_EVENTS = 5
QUIET_TIMES, QUIET_EVENTS, COHERENT_TIMES, STRONG_EVENTS = range(4)


@inner_kernel
def _least(values: Floats, among: Bools, rank: int, smoothed_from: int, chosen: Bools) -> None:
    """Fill `chosen` with those `among` that are within reach of the value of that rank.

    From `smoothed_from` on, the running median is judged.
    """
    n = len(values)
    judged, work = np.empty(n), np.empty(n)
    for e in range(n):
        judged[e] = values[e] if among[e] and not math.isnan(values[e]) else np.inf
    smooth_from(judged, smoothed_from, SMOOTHED_EVENTS)
    for e in range(n):
        work[e] = judged[e]
    limit = REACH * select(work, n, rank)
    for e in range(n):
        chosen[e] = among[e] and judged[e] <= limit


@inner_kernel
def _typical(values: Floats, freedom: Floats, members: Bools) -> float:
    weight, count = np.empty(len(values)), 0
    for e in range(len(values)):
        weight[e] = freedom[e] * members[e]
        count += members[e]
    return typical(values, weight) if count else np.nan


@kernel
def find_minorities(
    spectra: Floats,
    reference: int,
    incoherent: Floats,
    size: Floats,
    freedom: Floats,
    windows: Floats,
    blocks: int,
    allowed: Bools,
    majority: Bools,
) -> tuple[Bools, Floats]:
    """(4, events) the members of each kind of minority, and (4,) how much better than the majority.

    That is a ratio of the output's power for the quiet ones, and for the others of the `incoherent`
    power, which each event's own fit on the reference leaves, over the rest. NaN if there is none.
    """
    n, count = len(size), 0
    rank, several = min(n // 7 + 3, n // 50 + 8), np.empty(n, np.bool_)
    loudness, noise, weakness = np.empty(n), np.empty(n), np.empty(n)
    for e in range(n):
        output, left = spectra[0, 0, e], incoherent[e] / max(1 - 2 / freedom[e], 0.1)
        loudness[e], noise[e] = output / size[e], left / max(output - left, 0.01 * output)
        field = spectra[reference, reference, e] + spectra[reference + 1, reference + 1, e]
        weakness[e] = size[e] / field
        # One window fits itself almost perfectly, so it has no coherence to speak of.
        several[e] = allowed[e] and windows[e] > 1.5
        count += several[e]
    chosen, better, usual = np.empty((4, n), np.bool_), np.empty(4), 0.0
    for kind in range(4):
        is_quiet, better[kind] = kind <= QUIET_EVENTS, np.nan
        if is_quiet or count > 2 * rank:
            measure = loudness if is_quiet else noise
            ranked = weakness if kind == STRONG_EVENTS else measure
            smoothed_from = n if kind in (QUIET_EVENTS, STRONG_EVENTS) else blocks
            _least(ranked, allowed if is_quiet else several, rank, smoothed_from, chosen[kind])
            if kind in (QUIET_TIMES, COHERENT_TIMES):
                usual = _typical(measure, freedom, majority)
            better[kind] = usual / _typical(measure, freedom, chosen[kind])
    return chosen, better


@kernel
def mean_spectra(
    spectra: Floats, weight: Floats, size: Floats, freedom: Floats
) -> tuple[float, float, float, float, complex, complex, float]:
    """Of one coefficient: S00, S11, S22, Re S12, S01 and S02. Then the weighted `freedom`."""
    total = values = oo = xx = yy = xy = 0.0
    ox = oy = 0j
    for e in range(len(weight)):
        w = weight[e]
        total, values, oo = total + w * size[e], values + w * freedom[e], oo + w * spectra[0, 0, e]
        xx, yy, xy = xx + w * spectra[1, 1, e], yy + w * spectra[2, 2, e], xy + w * spectra[2, 1, e]
        ox += w * complex(spectra[1, 0, e], -spectra[0, 1, e])
        oy += w * complex(spectra[2, 0, e], -spectra[0, 2, e])
    each = 1 / total
    return oo * each, xx * each, yy * each, xy * each, ox * each, oy * each, values
