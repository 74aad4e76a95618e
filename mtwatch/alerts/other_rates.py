"""The wiring of hx and hy against remotes at other rates, which only the estimates can show."""

from fractions import Fraction

import numpy as np

from mtwatch.alerts.pooled_fits import Fit
from mtwatch.alerts.wiring import Inspection, Verdict
from mtwatch.config import Config
from mtwatch.model.sounding import INTERSITE_OUTPUTS, LOCAL_OUTPUTS, Sounding


def judge_by_other_rates(config: Config, sounding: Sounding) -> Verdict | None:
    """None if it cannot be told, or if the watch on the samples has a remote to tell it by."""
    site, remotes = config.sites[sounding.site], config.span_remotes[sounding.site]
    if not remotes or any(site.sample_rate in config.sites[name].rates_hz for name in remotes):
        return None
    rows: list[tuple[str, str | None]] = [(output, None) for output in LOCAL_OUTPUTS]
    rows += [(output, remote) for remote in remotes for output in INTERSITE_OUTPUTS]
    shape = len(rows), len(sounding.period_s)
    value, covariance = np.full((*shape, 2), np.nan + 0j), np.full((*shape, 2, 2), np.nan + 0j)
    coherence, values = np.full(shape, np.nan), np.zeros(shape)
    for row in sounding.responses:
        if row.available and row.coherence:
            remote = row.remotes[0] if row.output in INTERSITE_OUTPUTS else None
            place = rows.index((row.output, remote)), sounding.period_s.searchsorted(row.period_s)
            value[place], covariance[place] = row.value, row.covariance
            coherence[place], values[place] = row.coherence, row.counts.used
    fit, time_s = Fit(value, covariance, coherence, values), Fraction(sounding.end.timestamp() - 1)
    found = Inspection(site, remotes, fit, sounding.period_s, time_s)
    if any(each.channel == "hx" for each in found.units.fixes) and not found.units.doubt:
        return found.units
    is_linked = values[len(LOCAL_OUTPUTS) :].any()
    return found.magnetic if is_linked and found.magnetic.outcome != "unknown" else None
