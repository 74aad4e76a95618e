"""Quantities derived from impedance and tipper, with their errors, and rotation.

Axes are x north, y east, z down; time goes as exp(+iwt); Z is in (mV/km)/nT. A covariance is
E[d d^H] of the error d of the elements in row order. Errors are circular: E[d d^T] = 0.
NaN in gives NaN out. Plain NumPy, so that commands which only read start fast.
"""

import math
from typing import NamedTuple

import numpy as np

from mtwatch.model.arrays import Bools, Complexes, Floats

# 1 (mV/km)/nT is 1000 m/s; times mu0 it is E/H.
OHMS_PER_FIELD_UNIT = 4e-4 * math.pi
# An ellipse that is this round has its axes set by rounding alone.
_ROUND = 1e-12
# From (P11, P12, P21, P22) to the parts of a tensor that do not, and do, turn with the axes.
_INVARIANT_PART = np.array([[1, 0, 0, 1], [0, 1, -1, 0]]) / 2
_TURNING_PART = np.array([[1, 0, 0, -1], [0, 1, 1, 0]]) / 2


class Resistivity(NamedTuple):
    ohm_m: Floats
    err_ohm_m: Floats


class Phase(NamedTuple):
    deg: Floats
    err_deg: Floats
    unconstrained: Bools


class PhaseTensor(NamedTuple):
    tensor: Floats
    tensor_err: Floats
    phi_min_deg: Floats
    phi_min_err_deg: Floats
    phi_max_deg: Floats
    phi_max_err_deg: Floats
    alpha_deg: Floats
    alpha_err_deg: Floats
    beta_deg: Floats  # the skew angle
    beta_err_deg: Floats
    azimuth_deg: Floats  # of the major axis
    azimuth_err_deg: Floats


class Arrow(NamedTuple):
    length: Floats
    length_err: Floats
    azimuth_deg: Floats
    azimuth_err_deg: Floats


class Arrows(NamedTuple):
    real: Arrow
    imaginary: Arrow


def apparent_resistivity(z: Complexes, z_err: Floats, period_s: Floats) -> Resistivity:
    """rho = 0.2 T |Z|^2 in ohm m, for `z` and `z_err` (n, ...) and `period_s` (n,).

    The error is 2 rho z_err / |Z|: to first order, the reach of the circle of radius `z_err`
    about Z. As `z_err` is the root of E|error|^2, that is sqrt(2) standard deviations of rho.
    """
    scale = 0.2 * np.reshape(period_s, (-1,) + (1,) * (z.ndim - 1))
    return Resistivity(scale * np.abs(z) ** 2, 2 * scale * np.abs(z) * z_err)


def phase(z: Complexes, z_err: Floats) -> Phase:
    """arg Z in degrees from -180 to 180, for `z` and `z_err` of one shape.

    The error is arcsin(z_err / |Z|), half the angle under which the origin sees the circle of
    radius `z_err`: sqrt(2) standard deviations when small. Once the circle holds the origin,
    the phase is unconstrained and its error is 180.
    """
    unconstrained = z_err >= np.abs(z)
    with np.errstate(invalid="ignore", divide="ignore"):
        error_deg = np.degrees(np.arcsin(z_err / np.abs(z)))
    return Phase(np.degrees(np.angle(z)), np.where(unconstrained, 180.0, error_deg), unconstrained)


def phase_tensor(z: Complexes, covariance: Complexes, x_azimuth_deg: float = 0.0) -> PhaseTensor:
    """P = X^-1 Y of Z = X + iY (Caldwell), for `z` (n, 2, 2) and `covariance` (n, 4, 4).

    With u = (P11 + P22, P12 - P21) / 2 and v = (P11 - P22, P12 + P21) / 2:
    phi_max, phi_min = arctan(|u| +- |v|), beta = arg(u) / 2, alpha = arg(v) / 2.
    Alpha runs from the x axis; the azimuth, alpha - beta, runs from north, from 0 to 180.
    Errors are one standard deviation to first order, and at most 90 degrees.
    All is NaN where X is singular; alpha and the azimuth are NaN for a circle.
    """
    inverse = _inverse(z.real)
    tensor = inverse @ z.imag
    # dP = X^-1 (dY - dX P) = -Re(X^-1 dZ (P + iI)), and circular errors halve the variance.
    slope = np.einsum("nac,ndb->nabcd", inverse, tensor + 1j * np.eye(2)).reshape(-1, 4, 4)
    spread = (slope @ covariance @ slope.conj().mT).real / 2

    flat = tensor.reshape(-1, 4)
    mean = _polar(flat @ _INVARIANT_PART.T)
    split = _polar(flat @ _TURNING_PART.T, shortest=_ROUND * mean.length)
    d_mean, d_split = mean.d_length @ _INVARIANT_PART, split.d_length @ _TURNING_PART
    d_beta, d_alpha = mean.d_angle @ _INVARIANT_PART / 2, split.d_angle @ _TURNING_PART / 2
    major, minor = mean.length + split.length, mean.length - split.length

    def error_deg(gradient: Floats) -> Floats:
        return np.minimum(np.degrees(_deviation(gradient, spread)), 90.0)

    return PhaseTensor(
        tensor=tensor,
        tensor_err=np.sqrt(np.maximum(spread.diagonal(axis1=1, axis2=2), 0)).reshape(-1, 2, 2),
        phi_min_deg=np.degrees(np.arctan(minor)),
        phi_min_err_deg=error_deg((d_mean - d_split) / (1 + minor**2)[:, None]),
        phi_max_deg=np.degrees(np.arctan(major)),
        phi_max_err_deg=error_deg((d_mean + d_split) / (1 + major**2)[:, None]),
        alpha_deg=split.angle_deg / 2,
        alpha_err_deg=error_deg(d_alpha),
        beta_deg=mean.angle_deg / 2,
        beta_err_deg=error_deg(d_beta),
        azimuth_deg=((split.angle_deg - mean.angle_deg) / 2 + x_azimuth_deg) % 180,
        azimuth_err_deg=error_deg(d_alpha - d_beta),
    )


