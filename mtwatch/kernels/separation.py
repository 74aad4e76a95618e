"""Signal-noise separation after Oettinger, Haak and Larsen (2001).

With local field B = T R + noise, eq. 18 is E = Zn B + G R, where Zn is the noise's transfer
function and G = (Z - Zn) T. So Z = Zn + G T^-1. With each band's own T that is exactly the
remote-reference estimate; the gain comes from holding T smooth across period.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mtwatch.arrays import Complexes, Floats

# The prior on how T varies with ln(period): its spread relative to |T|, and over what distance.
_SPREADS = 0.01 * 2 ** np.arange(0, 7.1, 0.5)
_LENGTHS = np.array([5.0, 2.0, 0.5])
_LOG_PRIOR = -np.arange(len(_LENGTHS))[:, None] - 0.7 * np.log(_SPREADS)
_TRIAL_DELAYS = np.linspace(-1, 1, 801)  # in shortest periods
_NEIGHBOUR_CORRELATION = 0.2  # of the errors of adjacent bands, which share a little of the taper


@dataclass(frozen=True)
class SmoothTensor:
    """Each of shape (bands, 2, 2)."""

    value: Complexes
    variance: Floats
    own_weight: Floats  # how much of a band's value comes from its own data


def smooth_tensor(period_s: Floats, tensor: Complexes, variance: Floats) -> SmoothTensor:
    """Smooth T (bands, 2, 2), whose elements have error `variance`, across ascending periods.

    Each element is a free constant plus a Matern process in ln(period). Spread and length are
    averaged over by their likelihood, so the data choose the stiffness, and doubt about the
    stiffness is part of the variance.
    """
    n = len(period_s)
    if n == 1:
        return SmoothTensor(tensor, variance, np.ones(variance.shape))
    observed, noise = tensor.reshape(n, 4).T, variance.reshape(n, 4).T
    size_squared = np.sum(np.average(np.abs(observed), axis=1, weights=1 / noise) ** 2) / 2
    noise = np.clip(noise, 1e-10 * size_squared, 1e4 * size_squared)

    apart = np.abs(np.subtract.outer(np.log(period_s), np.log(period_s)))
    reach = np.sqrt(3) * apart / _LENGTHS[:, None, None, None]
    matern = size_squared * (1 + reach) * np.exp(-reach)
    correlation = np.where(apart == 0, 1, _NEIGHBOUR_CORRELATION * (np.abs(apart - 0.35) < 0.15))
    errors = correlation * np.sqrt(noise[:, :, None] * noise[:, None, :])

    # Differences between bands are free of the constant. Combined so that both their errors and
    # the process are uncorrelated, every spread costs only a division.
    differences = np.diff(np.eye(n), axis=0)
    root = np.linalg.cholesky(differences @ errors @ differences.T)
    whiten = np.linalg.inv(root) @ differences
    strength, axes = np.linalg.eigh(whiten @ matern @ whiten.mT)
    contrasts = axes.mT @ whiten  # (lengths, 4, n - 1, n)
    scores = (contrasts @ observed[:, :, None]).mT
    # Of each contrast's variance, the share that is error: (lengths, 4, spreads, n - 1).
    share = 1 / (1 + _SPREADS[:, None] ** 2 * np.maximum(strength, 0)[:, :, None, :])
    log_belief = _LOG_PRIOR + (np.log(share) - share * np.abs(scores) ** 2).sum(axis=(1, 3))
    belief = np.exp(log_belief - log_belief.max())[:, None, :, None]
    belief /= belief.sum()

    effect = contrasts @ errors  # of each contrast's error on each band's
    corrections = (share * scores) @ effect
    correction = (belief * corrections).sum(axis=(0, 2))
    left = np.abs(corrections - correction[:, None]) ** 2 - share @ effect**2
    return SmoothTensor(
        (observed - correction).T.reshape(n, 2, 2),
        np.maximum(noise + (belief * left).sum(axis=(0, 2)), 0).T.reshape(n, 2, 2),
        1 - (belief * (share @ (effect * contrasts))).sum(axis=(0, 2)).T.reshape(n, 2, 2),
    )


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
