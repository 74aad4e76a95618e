"""How well events agree with a response that was fitted to some of them, its members."""

import math

import numpy as np

from mtwatch.kernels.jit import kernel
from mtwatch.kernels.order_statistics import typical
from mtwatch.kernels.stack import MOST_FREEDOM
from mtwatch.model.arrays import Bools, Complexes, Floats


@kernel
def excess_power(
    spectra: Floats,
    reference: int,
    z: Complexes,
    power: Floats,
    size: Floats,
    freedom: Floats,
    field_noise: Floats,
    members: Bools,
) -> tuple[Floats, Bools, float, float]:
    """Each event's residual `power` over the members' usual one, and whether chance explains it.

    The excess is absolute or relative to the natural field, whichever is less: a weak field raises
    only the relative residual, and a storm only the absolute one. The field is the pair of columns
    from `reference`, less its share of `field_noise`, which is no excuse. Chance ends at the 0.9995
    quantile. Last come the usual absolute and relative residuals.
    """
    count, x, y = len(power), reference, reference + 1
    along_x = (z[0] * z[0].conjugate()).real + 1e-150
    along_y = (z[1] * z[1].conjugate()).real + 1e-150
    excess, relative, agrees = np.empty(count), np.empty(count), np.empty(count, np.bool_)
    counted, events, values = np.empty(count), 0.0, 0.0
    for e in range(count):
        field = along_x * spectra[x, x, e] + along_y * spectra[y, y, e]
        excess[e], relative[e] = power[e] / size[e], power[e] * (1 + field_noise[e]) / field
        events += members[e]
        counted[e] = members[e] * freedom[e]
        values += counted[e]
    # From the median to the mean, and for the four values that the fit has used up.
    root = 1 - events / (9 * values)
    unbias = 1 / (root * root * root * max(1 - 4 / values, 0.3))
    usual, usual_relative = unbias * typical(excess, counted), unbias * typical(relative, counted)
    for e in range(count):
        excess[e] = min(excess[e] / usual, relative[e] / usual_relative)
        ninth = 1 / (9 * min(freedom[e], MOST_FREEDOM))
        root = 1 - ninth + 3.3 * math.sqrt(ninth)  # Wilson and Hilferty's form of the quantile
        agrees[e] = excess[e] < root * root * root * (1 + 12 / values)
    return excess, agrees, usual, usual_relative


@kernel
def cluster_shares(
    members: Bools, agrees: Bools, incoherent: Floats, power: Floats, freedom: Floats
) -> tuple[float, float]:
    """The share of the members that agree, and what their own fits leave of their residuals.

    The latter is `incoherent` over `power`, as a share of that of events with one response.
    """
    count = agreeing = left = expected = 0.0
    for e in range(len(members)):
        count += members[e] * freedom[e]
        if members[e] and agrees[e]:
            agreeing += freedom[e]
            left += freedom[e] * incoherent[e] / power[e]
            expected += freedom[e] - 2
    return agreeing / count, left / expected if expected > 0 else 1.0
