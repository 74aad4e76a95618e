"""A site's sounding from its buffered windows and those of its candidate remotes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np

from mtwatch.arrays import Complexes
from mtwatch.config import Estimate, Method
from mtwatch.kernels.spectra import BANDS, WINDOW_HOP
from mtwatch.samples import CHANNELS
from mtwatch.sounding import INTERSITE_OUTPUTS, LOCAL_OUTPUTS, Response
from mtwatch.streams.cascade import window_span
from mtwatch.streams.estimate import trust
from mtwatch.streams.estimate.events import LEAST_WINDOWS, BandData, Recording
from mtwatch.streams.estimate.fit import band_width_covariance
from mtwatch.streams.estimate.remotes import rank_remotes
from mtwatch.streams.estimate.rows import Candidate, Row, fit_intersite, fit_local
from mtwatch.timebase import describe_duration, to_datetime

# Noise in the inputs biases least squares low, by up to the whole incoherent share. One site
# cannot tell how the noise is split, so half of that counts as error.
INPUT_NOISE_SHARE = 0.5

History = Mapping[tuple[float, str], trust.Memory]


def fit_rows(
    local: Recording,
    remotes: Sequence[Recording],
    rate_hz: Fraction,
    method: Method,
    settings: Estimate,
) -> dict[str, list[Row]]:
    """For each output that the site records, its candidates in order of period."""
    bands = [
        BandData(local, level, band)
        for level in sorted(local.levels)
        for band in BANDS
        if (settings.shortest_period_s or 0)
        <= band.period_s(level, rate_hz)
        <= settings.longest_period_s
    ]
    links = rank_remotes(bands, remotes, keep_useless=method not in ("auto", "ss"))
    fitted = {}
    for output in LOCAL_OUTPUTS + INTERSITE_OUTPUTS * bool(remotes):
        channel = CHANNELS.index(output)
        if not any(data.output(channel).usable.any() for data in bands):
            continue
        fitted[output] = rows = [
            Row(data, data.band.period_s(data.level, rate_hz), serving)
            for data, serving in zip(bands, links, strict=True)
        ]
        if output in LOCAL_OUTPUTS:
            fit_local(rows, channel, method, settings)
        else:
            fit_intersite(rows, channel, settings)
    return fitted


def responses(
    fitted: Mapping[str, list[Row]], rate_hz: Fraction, method: Method, history: History
) -> tuple[Response, ...]:
    by_output: dict[str, list[tuple[Response, Candidate | None]]] = {}
    for output, rows in fitted.items():
        doubts = trust.doubts(
            output in ("ex", "ey"),
            [row.period_s for row in rows],
            [row.single.fit if row.single else None for row in rows],
            [history.get((row.period_s, output)) for row in rows],
        )
        by_output[output] = []
        for i, (row, doubt) in enumerate(zip(rows, doubts, strict=True)):
            if row.single:
                _allow_for_input_noise(
                    row.single, [fitted[o][i] for o in ("ex", "ey") if o in fitted], output
                )
            chosen, reason = _choose(row, output, method, doubt)
            response = _missing(row, output, method, rate_hz)
            if chosen is not None:
                trusted = doubt is None or chosen is not row.single
                response = _respond(row, output, chosen, reason, trusted, rate_hz)
            by_output[output].append((response, chosen))
    local = [output for output in LOCAL_OUTPUTS if output in fitted]
    for i in range(len(fitted[local[0]]) if local else 0):
        present = {o: chosen for o in local if (chosen := by_output[o][i][1])}
        for output, row in _correlations(fitted[local[0]][i].data, present).items():
            response, chosen = by_output[output][i]
            by_output[output][i] = (replace(response, correlation=row), chosen)
    found = [response for pairs in by_output.values() for response, _ in pairs]
    return tuple(sorted(found, key=lambda response: response.period_s))


def _allow_for_input_noise(single: Candidate, electric: Sequence[Row], output: str) -> None:
    incoherence = 1 - single.fit.coherence
    if output == "hz":  # it is often incoherent by itself; the electric rows bound the inputs
        others = [1 - row.single.fit.coherence for row in electric if row.single]
        incoherence = min(incoherence, max(others, default=1.0))
    bias = INPUT_NOISE_SHARE * incoherence / max(1 - incoherence, 0.2) * single.value
    single.covariance = single.covariance + np.diag(np.abs(bias) ** 2)


def _choose(
    row: Row, output: str, method: Method, doubt: str | None
) -> tuple[Candidate | None, str]:
    single, referenced = row.single, row.referenced
    if output in INTERSITE_OUTPUTS:
        return single, doubt or "least squares on the remote's magnetic field"
    if method != "auto":
        return single or referenced, doubt or "named in the config"
    if referenced is None:
        absent = "no remote follows the local field" if not row.links else "too little overlap"
        return single, f"{doubt}; {absent}" if doubt else absent
    reason = f"{referenced.remotes[0]} follows with coherence {row.links[0].coherence:.2f}"
    if referenced.method != "rr":
        reason += "; a smooth separation tensor beats this band's own"
    share = 0.0 if single is None or doubt else _single_site_share(single, referenced)
    if single is None or share == 0:
        return referenced, reason
    # A blend, so that the value does not jump where the better method changes.
    major = single if share > 0.5 else referenced
    errors = [np.sqrt(np.trace(c.covariance).real) for c in (referenced, single)]
    error = (1 - share) * errors[0] + share * errors[1]
    blend = replace(
        major,
        remotes=referenced.remotes if share < 1 else (),
        value=(1 - share) * referenced.value + share * single.value,
        covariance=major.covariance * (error**2 / np.trace(major.covariance).real),
        noise=referenced.noise,
    )
    return blend, f"{reason}; single-site agrees and is surer, so it has weight {share:.2f}"


def _single_site_share(single: Candidate, referenced: Candidate) -> float:
    variances = [np.trace(c.covariance).real for c in (referenced, single)]
    advantage = variances[0] / max(variances[1], 1e-300)
    disagreement = np.sum(np.abs(single.value - referenced.value) ** 2) / (sum(variances) + 1e-300)
    return float(np.interp(advantage, (1.5, 6), (0, 1)) * np.interp(disagreement, (2.5, 6), (1, 0)))


def _respond(
    row: Row, output: str, chosen: Candidate, reason: str, trusted: bool, rate_hz: Fraction
) -> Response:
    found, level = chosen.fit, row.data.level
    covariance = chosen.covariance + band_width_covariance(chosen.value)
    if not trusted:  # the truth may be anywhere within the size of the row
        covariance = covariance + np.vdot(chosen.value, chosen.value).real * np.eye(2)
    used = np.flatnonzero(found.weight)
    return Response(
        period_s=row.period_s,
        output=output,
        grade=trust.grade(output, chosen.value, covariance) if trusted else "untrustworthy",
        reason=reason,
        value=chosen.value,
        covariance=covariance,
        method=chosen.method,
        remotes=chosen.remotes,
        counts=found.counts,
        coherence=found.coherence,
        residual_power=found.residual_power,
        replaced_share=float(found.weight @ found.events.replaced / found.weight.sum()),
        start=to_datetime(window_span(level, int(found.events.first_window[used[0]]))[0] / rate_hz),
        end=to_datetime(window_span(level, int(found.events.last_window[used[-1]]))[1] / rate_hz),
        noise=chosen.noise,
    )


def _missing(row: Row, output: str, method: Method, rate_hz: Fraction) -> Response:
    data, least = row.data, LEAST_WINDOWS * (2 if method.startswith("sns") else 1)
    own_windows = int(data.output(CHANNELS.index(output)).usable.sum())
    if own_windows >= least:
        if output in INTERSITE_OUTPUTS and not row.links:
            return Response(
                row.period_s, output, "unavailable", "no remote follows the local field"
            )
        if method != "auto" and row.lacking:
            return Response(row.period_s, output, "unavailable", f"{method} needs {row.lacking}")
        if not row.usable_windows:
            return Response(row.period_s, output, "unavailable", "hx or hy is absent or flat")
    if row.usable_windows >= least:
        reason = "too few events pass selection, or hx and hy do not vary independently"
        return Response(row.period_s, output, "unavailable", reason)
    hop = WINDOW_HOP * 2**data.level
    needed = (least - max(row.usable_windows, own_windows * (own_windows < least))) * hop
    if not own_windows:  # the first window, and the filters before it, are still filling
        first, stop = window_span(data.level, 0)
        recorded = len(data.local.levels[min(data.local.levels)]) * WINDOW_HOP
        needed += max(stop - first - hop - recorded, 0)
    needs_s = float(needed / rate_hz)
    reason = f"needs about {describe_duration(needs_s)} more recording"
    return Response(row.period_s, output, "unavailable", reason, needs_s=needs_s)


def _correlations(data: BandData, chosen: Mapping[str, Candidate]) -> dict[str, Complexes]:
    """The errors of two rows are correlated as their weighted residuals are."""
    residuals = np.zeros((len(LOCAL_OUTPUTS), len(data.index), len(data.band.bins)), complex)
    for output, candidate in chosen.items():
        found, events = candidate.fit, candidate.fit.events
        inputs = data.pair(data.local, 0.0 if output == "hz" else 0.5).values[events.rows]
        observed = data.output(CHANNELS.index(output)).values[events.rows, :, 0]
        predicted = inputs.reshape(-1, 4) @ np.append(candidate.value, found.coefficients[2:])
        weight = np.sqrt(found.weight[events.event_of_row, None])
        residuals[LOCAL_OUTPUTS.index(output), events.rows] = weight * (
            observed - predicted.reshape(observed.shape)
        )
    flat = residuals.reshape(len(LOCAL_OUTPUTS), -1)
    product = flat @ flat.conj().T
    size = np.sqrt(product.diagonal().real) + 1e-150
    correlation = product / size[:, None] / size
    return {output: correlation[LOCAL_OUTPUTS.index(output)] for output in chosen}
