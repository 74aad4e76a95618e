"""`method = "array"`: transfer functions from the two plane-wave modes."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np

from mtwatch.arrays import Complexes
from mtwatch.config import Estimate
from mtwatch.kernels.modes.solve import Solution
from mtwatch.kernels.modes.transfer import REPLICATES, plane_wave_transfer
from mtwatch.samples import CHANNELS, HX, HY
from mtwatch.sounding import INTERSITE_OUTPUTS, LOCAL_OUTPUTS, Counts, Response
from mtwatch.streams.cascade import window_span
from mtwatch.streams.estimate.events import LEAST_WINDOWS, Recording
from mtwatch.streams.estimate.trust import grade
from mtwatch.streams.modes.analysis import array_bands
from mtwatch.streams.modes.band import ArrayBand
from mtwatch.timebase import to_datetime

METHOD = "array"
BAND_WIDTH_ERROR = 0.0007  # of the row: what a response's curvature across the band leaves
# Errors are themselves unsure, so the smaller of two like ones is mostly the luckier.
SURER_FACTOR = 2.0
AGREEMENT = 3.0  # squared distance between the two, over the sum of their variances


def array_responses(
    local: Recording, others: Sequence[Recording], rate_hz: Fraction, settings: Estimate
) -> tuple[Response, ...]:
    """Of `local`, in order of period. Inter-station rows are against the first useful site."""
    held = np.zeros(len(CHANNELS), bool)
    for windows in local.levels.values():
        held |= np.isfinite(windows.coefficients[:, :, 0]).any(axis=0)
    outputs = [name for name in LOCAL_OUTPUTS + INTERSITE_OUTPUTS if held[CHANNELS.index(name)]]
    found: list[Response] = []
    for data in array_bands([local, *others], rate_hz, settings):
        if data.level in local.levels:
            found += _band_responses(data, outputs, rate_hz)
    return tuple(found)


def prefer_array(usual: Sequence[Response], array: Sequence[Response]) -> tuple[Response, ...]:
    """`usual`, with the array's row where that fills a gap, or agrees and is clearly surer."""
    rivals = {(row.period_s, row.output): row for row in array if row.available}
    chosen = []
    for row in usual:
        rival = rivals.get((row.period_s, row.output))
        if rival is not None and row.output in LOCAL_OUTPUTS and _is_better(rival, row):
            row = replace(rival, correlation=np.zeros(3, complex))  # its neighbours may differ
        chosen.append(row)
    return tuple(chosen)


def _is_better(rival: Response, row: Response) -> bool:
    if row.grade in ("unavailable", "untrustworthy"):
        return rival.grade in ("good", "fair")
    own, other = np.sum(row.error**2), np.sum(rival.error**2)
    agrees = np.sum(np.abs(row.value - rival.value) ** 2) < AGREEMENT * (own + other)
    return bool(agrees and SURER_FACTOR * other < own)


def _band_responses(data: ArrayBand, outputs: Sequence[str], rate_hz: Fraction) -> list[Response]:
    period_s = data.band.period_s(data.level, rate_hz)
    enough = len(data.index) >= LEAST_WINDOWS
    solution = data.plane_waves if enough else None
    reason = "too few windows are shared with another site"
    fitted = {}
    if solution is not None:
        reason = "too few windows hold this channel, and hx and hy following the array"
        fitted = {
            row.output: (row, spread) for row, spread in _fit(data, solution, outputs, rate_hz)
        }
    elif enough:
        reason = "no two sites share a field, or they overlap too little"

    spreads = np.zeros((len(LOCAL_OUTPUTS), 2 * REPLICATES), complex)
    for n, output in enumerate(LOCAL_OUTPUTS):
        if output in fitted:
            spreads[n] = fitted[output][1].ravel() / (np.linalg.norm(fitted[output][1]) or 1)
    correlation = dict(zip(LOCAL_OUTPUTS, spreads @ spreads.conj().T, strict=True))
    return [
        replace(fitted[output][0], correlation=correlation.get(output, np.zeros(3, complex)))
        if output in fitted
        else Response(period_s, output, "unavailable", reason)
        for output in outputs
    ]


def _fit(
    data: ArrayBand, solution: Solution, outputs: Sequence[str], rate_hz: Fraction
) -> Iterator[tuple[Response, Complexes]]:
    """Each row that can be had, with its bootstrap replicates. The local site is number 0."""
    matrices, bins = data.matrices(data.index), len(data.band.bins)
    values, slopes = (m.reshape(-1, len(CHANNELS), len(data.index), bins) for m in matrices)
    replaced = data.columns(0, data.index)[2]
    coherent = solution.coherent.reshape(-1, len(CHANNELS))
    useful = [n for n in range(1, len(coherent)) if coherent[n].sum() >= 2]
    base = next((n for n in useful if coherent[n, [HX, HY]].all()), None)
    names = [recording.site for recording in data.recordings]

    for wanted, site in ((LOCAL_OUTPUTS, 0), (INTERSITE_OUTPUTS, base)):
        if site is None:
            continue
        # The modes serve as a reference, so they must hold no noise of the inputs.
        voices = [n for n in useful if n != site] or useful
        silent = set(range(len(names))) - set(voices)
        modes = data.scores_without(solution, silent, matrices)
        inputs = np.stack([part[site, axis] for part in (values, slopes) for axis in (HX, HY)], 2)
        loadings = solution.loadings[data.site == site][[HX, HY]]
        complete = np.isfinite(modes[:, 0, 0]) & np.isfinite(inputs[:, 0]).all(axis=1)
        for output in (name for name in wanted if name in outputs):
            channel = CHANNELS.index(output)
            rows = np.flatnonzero(complete & np.isfinite(values[0, channel, :, 0]))
            if len(rows) < LEAST_WINDOWS:
                continue
            share = replaced[[channel, HX, HY]].max(axis=0)[rows]
            observed, prior = values[0, channel, rows], (1 - share) ** 4
            found = plane_wave_transfer(observed, inputs[rows], modes[rows], loadings, prior)
            if found is None:
                continue
            covariance = found.replicates.T @ found.replicates.conj() / REPLICATES
            covariance += (BAND_WIDTH_ERROR * np.linalg.norm(found.value)) ** 2 * np.eye(2)
            used = data.index[rows[found.weight > 0]]
            response = Response(
                period_s=data.band.period_s(data.level, rate_hz),
                output=output,
                grade=grade(output, found.value, covariance),
                reason=f"the plane-wave modes of {len(useful) + 1} sites",
                value=found.value,
                covariance=covariance,
                method=METHOD,
                remotes=tuple(names[n] for n in (voices if site == 0 else [site])),
                counts=Counts(events=len(rows), stack=len(rows) - len(used)),
                coherence=found.coherence,
                residual_power=found.residual_power,
                replaced_share=float(found.weight @ share / found.weight.sum()),
                start=to_datetime(window_span(data.level, int(used[0]))[0] / rate_hz),
                end=to_datetime(window_span(data.level, int(used[-1]))[1] / rate_hz),
            )
            yield response, found.replicates
