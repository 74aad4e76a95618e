"""The earth's main field, which fluxgates show from their first sample on."""

import math
from collections.abc import Mapping
from fractions import Fraction

import numpy as np

from mtwatch.alerts.wiring import Verdict
from mtwatch.config import Site
from mtwatch.model.arrays import Floats
from mtwatch.streams.calibration.sensors import to_field

# The main field lies between about 22,000 and 67,000 nT.
WEAKEST_NT, STRONGEST_NT = 20_000, 70_000
LEAST_COMPONENT_NT = 10_000  # a smaller one may be near a pole or the equator, or backed off
MOST_DECLINATION_DEG, HIGH_LATITUDE_DEG = 45, 55
LOW_LATITUDE_DEG = 30  # the dip equator stays within it


def steady_field_nt(site: Site, rate_hz: Fraction, time_s: Fraction, raw: Floats) -> Floats | None:
    """North, east and down from raw hx, hy and hz; None unless the sensors keep the main field."""
    slowest, slow = to_field(site, rate_hz, time_s, np.array([1e-7, 1e-6]))[:, :3, :3]
    with np.errstate(invalid="ignore"):
        field = np.where(slow != 0, slow.real * raw, 0).sum(axis=1)
        field[np.abs(slowest).sum(axis=1) > 1.1 * np.abs(slow).sum(axis=1)] = np.nan  # a coil
    is_kept = np.isfinite(field[:2]).all() and np.nanmax(np.abs(field)) > LEAST_COMPONENT_NT
    return field if is_kept else None


def judge_steady_field(site: Site, field: Floats | None, remotes: Mapping[str, Floats]) -> Verdict:
    if field is None:
        return Verdict("skipped", "the sensors do not record it, so the sign of hz is not checked")
    north, east, down = np.nan_to_num(field).tolist()
    horizontal, total = math.hypot(north, east), math.hypot(north, east, down)
    declination_deg = math.degrees(math.atan2(east, north))
    what = f"{total:,.0f} nT at a declination of {declination_deg:.0f} degrees"
    if down:
        what += f" and an inclination of {math.degrees(math.atan2(down, horizontal)):.0f}"
    if total > STRONGEST_NT:
        return Verdict("failed", f"{what} is more than the earth has; check the units and gains")
    is_astray = (
        min(abs(math.remainder(declination_deg - each, 360)) for each in (0, site.declination_deg))
        > MOST_DECLINATION_DEG
    )
    is_polar = abs(site.latitude or 0) > HIGH_LATITUDE_DEG
    if is_astray and horizontal > LEAST_COMPONENT_NT and not is_polar:
        return Verdict("failed", f"{what} does not point north; check how hx and hy lie")
    if abs(down) > LEAST_COMPONENT_NT:
        alike = [down * f[2] > 0 for f in remotes.values() if abs(f[2]) > LEAST_COMPONENT_NT]
        if site.latitude is not None and abs(site.latitude) > LOW_LATITUDE_DEG:
            if down * site.latitude < 0:
                return Verdict("failed", f"{what} dips the wrong way here: hz is reversed")
        elif len(alike) > 1 and not any(alike):
            return Verdict("failed", f"{what} dips the other way at the remotes: hz is reversed")
        elif not any(alike):
            what += "; give the site's latitude to have the sign of hz checked"
    if total < WEAKEST_NT or horizontal < LEAST_COMPONENT_NT / 4:
        return Verdict("skipped", f"only part of it is recorded: {what}")
    return Verdict("passed", what)
