"""A site's sounding from its buffered windows and those of its candidate remotes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from fractions import Fraction
from functools import lru_cache

import numpy as np

from mtwatch.config import Estimate, Method
from mtwatch.estimation import grading
from mtwatch.estimation.array_reference import array_reference, better_array_references
from mtwatch.estimation.candidates import Row, fit_intersite, fit_local
from mtwatch.estimation.events import LEAST_WINDOWS, BandData, Recording
from mtwatch.estimation.few_windows import FEWEST_WINDOWS, few_windows_response
from mtwatch.estimation.grading import History
from mtwatch.estimation.method_choice import Choice, choose
from mtwatch.estimation.remotes import rank_remotes
from mtwatch.kernels.spectra import BANDS, WINDOW_HOP
from mtwatch.model.arrays import Complexes
from mtwatch.model.samples import CHANNELS
from mtwatch.model.sounding import INTERSITE_OUTPUTS, LOCAL_OUTPUTS, Response
from mtwatch.model.timebase import describe_duration, to_datetime
from mtwatch.streams.cascade import window_span

__all__ = ["LEAST_WINDOWS", "History", "fit_rows", "responses"]

CORRELATION_WINDOWS = 256  # enough for a correlation good to 0.05


def fit_rows(
    local: Recording,
    remotes: Sequence[Recording],
    rate_hz: Fraction,
    method: Method,
    settings: Estimate,
) -> dict[str, list[Row]]:
    """For each output that the site records, its candidates in order of period."""
    bands = {
        period_s: BandData(local, level, band, len(remotes))
        for level in sorted(local.levels)
        for band in BANDS
        if (settings.shortest_period_s or 0)
        <= (period_s := band.period_s(level, rate_hz))
        <= settings.longest_period_s
    }
    tables = list(bands.values())
    links = rank_remotes(tables, remotes, keep_useless=method not in ("auto", "ss", "array"))
    if method == "auto":
        arrays = list(better_array_references(tables, links))
    else:
        arrays = [array_reference(data, remotes) if method == "array" else None for data in tables]
    fitted = {}
    for output in LOCAL_OUTPUTS + INTERSITE_OUTPUTS * bool(remotes):
        channel = CHANNELS.index(output)
        if not any(data.count_usable(data.output(channel)) for data in bands.values()):
            continue
        fitted[output] = rows = list(map(Row, tables, bands, links, arrays))
        if output in LOCAL_OUTPUTS:
            fit_local(rows, channel, method, settings)
        else:
            fit_intersite(rows, channel, settings)
    return fitted


def responses(
    fitted: Mapping[str, list[Row]], rate_hz: Fraction, method: Method, history: History
) -> tuple[Response, ...]:
    """In order of period."""
    chosen, found = choose(fitted, method, history), []
    shorter: dict[str, Response] = {}
    for i, rows in enumerate(zip(*fitted.values(), strict=True)):
        local = {name: c for name in LOCAL_OUTPUTS if name in chosen and (c := chosen[name][i])}
        correlation = _correlation(rows[0].data, local) if local else {}
        for output, row in zip(fitted, rows, strict=True):
            if choice := chosen[output][i]:
                response = _respond(row, output, choice, correlation.get(output), rate_hz)
            else:
                extended = _extend(row, output, method, shorter.get(output), rate_hz)
                response = extended or _missing(row, output, method, rate_hz)
            found.append(response)
            shorter[output] = response
    return tuple(found)


def _may_extend(output: str, method: Method) -> bool:
    return output in LOCAL_OUTPUTS and method in ("auto", "ss")


def _extend(
    row: Row, output: str, method: Method, shorter: Response | None, rate_hz: Fraction
) -> Response | None:
    if not (shorter and _may_extend(output, method)):
        return None
    if (response := few_windows_response(row, output, shorter)) is None:
        return None
    start, end = _times(row.data.level, int(row.data.index[0]), int(row.data.index[-1]), rate_hz)
    return replace(response, start=start, end=end)


def _respond(
    row: Row, output: str, choice: Choice, correlation: Complexes | None, rate_hz: Fraction
) -> Response:
    chosen, fit = choice.candidate, choice.candidate.fit
    counts, first, last = fit.tally()
    start, end = _times(row.data.level, first, last, rate_hz)
    grade = grading.grade(output, chosen.value, chosen.covariance)
    if choice.caveat in grading.NO_RESPONSE:
        reason, coherence = f"{choice.caveat}; {choice.reason}", fit.coherence
        return Response(
            row.period_s, output, "unavailable", reason, counts=counts, coherence=coherence
        )
    phase_share = [
        math.sqrt(max(1 - scaling / (variance.real + 1e-300), 0))
        for scaling, variance in zip(
            chosen.scaling_variance, chosen.covariance.diagonal().tolist(), strict=True
        )
    ]
    return Response(
        period_s=row.period_s,
        output=output,
        grade="untrustworthy" if choice.caveat else grade,
        reason=f"{choice.caveat}; {choice.reason}" if choice.caveat else choice.reason,
        value=chosen.value,
        covariance=chosen.covariance,
        correlation=np.zeros(len(LOCAL_OUTPUTS), complex) if correlation is None else correlation,
        method=chosen.method,
        remotes=chosen.remotes,
        counts=counts,
        coherence=fit.coherence,
        residual_power=fit.stack.residual_power,
        replaced_share=fit.replaced_share,
        start=start,
        end=end,
        noise=row.noise,
        phase_share=np.array(phase_share),
    )


@lru_cache(maxsize=64)
def _times(level: int, first: int, last: int, rate_hz: Fraction) -> tuple[datetime, datetime]:
    start, stop = window_span(level, first)[0], window_span(level, last)[1]
    return to_datetime(start / rate_hz), to_datetime(stop / rate_hz)


def _missing(row: Row, output: str, method: Method, rate_hz: Fraction) -> Response:
    separating = method.startswith("sns") and output in LOCAL_OUTPUTS
    data, least = row.data, LEAST_WINDOWS * (2 if separating else 1)
    channel = CHANNELS.index(output)
    own_windows = data.count_usable(data.output(channel))
    if reason := _obstacle(row, output, method, own_windows, least):
        return Response(row.period_s, output, "unavailable", reason)
    if _may_extend(output, method) and own_windows < FEWEST_WINDOWS:
        least = FEWEST_WINDOWS
    hop = WINDOW_HOP * 2**data.level
    needed = (least - max(row.usable_windows, own_windows * (own_windows < least))) * hop
    if not own_windows:  # the first window, and the filters before it, are still filling
        first, stop = window_span(data.level, 0)
        needed += max(stop - first - hop - data.local.samples, 0)
    needs_s = needed * rate_hz.denominator / rate_hz.numerator
    reason = f"needs about {describe_duration(needs_s)} more recording"
    return Response(row.period_s, output, "unavailable", reason, needs_s=needs_s)


def _obstacle(row: Row, output: str, method: Method, own_windows: int, least: int) -> str | None:
    """Why there is no value, unless it is only for want of time."""
    if row.usable_windows >= least:
        return "too few events pass selection, or hx and hy do not vary independently"
    if len(row.data.index) < least:
        return None
    if own_windows < least:
        held = row.data.local.levels[row.data.level].coefficients[:, CHANNELS.index(output)]
        if not own_windows and np.count_nonzero(np.isfinite(held).any(axis=1)) >= least:
            return "this band is set aside, or most of its samples were replaced"
        return None
    if output in INTERSITE_OUTPUTS:
        return None if row.links else "no remote follows the local field"
    if not row.data.count_usable(row.data.inputs):
        return "hx or hy is absent or flat"
    return f"{method} needs {row.lacking}" if method != "auto" and row.lacking else None


def _correlation(data: BandData, chosen: Mapping[str, Choice]) -> dict[str, Complexes]:
    """(3,) by output. The errors of two rows are correlated as their weighted residuals are."""
    mixing = np.zeros((len(LOCAL_OUTPUTS), len(data.own)), complex)
    weight = np.zeros((len(LOCAL_OUTPUTS), len(data.index), 1))
    for output, choice in chosen.items():
        fit, place = choice.candidate.fit, LOCAL_OUTPUTS.index(output)
        mixing[place, :2], mixing[place, 2:4] = choice.candidate.value, fit.stack.coefficients[2:]
        mixing[place, data.output(CHANNELS.index(output))[0]] = -1
        buffered = slice(fit.events.blocks, None)
        windows = fit.events.windows[buffered].astype(int)
        weight[place, fit.events.rows, 0] = fit.stack.weight[buffered].repeat(windows)
    some = slice(None, None, len(data.index) // CORRELATION_WINDOWS + 1)
    table = data.table[: len(data.own), some]
    residuals = (mixing @ table.reshape(len(table), -1)).reshape(len(mixing), *table.shape[1:])
    flat = (residuals * np.sqrt(weight[:, some])).reshape(len(mixing), -1)
    product = flat @ flat.conj().T
    size = np.sqrt(product.diagonal().real) + 1e-150
    return dict(zip(LOCAL_OUTPUTS, product / size[:, None] / size, strict=True))
