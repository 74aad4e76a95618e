"""Signal-noise separation after Oettinger, Haak and Larsen (2001).

With local field B = T R + noise, eq. 18 is E = Zn B + G R, where Zn is the noise's transfer
function and G = (Z - Zn) T. So Z = Zn + G T^-1. With each band's own T that is exactly the
remote-reference estimate; the gain comes from holding T smooth across period.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from mtwatch.model.arrays import Complexes, Floats

# How much T may change, relative to |T|, over a factor e in period.
_SPREADS = 0.002 * 2 ** np.arange(0, 8.6, 0.5)
_ANOMALY_PLACES = np.array([0.15, 0.5, 0.85])  # along the range of ln(period)
_LOG_PRIOR = np.array([0.0, 0.0, 0.0, 0.0, -4.0])[:, None] - 0.15 * np.log(_SPREADS)
_RESONANCE_QUALITIES = np.array([1.5, 4.0])
_RESONANCE_SIZE, _RESONANCE_ODDS = 0.25, 0.5  # relative to |T|; of a site's having one
_LEAST_CHANCE = 0.01
_LEAST_FACTOR = 3.0  # Kass and Raftery (1995) call a smaller Bayes factor not worth a mention
_TRIAL_DELAYS = np.linspace(-1, 1, 801)  # in shortest periods
_NEIGHBOUR_CORRELATION = 0.2  # of the errors of adjacent bands, which share a little of the taper


@dataclass(frozen=True)
class SmoothTensor:
    """Each of shape (bands, 2, 2)."""

    value: Complexes
    variance: Floats
    own_weight: Floats  # how much of a band's value comes from its own data


def smooth_tensor(
    period_s: Floats, tensor: Complexes, variance: Floats, roughness: Floats | None = None
) -> SmoothTensor:
    """Smooth T (bands, 2, 2), whose elements have error `variance`, across ascending periods.

    Each element is a free real constant plus a Gaussian process. The kinds of process and their
    spreads are averaged over by their likelihood, so the data choose the stiffness, and doubt about
    the stiffness is part of the variance. `roughness` (bands,) is the share by which each band's T
    may be scaled away from the smooth curve.
    """
    n = len(period_s)
    observed, noise = tensor.reshape(n, 4).T, variance.reshape(n, 4).T
    size_squared = np.sum(np.average(np.abs(observed), axis=1, weights=1 / noise) ** 2) / 2
    # From here on an element is a real vector: the real parts at all bands, then the imaginary.
    parts = np.hstack([observed.real, observed.imag])
    noise = np.tile(np.clip(noise, 1e-10 * size_squared, 1e4 * size_squared) / 2, 2)
    apart = np.abs(np.subtract.outer(np.log2(period_s), np.log2(period_s)))
    correlation = np.eye(n) + _NEIGHBOUR_CORRELATION * (np.abs(apart - 0.5) < 0.2)
    errors = np.kron(np.eye(2), correlation) * np.sqrt(noise[:, :, None] * noise[:, None, :])

    processes = size_squared * _processes(np.log(period_s / period_s[0]))[:, None]
    rough = errors.copy()
    if roughness is not None:
        # The elements of T are known in size only roughly, in just the bands where this matters.
        sizes = np.average(np.abs(observed) ** 2, axis=1, weights=1 / noise[:, :n])
        rough[:, np.arange(n), np.arange(n)] += sizes[:, None] * roughness**2
    model = _fit(parts, rough, processes)
    # The smooth curve is tested against the bands' own values, and freed where they reject it.
    resonances = np.sqrt(size_squared) * _resonances(period_s)
    if (chances := _resonance_chances(model, resonances)).max() > _LEAST_CHANCE:
        free = np.einsum("er,rik,rjk->eij", chances, resonances, resonances, optimize=True)
        model = _fit(parts, rough + free, processes)
    contrasts, scores, share, belief = model

    def believed(values: Floats) -> Floats:
        return np.asarray((belief * values).sum(axis=(0, 2)))

    def by_band(values: Floats) -> Floats:
        return values.reshape(2, 2, 2, n).transpose(3, 0, 1, 2)

    effect = contrasts @ errors  # of each contrast's error on each band's
    corrections = (share * scores) @ effect
    correction = believed(corrections)
    left = noise + believed((corrections - correction[:, None]) ** 2 - share @ effect**2)
    return SmoothTensor(
        by_band(parts - correction) @ np.array([1, 1j]),
        by_band(np.maximum(left, 0)).sum(axis=3),
        1 - by_band(believed(share @ (effect * contrasts))).mean(axis=3),
    )


class _Model(NamedTuple):
    contrasts: Floats  # (processes, 4, 2n - 1, 2n) mixtures of the bands that are uncorrelated
    scores: Floats  # (processes, 4, 1, 2n - 1) their values
    share: Floats  # (processes, 4, spreads, 2n - 1) of their variance that is error
    belief: Floats  # (processes, 1, spreads, 1)


def _fit(parts: Floats, errors: Floats, processes: Floats) -> _Model:
    """Differences between bands are free of the constant. Combined so that both their `errors` and
    the process are uncorrelated, every spread costs only a division.
    """
    count = parts.shape[1]
    differences = np.eye(count)[1:]
    differences[: count // 2 - 1, 0] = -1
    whiten = np.linalg.inv(np.linalg.cholesky(differences @ errors @ differences.T)) @ differences
    strength, axes = np.linalg.eigh(whiten @ processes @ whiten.mT)
    contrasts = axes.mT @ whiten
    scores = (contrasts @ parts[:, :, None]).mT
    share = 1 / (1 + _SPREADS[:, None] ** 2 * np.maximum(strength, 0)[:, :, None, :])
    log_belief = _LOG_PRIOR + 0.5 * (np.log(share) - share * scores**2).sum(axis=(1, 3))
    belief = np.exp(log_belief - log_belief.max())[:, None, :, None]
    return _Model(contrasts, scores, share, belief / belief.sum())


def _resonances(period_s: Floats) -> Floats:
    """(resonances, 2n, 2): the real and imaginary parts of each, for an amplitude of 1 and of i.

    Pulsations that resonate on one site's field line are stronger there than at the other.
    """
    centre_s = period_s[0] * 2 ** np.arange(0, np.log2(period_s[-1] / period_s[0]) + 0.1, 0.25)
    ratio = centre_s[:, None] / period_s
    shape = _RESONANCE_SIZE / (1 + 1j * _RESONANCE_QUALITIES[:, None, None] * (ratio - 1 / ratio))
    both = np.stack([shape, 1j * shape], axis=-1).reshape(-1, len(period_s), 2)
    return np.concatenate([both.real, both.imag], axis=1)


def _resonance_chances(model: _Model, resonances: Floats) -> Floats:
    """(4, resonances) the probability that each element has each, by Bayes's rule."""
    contrasts, scores, share, belief = model
    u, v = (contrasts @ resonances[:, :, part].T for part in range(2))
    uu, vv, uv = 1 + share @ u**2, 1 + share @ v**2, share @ (u * v)
    a, b = (share * scores) @ u, (share * scores) @ v
    determinant = np.maximum(uu * vv - uv**2, 1)
    log_factor = 0.5 * (
        (a**2 * vv + b**2 * uu - 2 * a * b * uv) / determinant - np.log(determinant)
    )
    own = logsumexp(log_factor + np.log(belief + 1e-300), axis=(0, 2))
    # A resonance is of the site, and shows in each element or not at even odds.
    either = np.logaddexp(0, own)
    together = (either - np.log(2)).sum(axis=0)
    log_odds = together + np.log(_RESONANCE_ODDS / len(resonances))
    chance = np.exp(log_odds - np.logaddexp(0, logsumexp(log_odds)))
    # Where the data say nothing, as at the longest periods, the curve stays smooth.
    return np.asarray(chance * np.exp(own - either) * (together > np.log(_LEAST_FACTOR)))


