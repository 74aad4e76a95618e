"""What a clock's offset and its course say of the cause, and the words for it."""

from bisect import bisect_right
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from mtwatch.alerts.state_machine import Finding
from mtwatch.model.arrays import Floats

# GPS time has been ahead of UTC by 13 s since 1999, and by one more from each of these months.
_LEAPS_S = [
    datetime(year, month, 1, tzinfo=UTC).timestamp()
    for year, month in ((2006, 1), (2009, 1), (2012, 7), (2015, 7), (2017, 1))
]
TIME_ZONE_S, FURTHEST_ZONE_S = 900, 14 * 3600  # every zone is a multiple of a quarter of an hour
DAY_S = 86400


class Drift(NamedTuple):
    rate: float  # seconds gained in a second; 0 if none is sure
    offset_s: float  # at the newest measurement
    error_s: float


def fit_drift(history: Floats) -> Drift:
    """From rows of time, offset and error, by the median of the slopes between pairs (Theil)."""
    time_s, offset_s, error_s = (history - [history[-1, 0], 0, 0]).T
    steady = Drift(0.0, float(np.median(offset_s[-3:])), float(np.median(error_s[-3:])))
    if len(history) < 6:
        return steady
    early, late = np.triu_indices(len(history), len(history) // 3)
    rate = float(np.median((offset_s[late] - offset_s[early]) / (time_s[late] - time_s[early])))
    rest_s = offset_s - rate * time_s
    scatter_s = 1.5 * np.median(np.abs(rest_s - np.median(rest_s)))
    error = float(max(scatter_s, np.median(error_s)))
    # Neighbouring measurements share samples, so the whole change must stand out from one's error.
    return (
        Drift(rate, float(np.median(rest_s)), error)
        if rate**2 * time_s[0] ** 2 > 9 * error**2
        else steady
    )


def time_zone_s(offset_s: float, within_s: float) -> float | None:
    """The offset of local time that this is, if any."""
    nearest_s = round(offset_s / TIME_ZONE_S) * TIME_ZONE_S
    is_zone = 3600 <= abs(nearest_s) <= FURTHEST_ZONE_S and abs(offset_s - nearest_s) <= within_s
    return float(nearest_s) if is_zone else None


def describe_offset(drift: Drift, time_s: float, rate_hz: float, remotes: Sequence[str]) -> Finding:
    offset_s, within_s = drift.offset_s, max(2 * drift.error_s, 0.5)
    leap_s = 13 + bisect_right(_LEAPS_S, time_s)
    offset_s = float(f"{round(offset_s * rate_hz, 1) / rate_hz:.4g}")
    check, likeness = "Check its GPS or NTP lock", ""
    if not drift.rate and (zone_s := time_zone_s(offset_s, within_s)):
        offset_s, check = zone_s, "Check that its clock and files are in UTC"
        likeness = f" by {abs(zone_s) / 3600:g} h, as in local time"
    elif not drift.rate and abs(abs(offset_s) - leap_s) <= within_s < leap_s / 4:
        offset_s, check = (
            np.copysign(leap_s, offset_s),
            "Check how its receiver turns GPS time to UTC",
        )
        likeness = f" by the {leap_s} leap seconds between GPS time and UTC"
    cause = "late" if offset_s > 0 else "early"
    what = f"clock offset of {offset_s:+g} s ({offset_s * rate_hz:+.6g} samples) against "
    what += f"{' and '.join(remotes)}: its stamps are {cause}{likeness}"
    check += f", and that of {remotes[0]}, which may be the one at fault" * (len(remotes) == 1)
    if drift.rate:
        verb = "gains" if drift.rate > 0 else "loses"
        what += f", and it {verb} {abs(drift.rate) * DAY_S:.2g} s a day against {remotes[0]}"
        return Finding(
            "drifting",
            what,
            f"{check}. Remote reference follows the drift, but the stamps stay as they are",
        )
    remedy = f"To correct the record, add {offset_s:g} to the delay_s of each channel"
    return Finding(cause, what, f"{check}. {remedy}")
