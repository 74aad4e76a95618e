"""Exact soundings of known earths, with errors of 2 %."""

import numpy as np

from mtwatch.model.sounding import Response, Sounding
from mtwatch.simulator import Earth
from tests.support.soundings import END, START

PERIODS_S = np.geomspace(0.01, 1000, 31)
LAYERED = Earth.layered([100, 10, 1000], [2000, 4000])


def exact_sounding(earth=LAYERED, site="A", periods_s=PERIODS_S, **fields):
    rows = [
        Response(
            period_s, output, "good", "exact", row, np.eye(2) * 4e-4 * np.sum(np.abs(row) ** 2)
        )
        for period_s, z in zip(periods_s.tolist(), earth.impedance(periods_s), strict=True)
        for output, row in zip(("ex", "ey"), z, strict=True)
    ]
    return Sounding(site, fields.pop("start", START), fields.pop("end", END), tuple(rows), **fields)


def resistivity_at(depth_m, tops_m, resistivity_ohm_m):
    return resistivity_ohm_m[np.searchsorted(tops_m, depth_m) - 1]