def _processes(log_period: Floats) -> Floats:
    """(5, 2n, 2n) covariances of the real and imaginary parts at `log_period` (n,), from 0 up.

    Induction makes T a sum of real multiples of 1 / (1 + iwt) over time constants t, which ties its
    phase to the slope of its size. The multiples wander at all t, or gather about one anomaly.
    The last process is any smooth curve, for instruments that are not alike.
    """
    step, span = 0.5, max(float(log_period[-1]), 7.0)
    log_time = np.arange(-6, log_period[-1] + 6, step)
    relaxation = step / (1 + 1j * np.exp(log_time - log_period[:, None]))
    basis = np.vstack([relaxation.real, relaxation.imag])
    anomalies = basis / np.cosh(3.6 * (log_time / span - _ANOMALY_PLACES[:, None, None]))
    return np.array(
        [
            basis @ _matern(log_time / 1.5) @ basis.T,
            *(anomalies @ _matern(log_time / 4) @ anomalies.mT),
            np.kron(np.eye(2), 16 + 4 * _matern(log_period)),
        ]
    )


def _matern(place: Floats) -> Floats:
    reach = np.sqrt(3) * np.abs(np.subtract.outer(place, place))
    return np.asarray((1 + reach) * np.exp(-reach))


def common_delay_s(period_s: Floats, tensor: Complexes, variance: Floats) -> float:
    """The lag of one clock on the other, which turns the phase of all T (bands, 2, 2) alike.

    Such a phase is not smooth in ln(period), so it is taken out before smoothing. A lag too small
    to be told from the earth's own phase gives zero.
    """
    power = (np.abs(tensor) ** 2).sum(axis=(1, 2))
    weight = 1 / (variance.sum(axis=(1, 2)) + 0.01 * np.median(power))
    delay_s = _TRIAL_DELAYS * period_s[0]
    turned = np.exp(2j * np.pi * delay_s[:, None] / period_s) * weight
    best = np.argmax((np.abs(turned @ tensor.reshape(-1, 4)) ** 2).sum(axis=1))
    return float(delay_s[best]) if abs(_TRIAL_DELAYS[best]) > 0.02 and len(period_s) > 4 else 0.0


