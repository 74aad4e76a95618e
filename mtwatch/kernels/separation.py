"""Signal-noise separation after Oettinger, Haak and Larsen (2001).

With local field B = T R + noise, eq. 18 is E = Zn B + G R, where Zn is the noise's transfer
function and G = (Z - Zn) T. So Z = Zn + G T^-1. With each band's own T that is exactly the
remote-reference estimate; the gain comes from holding T smooth across period.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mtwatch.model.arrays import Complexes, Floats

# How much T may change, relative to |T|, over a factor e in period.
_SPREADS = 0.002 * 2 ** np.arange(0, 8.6, 0.5)
_ANOMALY_PLACES = np.array([0.15, 0.5, 0.85])  # along the range of ln(period)
_LOG_PRIOR = np.array([0.0, 0.0, 0.0, 0.0, -4.0])[:, None] - 0.15 * np.log(_SPREADS)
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

    Each element is a free real constant plus a Gaussian process. The kinds of process and their
    spreads are averaged over by their likelihood, so the data choose the stiffness, and doubt about
    the stiffness is part of the variance.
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

    # Differences between bands are free of the constant. Combined so that both their errors and
    # the process are uncorrelated, every spread costs only a division.
    differences = np.eye(2 * n)[1:]
    differences[: n - 1, 0] = -1
    whiten = np.linalg.inv(np.linalg.cholesky(differences @ errors @ differences.T)) @ differences
    processes = size_squared * _processes(np.log(period_s / period_s[0]))[:, None]
    strength, axes = np.linalg.eigh(whiten @ processes @ whiten.mT)
    contrasts = axes.mT @ whiten  # (processes, 4, 2n - 1, 2n)
    scores = (contrasts @ parts[:, :, None]).mT
    # Of each contrast's variance, the share that is error: (processes, 4, spreads, 2n - 1).
    share = 1 / (1 + _SPREADS[:, None] ** 2 * np.maximum(strength, 0)[:, :, None, :])
    log_belief = _LOG_PRIOR + 0.5 * (np.log(share) - share * scores**2).sum(axis=(1, 3))
    belief = np.exp(log_belief - log_belief.max())[:, None, :, None]
    belief /= belief.sum()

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