def induction_arrows(
    tipper: Complexes, covariance: Complexes, x_azimuth_deg: float = 0.0
) -> Arrows:
    """-Re T and -Im T, for `tipper` (n, 2) and `covariance` (n, 2, 2).

    This is Parkinson's sense: real arrows point towards conductors. Azimuths run clockwise from
    north, from 0 to 360, and are NaN for an arrow of no length. Errors are one standard
    deviation to first order, and at most 180 degrees.
    """
    spread = covariance.real / 2

    def arrow(part: Floats) -> Arrow:
        polar = _polar(-part)
        return Arrow(
            length=polar.length,
            length_err=_deviation(polar.d_length, spread),
            azimuth_deg=(polar.angle_deg + x_azimuth_deg) % 360,
            azimuth_err_deg=np.minimum(np.degrees(_deviation(polar.d_angle, spread)), 180.0),
        )

    return Arrows(arrow(tipper.real), arrow(tipper.imag))


def rotation_matrix(angle_deg: float) -> Floats:
    """R (2, 2), which gives a vector's components on axes turned clockwise by the angle.

    Quarter turns hold exact zeros, so that they do not mix a missing row into a good one.
    """
    cos, sin = math.cos(math.radians(angle_deg)), math.sin(math.radians(angle_deg))
    if abs(math.remainder(angle_deg, 90)) < 1e-10:
        cos, sin = round(cos), round(sin)
    return np.array([[cos, sin], [-sin, cos]], float)


def rotate_impedance(z: Complexes, angle_deg: float) -> Complexes:
    """R Z R^T for `z` (..., 2, 2), or for any other tensor between horizontal fields."""
    turn = rotation_matrix(angle_deg)
    return _mix(np.kron(turn, turn), z.reshape(*z.shape[:-2], 4)).reshape(z.shape)


def rotate_tipper(tipper: Complexes, angle_deg: float) -> Complexes:
    """T R^T for `tipper` (..., 2)."""
    return _mix(rotation_matrix(angle_deg), tipper)


def rotate_covariance(covariance: Complexes, angle_deg: float) -> Complexes:
    """K C K^T for the covariance of a tipper (..., 2, 2), of Z (..., 4, 4) or of both (..., 6, 6).

    K is the Kronecker product of the turn of the outputs, which leaves Hz alone, with R.
    """
    turn = rotation_matrix(angle_deg)
    outputs = np.eye(covariance.shape[-1] // 2)
    if len(outputs) > 1:
        outputs[:2, :2] = turn
    both = np.kron(outputs, turn)
    return _mix(both, _mix(both, covariance).mT).mT


def _mix(weights: Floats, vectors: Complexes) -> Complexes:
    """weights @ vector along the last axis; a NaN spoils only the sums that give it weight."""
    missing = ~np.isfinite(vectors)
    mixed = np.where(missing, 0, vectors) @ weights.T
    return np.where(missing @ (weights != 0).T, complex(np.nan, np.nan), mixed)


class _Polar(NamedTuple):
    length: Floats  # (n,)
    angle_deg: Floats
    d_length: Floats  # (n, 2) gradient
    d_angle: Floats  # (n, 2) gradient, in radians


def _polar(vectors: Floats, shortest: Floats | float = 0.0) -> _Polar:
    length = np.hypot(vectors[:, 0], vectors[:, 1])
    angle = np.arctan2(vectors[:, 1], vectors[:, 0])
    directed = length > shortest
    along = np.stack([np.cos(angle), np.sin(angle)], axis=1)
    across = along[:, ::-1] * [-1, 1] / np.where(directed, length, np.nan)[:, None]
    return _Polar(length, np.where(directed, np.degrees(angle), np.nan), along, across)


def _deviation(gradient: Floats, covariance: Floats) -> Floats:
    variance = np.einsum("ni,nij,nj->n", gradient, covariance, gradient)
    return np.asarray(np.sqrt(np.maximum(variance, 0)))


def _inverse(matrices: Floats) -> Floats:
    """Of (n, 2, 2), NaN where singular; numpy.linalg.inv would refuse the whole stack."""
    a, b, c, d = matrices.reshape(-1, 4).T
    determinant = a * d - b * c
    regular = np.abs(determinant) > 1e-14 * (np.abs(a * d) + np.abs(b * c))
    adjugate = np.stack([d, -b, -c, a], axis=1).reshape(-1, 2, 2)
    return np.asarray(adjugate / np.where(regular, determinant, np.nan)[:, None, None])
