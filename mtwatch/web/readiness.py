"""Whether a site has met its target and, if not, how much longer it needs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import dropwhile, groupby
from statistics import median
from typing import Any

from mtwatch.config.web import Readiness
from mtwatch.db.overview import Precision
from mtwatch.kernels.spectra import BANDS, WINDOW, WINDOW_HOP

LEAST_RANGE = 10  # the longest period of the target over the shortest that must meet it
NEIGHBOURS = 6  # rows from which the error of a period with no value yet is foreseen
# A band that needs more windows than this for an error of 5 % has a coherence of about 0.01.
MOST_WINDOWS = 8192
TOO_NOISY = "too noisy for more time to help"
NOT_ESTIMATED = "no estimate reaches so far; raise estimate.longest_period_s"
# A period's windows follow one another at least this many periods apart.
_HOP_PERIODS = min(band.centre_bin for band in BANDS) * WINDOW_HOP / WINDOW
_MOST_EVENT_PERIODS = 16  # four windows, four periods apart
_SLACK = 1.1  # a band this near to an end of the target stands for it


@dataclass(frozen=True)
class _Band:
    period: float
    error: float | None
    needs_s: float | None  # 0 if on target; None if more time will not do it
    obstacle: str | None = None


def readiness(rows: Sequence[Precision], target: Readiness) -> dict[str, Any]:
    """An error is taken to fall as the root of the record's length."""
    wanted = _in_target([row.period_s for row in rows], target)
    bands = []
    for period_s, group in groupby(rows, lambda row: row.period_s):
        if period_s in wanted:
            outlooks = [_outlook(row, rows, target.error) for row in group]
            bands.append(max(outlooks, key=_badness))
    if rows and rows[-1].period_s * _SLACK < target.longest_period_s:
        bands.append(_Band(target.longest_period_s, None, None, NOT_ESTIMATED))
    if target.shortest_period_s is None:  # the sensors set the short end, and no wait moves it
        spared_s = target.longest_period_s / LEAST_RANGE
        bands = list(dropwhile(lambda band: band.obstacle and band.period < spared_s, bands))
    needs_s = max((band.needs_s for band in bands if band.needs_s is not None), default=None)
    if any(band.obstacle for band in bands):
        state = "blocked"
    else:
        state = "waiting" if needs_s is None else "recording" if needs_s else "done"
    return {"state": state, "needs_s": needs_s, "bands": [vars(band) for band in bands]}


def longest_good_period_s(rows: Sequence[Precision]) -> float | None:
    by_period = groupby(rows, lambda row: row.period_s)
    good = (period_s for period_s, group in by_period if all(r.grade == "good" for r in group))
    return max(good, default=None)


def _in_target(periods_s: Sequence[float], target: Readiness) -> set[float]:
    """From the target's shortest period to the first band that reaches its longest."""
    reaching = (each for each in periods_s if each * _SLACK >= target.longest_period_s)
    last_s = min(reaching, default=math.inf)
    first_s = min((target.shortest_period_s or 0) / _SLACK, last_s)
    return {each for each in periods_s if first_s <= each <= last_s}


def _badness(band: _Band) -> tuple[float, float]:
    return math.inf if band.needs_s is None else band.needs_s, band.error or 0


def _error(row: Precision) -> float | None:
    """Relative, of Zxy or Zyx. The tipper is often near 0, so its error is taken against 0.5."""
    if row.output == "hz" and row.x_err is not None and row.y_err is not None:
        return max(row.x_err, row.y_err) / 0.5
    if row.rho_ohm_m and row.rho_err_ohm_m is not None:
        return row.rho_err_ohm_m / row.rho_ohm_m / 2
    return None


def _span_s(row: Precision) -> float:
    """The time recorded. A long outage shows as too few events for the span, and is left out."""
    start, end = row.start_time, row.end_time
    whole_s = (end - start).total_seconds() if start and end else 0.0
    return min(whole_s, row.events * _MOST_EVENT_PERIODS * row.period_s)


def _outlook(row: Precision, rows: Sequence[Precision], most_error: float) -> _Band:
    error = _error(row)
    if row.needs_s is not None:
        return _Band(row.period_s, None, max(row.needs_s, _foreseen_s(row, rows, most_error)))
    if error is None or row.grade == "untrustworthy":
        return _Band(row.period_s, error, None, f"{row.output}: {row.reason}")
    if error <= most_error:
        return _Band(row.period_s, error, 0.0)
    whole_s = _span_s(row) * (error / most_error) ** 2
    if whole_s > MOST_WINDOWS * (0.05 / most_error) ** 2 * _HOP_PERIODS * row.period_s:
        return _Band(row.period_s, error, None, f"{row.output}: {TOO_NOISY}")
    return _Band(row.period_s, error, whole_s - _span_s(row))


def _foreseen_s(row: Precision, rows: Sequence[Precision], most_error: float) -> float:
    """With signal and noise as at the periods just below, the time needed goes as the period."""
    known = [
        (other, error)
        for other in rows
        if other.period_s < row.period_s
        and other.grade != "untrustworthy"
        and (error := _error(other)) is not None
    ]
    left_s = [
        _span_s(other) * ((error / most_error) ** 2 * row.period_s / other.period_s - 1)
        for other, error in known[-NEIGHBOURS:]
    ]
    return median(left_s) if left_s else 0.0