def phase_from_real_deg(x: complex, y: complex) -> float:
    """How far the phases of a row's elements lie from 0 or 180 degrees, weighted by size."""
    return math.degrees(math.atan2(math.hypot(x.imag, y.imag), math.hypot(x.real, y.real)))


def error_axes(deviations: Sequence[Complexes]) -> Floats:
    """(2, 2) real axes, as columns, along which errors are uncorrelated.

    Each band gives samples (n, 2) of its error, and every band counts alike.
    """
    covariance = np.array([(each.T @ each.conj()).real for each in deviations])
    size = np.trace(covariance, axis1=1, axis2=2) + 1e-300
    return np.asarray(np.linalg.eigh((covariance / size[:, None, None]).sum(axis=0))[1])


def invert_2x2(matrix: Complexes) -> Complexes:
    """Of (..., 2, 2); not finite where singular."""
    a, b, c, d = matrix[..., 0, 0], matrix[..., 0, 1], matrix[..., 1, 0], matrix[..., 1, 1]
    adjugate = np.stack([d, -b, -c, a], axis=-1).reshape(matrix.shape)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(adjugate / (a * d - b * c)[..., None, None])


def natural_response(noise: Complexes, remote: Complexes, tensor: Complexes) -> Complexes:
    """Z = Zn + G T^-1 for rows `noise` and `remote` (..., 2) and `tensor` (..., 2, 2)."""
    with np.errstate(invalid="ignore"):
        return np.asarray(noise + (remote[..., None, :] @ invert_2x2(tensor))[..., 0, :])


def tensor_error_covariance(contrast: Complexes, inverse: Complexes, variance: Floats) -> Complexes:
    """(2, 2) covariance of dZ = -(Z - Zn) dT T^-1, for independent errors in T's elements."""
    by_column = np.abs(contrast) ** 2 @ variance
    return np.asarray((inverse.T * by_column) @ inverse.conj())
