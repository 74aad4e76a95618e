"""The three signal-noise separation methods of Oettinger, Haak and Larsen's Table 1."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mtwatch.arrays import Complexes, Floats
from mtwatch.kernels import separation, stack
from mtwatch.kernels.order import median
from mtwatch.sounding import Noise
from mtwatch.streams.estimate.events import INPUTS, REFERENCE, SECOND_REFERENCE
from mtwatch.streams.estimate.fit import Fit, Jackknife

LEAST_FREEDOM = 20  # the joint fit has eight unknowns
NEAR_FIELD_PHASE_DEG = 15.0
NEAR_FIELD_SLOPE = 0.2  # of ln|Zn| on ln(period); a half-space has -0.5
LEAST_NOISE_COHERENCE = 0.05
_BOTH = np.concatenate([INPUTS, REFERENCE])


@dataclass(frozen=True)
class BandSeparation:
    """One band's E = Zn B + G R and B = T R, each as jackknife replicates."""

    period_s: float
    jackknife: Jackknife
    noise_response: Complexes  # (blocks + 1, 2)
    remote_response: Complexes  # (blocks + 1, 2)
    tensor: Complexes  # (blocks + 1, 2, 2)
    tensor_variance: Floats  # (2, 2)
    noise: Noise


@dataclass(frozen=True)
class Separated:
    value: Complexes
    covariance: Complexes
    own_weight: float  # near 1, the band's own T was good enough and this is remote reference
    noise: Noise


def separate_band(period_s: float, fit: Fit, method: str) -> BandSeparation | None:
    """From a remote-reference fit, whose weights it builds on."""
    events = fit.events
    if events.freedom[fit.weight > 0].sum() < LEAST_FREEDOM:
        return None
    references = np.concatenate([INPUTS, SECOND_REFERENCE]) if method == "sns-rr-rr" else _BOTH
    tensor_references = REFERENCE if method == "sns-ls-ls" else SECOND_REFERENCE
    joint, weight, _ = stack.robust_stack(
        events.spectra, _BOTH, references, events.size, events.freedom, fit.weight
    )
    if not np.isfinite(joint).all():
        return None
    jackknife = Jackknife.of(events, weight, fit.prior)
    replicates = jackknife.solve(0, _BOTH, references)
    rows = [jackknife.solve(row, REFERENCE, tensor_references)[:, :2] for row in INPUTS[:2]]
    tensor = np.stack(rows, axis=1)
    variance = jackknife.covariance(tensor.reshape(-1, 4)).diagonal().real.reshape(2, 2)
    if not (np.isfinite(replicates).all() and np.isfinite(variance).all()):
        return None
    variance = variance + 1e-16 * np.sum(np.abs(tensor[-1]) ** 2)

    # The noise is described from all events: selection has just thrown the best of it away.
    power = events.spectra[:, 0, 0].real / events.size
    capped = np.minimum(1.0, 1000 * median(power) / power)
    whole = stack.block_sums(events.spectra, capped, np.zeros(len(events), np.intp), 1)
    noise = stack.solve_each(whole, 0, _BOTH, references)
    left = [
        stack.residual_power(whole, stack.solve_each(whole, 0, used, used), used)[0]
        / whole[0, 0, 0].real
        for used in (REFERENCE, _BOTH)
    ]
    described = Noise(noise[0, :2], float(1 - left[0]), float(max(left[0] - left[1], 0)))
    return BandSeparation(
        period_s, jackknife, replicates[:, :2], replicates[:, 4:6], tensor, variance, described
    )


def separate(bands: Sequence[BandSeparation]) -> list[Separated]:
    """Natural responses for bands that share a remote, in order of period."""
    period_s = np.array([band.period_s for band in bands])
    smooth = separation.smooth_tensor(
        period_s,
        np.array([band.tensor[-1] for band in bands]),
        np.array([band.tensor_variance for band in bands]),
    )
    results = []
    for i, band in enumerate(bands):
        # The band's own part of T moves with the jackknife; the rest of T's error is added.
        own = smooth.own_weight[i]
        tensor = smooth.value[i] + own * (band.tensor - band.tensor[-1])
        replicates = separation.natural_response(band.noise_response, band.remote_response, tensor)
        rest = np.maximum(smooth.variance[i] - own**2 * band.tensor_variance, 0)
        contrast = replicates[-1] - band.noise_response[-1]
        covariance = band.jackknife.covariance(replicates)
        covariance += separation.tensor_error_covariance(contrast, smooth.value[i], rest)
        noise = replace(band.noise, near_field=_is_near_field(bands, i))
        results.append(Separated(replicates[-1], covariance, float(own.mean()), noise))
    return results


def phase_from_real_deg(row: Complexes) -> float:
    """How far a row's phases lie from 0 or 180 degrees, weighted by size."""
    return float(np.degrees(np.arctan2(np.linalg.norm(row.imag), np.linalg.norm(row.real))))


def _is_near_field(bands: Sequence[BandSeparation], i: int) -> bool:
    """A grounded dipole close by: no phase, and |Zn| level, so resistivity rises as period."""
    around = [
        b for b in bands[max(i - 2, 0) : i + 3] if b.noise.noise_coherence > LEAST_NOISE_COHERENCE
    ]
    noise = bands[i].noise
    if noise.noise_coherence <= LEAST_NOISE_COHERENCE or len(around) < 2:
        return False
    rise = np.log(np.linalg.norm(around[-1].noise.value) / np.linalg.norm(around[0].noise.value))
    level = abs(rise) < NEAR_FIELD_SLOPE * np.log(around[-1].period_s / around[0].period_s)
    return bool(level and phase_from_real_deg(noise.value) < NEAR_FIELD_PHASE_DEG)
