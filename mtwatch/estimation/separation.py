"""The three signal-noise separation methods of Oettinger, Haak and Larsen's Table 1."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mtwatch.estimation.events import INPUTS, REFERENCE, SECOND_REFERENCE
from mtwatch.estimation.fit import Fit
from mtwatch.estimation.statistical_errors import Resampling, Totals, jackknife
from mtwatch.kernels import separation, stack
from mtwatch.kernels.events import explained_power
from mtwatch.kernels.jackknife import jackknife_sums
from mtwatch.kernels.separation import phase_from_real_deg
from mtwatch.model.arrays import Complexes, Ints
from mtwatch.model.sounding import Noise

LEAST_FREEDOM = 20  # the joint fit has eight unknowns
# Where the local magnetic noise is the remote's equal, the joint fit gains at most a factor of 2.
WORTHWHILE_GAIN = 2.5
LEAST_RESIDUAL = 1e-6  # of the output's power; the model of the band is no better
NEAR_FIELD_PHASE_DEG = 15.0
NEAR_FIELD_SLOPE = 0.2  # of ln|Zn| on ln(period); a half-space has -0.5
LEAST_NOISE_COHERENCE = 0.05
_BOTH = np.concatenate([INPUTS, REFERENCE])
_BOTH_BY_SECOND = np.concatenate([INPUTS, SECOND_REFERENCE])


@dataclass(frozen=True)
class BandSeparation:
    """One band's E = Zn B + G R and B = T R, each as jackknife replicates."""

    period_s: float
    resampling: Resampling
    noise_response: Complexes  # (blocks + 1, 2)
    remote_response: Complexes  # (blocks + 1, 2)
    tensor: Complexes  # (blocks + 1, 2, 2)
    remote_noise: float = 0.0  # the most that is noise of the remote's power, if T is shrunk by it


@dataclass(frozen=True)
class Separated:
    value: Complexes
    covariance: Complexes
    strength: float  # the square of T over its error, where that is least


def is_worthwhile(fit: Fit) -> bool:
    """Whether the remote explains much of the output that the local field does not."""
    if fit.freedom < LEAST_FREEDOM:
        return False
    whole = fit.whole[None]
    alone, together = (
        stack.unexplained_power(fit.whole, stack.solve_each(whole, 0, used, used)[0], used)
        for used in (INPUTS, _BOTH)
    )
    together += LEAST_RESIDUAL * whole.item(0).real
    return bool(alone > WORTHWHILE_GAIN * (1 + 20 / fit.freedom) * together)


def separate_band(
    period_s: float, fit: Fit, method: str, remote_noise: float
) -> BandSeparation | None:
    """From a remote-reference fit, whose weights it builds on."""
    events, references = fit.events, _references(method)
    if fit.freedom < LEAST_FREEDOM:
        return None
    joint, weight, _, _ = stack.robust_stack(
        events.spectra, _BOTH, references, events.size, events.freedom, fit.stack.weight
    )
    if not np.isfinite(joint).all():
        return None
    resampling = jackknife(events, weight, Totals.of(events, weight, fit.stack.prior))
    replicates = resampling.solve(0, _BOTH, references)
    tensor_references = REFERENCE if method == "sns-ls-ls" else SECOND_REFERENCE
    rows = [resampling.solve(row, REFERENCE, tensor_references)[:, :2] for row in (1, 2)]
    tensor = np.stack(rows, axis=1)
    if not (np.isfinite(replicates).all() and np.isfinite(tensor).all()):
        return None
    shrunk = remote_noise * (method == "sns-ls-ls")
    return BandSeparation(
        period_s, resampling, replicates[:, :2], replicates[:, 4:6], tensor, shrunk
    )


