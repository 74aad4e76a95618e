"""Signal-noise separation after Oettinger, Haak and Larsen (2001).

With local field B = T R + noise, eq. 18 is E = Zn B + G R, where Zn is the noise's transfer
function and G = (Z - Zn) T. So Z = Zn + G T^-1. With each band's own T that is exactly the
remote-reference estimate; the gain comes from holding T smooth across period.
"""

from dataclasses import dataclass

import numpy as np

from mtwatch.arrays import Complexes, Floats

# The prior on how T varies with ln(period): its spread relative to |T|, and over what distance.
_SPREADS = np.array([0.015, 0.03, 0.06, 0.12, 0.25, 0.5, 1.0])
_LENGTHS = np.array([5.0, 2.0, 0.5])
_LOG_PRIOR = -np.arange(len(_LENGTHS))[:, None] - 0.5 * np.arange(len(_SPREADS))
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
    observed, noise = tensor.reshape(n, 4).T, variance.reshape(n, 4).T
    mean = (observed / noise).sum(axis=1) / (1 / noise).sum(axis=1)
    size = np.sqrt(np.sum(np.abs(mean) ** 2) / 2)
    observed, noise = (observed - mean[:, None]) / size, noise / size**2 + 1e-12

    apart = np.abs(np.subtract.outer(np.log(period_s), np.log(period_s)))
    reach = np.sqrt(3) * apart / _LENGTHS[:, None, None, None]
    prior = 1 + (_SPREADS[:, None, None] ** 2 * (1 + reach) * np.exp(-reach)).reshape(-1, 1, n, n)
    correlation = np.where(apart == 0, 1, _NEIGHBOUR_CORRELATION * (apart < 0.5))
    errors = correlation * np.sqrt(noise[:, :, None] * noise[:, None, :])

    total = prior + errors  # (priors, 4, n, n)
    inverse = np.linalg.inv(total)
    weighted = (inverse @ observed[:, :, None])[..., 0]
    misfit = (observed.conj() * weighted).real.sum(axis=2) + np.linalg.slogdet(total)[1]
    log_belief = _LOG_PRIOR.ravel() - misfit.sum(axis=1)
    belief = np.exp(log_belief - log_belief.max())[:, None, None]
    belief /= belief.sum()

    pull = errors @ inverse  # the smoother is the identity less this
    values = observed - (errors @ weighted[..., None])[..., 0]
    value = (belief * values).sum(axis=0)
    spread = noise - (pull * errors).sum(axis=3) + np.abs(values - value) ** 2
    own_weight = 1 - (belief * pull.diagonal(axis1=2, axis2=3)).sum(axis=0)
    return SmoothTensor(
        (mean[:, None] + size * value).T.reshape(n, 2, 2),
        (size**2 * (belief * spread).sum(axis=0)).T.reshape(n, 2, 2),
        own_weight.T.reshape(n, 2, 2),
    )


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


def tensor_error_covariance(contrast: Complexes, tensor: Complexes, variance: Floats) -> Complexes:
    """(2, 2) covariance of dZ = -(Z - Zn) dT T^-1, for independent errors in T's elements."""
    inverse = invert_2x2(tensor)
    by_column = np.abs(contrast) ** 2 @ variance
    return np.asarray((inverse.T * by_column) @ inverse.conj())