def separate(bands: Sequence[BandSeparation]) -> list[Separated]:
    """Natural responses for bands that share a remote, in order of period."""
    # Noise and source are often polarised. T is smoothed along the axes of its errors, where they
    # are independent, and where its well-known part tells how stiff the rest is.
    deviations = [band.resampling.deviations(band.tensor) for band in bands]
    left = separation.error_axes([each.mT.reshape(-1, 2) for each in deviations])
    right = separation.error_axes([each.reshape(-1, 2) for each in deviations])
    turn = np.kron(left, right)
    tensors = [(band.tensor.reshape(-1, 4) @ turn).reshape(-1, 2, 2) for band in bands]
    variances = [(np.abs(each.reshape(-1, 4) @ turn) ** 2).sum(axis=0) for each in deviations]
    variance = np.reshape(variances, (-1, 2, 2)) + 1e-100
    period_s = np.array([band.period_s for band in bands])
    observed = np.array([each[-1] for each in tensors])
    lag = np.exp(-2j * np.pi * separation.common_delay_s(period_s, observed, variance) / period_s)
    # Least squares shrinks T and G alike by the remote's noise. That cancels, but in a dead band
    # it leaves T rough.
    shrunk = np.array([band.remote_noise for band in bands])
    roughness = np.abs(shrunk - np.quantile(shrunk, 0.25))
    smooth = separation.smooth_tensor(period_s, observed / lag[:, None, None], variance, roughness)
    smooth = replace(smooth, value=smooth.value * lag[:, None, None])

    results = []
    for i, band in enumerate(bands):
        # The band's own part of T moves with the jackknife; the rest of T's error is added.
        own = smooth.own_weight[i]
        tensor = smooth.value[i] + own * (tensors[i] - tensors[i][-1])
        noise = band.noise_response @ left
        replicates = separation.natural_response(noise, band.remote_response @ right, tensor)
        if not np.isfinite(replicates).all():
            results.append(Separated(replicates[-1], np.full((2, 2), complex(np.nan)), 0.0))
            continue
        rest = np.maximum(smooth.variance[i] - own**2 * variance[i], 0)
        inverse = separation.invert_2x2(smooth.value[i])
        covariance = band.resampling.covariance(replicates)
        covariance += separation.tensor_error_covariance(replicates[-1] - noise[-1], inverse, rest)
        relative = smooth.variance[i].sum(axis=1) * (np.abs(inverse) ** 2).sum(axis=0)
        strength = 2 / (float(relative.max()) + 1e-100)
        results.append(Separated(replicates[-1] @ left.T, left @ covariance @ left.T, strength))
    return results


def describe_noise(fit: Fit, method: str) -> Noise | None:
    """From all the events, since selection has just thrown the best of the noise away."""
    events = fit.events
    if fit.freedom < LEAST_FREEDOM:
        return None
    power = events.spectra[0, 0] / events.size
    capped = np.minimum(1.0, 1000 * events.typical(power, fit.stack.members) / power)
    whole = jackknife_sums(events.spectra, capped, events.size, 1)[1:]
    joint = stack.solve_each(whole, 0, _BOTH, _BOTH)[0]
    s, x, y = whole[0].item, REFERENCE.item(0), REFERENCE.item(1)
    total = s(0, 0).real
    signal = explained_power(s(0, x), s(0, y), s(x, x).real, s(y, y).real, s(x, y)) / total
    both = 1 - stack.unexplained_power(whole[0], joint, _BOTH) / total
    if method == "sns-rr-rr":
        joint = stack.solve_each(whole, 0, _BOTH, _BOTH_BY_SECOND)[0]
    if not cmath.isfinite(sum(joint.tolist(), signal)):
        return None
    return Noise(joint[:2], min(signal, 1.0), max(both - signal, 0.0))


def mark_near_field(period_s: Sequence[float], noises: Sequence[Noise]) -> list[Noise]:
    """A grounded dipole close by: no phase, and |Zn| level, so resistivity rises as period."""
    strong = [i for i, noise in enumerate(noises) if noise.noise_coherence > LEAST_NOISE_COHERENCE]
    marked, sizes = list(noises), np.array([math.hypot(*abs(each.value)) for each in noises])
    for i in strong:
        around = [k for k in strong if abs(k - i) <= 2]
        first, last = around[0], around[-1]
        rise = np.log(sizes[last] / sizes[first])
        level = abs(rise) < NEAR_FIELD_SLOPE * math.log(period_s[last] / period_s[first])
        if (
            level
            and len(around) > 2
            and phase_from_real_deg(*noises[i].value.tolist()) < NEAR_FIELD_PHASE_DEG
        ):
            marked[i] = replace(noises[i], near_field=True)
    return marked


def _references(method: str) -> Ints:
    return _BOTH_BY_SECOND if method == "sns-rr-rr" else _BOTH
