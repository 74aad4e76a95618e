"""A site's impedance, whatever it came from, and the data that an inversion takes from it."""

from dataclasses import dataclass, replace

import numpy as np

from mtwatch.kernels import tensors
from mtwatch.kernels.inversion.culling import Data
from mtwatch.model.arrays import Complexes, Floats
from mtwatch.model.errors import InputError
from mtwatch.model.sounding import Sounding

LEAST_PERIODS = 5
MOST_PERIODS = 500
MOST_RELATIVE_ERROR = 1.0  # beyond it the phase could be anything
# Over a layered earth, apparent resistivity changes no faster than the period does.
STEEPEST_SLOPE = 1.4
SKEW_DEG, SPLIT_DEG = 3.0, 10.0
MISFITTING_SHARE = 0.25
_OFF_DIAGONAL = {"xy": (0, 1, 1), "yx": (1, 0, -1), "te": (0, 1, 1), "tm": (1, 0, -1)}


@dataclass(frozen=True)
class Impedance:
    """In (mV/km)/nT under exp(+iwt), with periods ascending and NaN where missing."""

    site: str
    period_s: Floats
    z: Complexes  # (n, 2, 2)
    z_err: Floats  # the root of E|error|^2; 0 where the source gives none
    azimuth_deg: Floats  # (n,) of the x axis
    latitude: float | None = None
    longitude: float | None = None
    warnings: tuple[str, ...] = ()
    z_phase_err: Floats | None = None  # the part of `z_err` that can turn the phase, if not all

    @classmethod
    def of(cls, sounding: Sounding) -> "Impedance":
        """Untrustworthy rows are left out: they are probably the response of the noise."""
        z, period_s = sounding.z, sounding.period_s
        grades = [[sounding.response(p, row).grade for row in ("ex", "ey")] for p in period_s]
        doubted = np.array(grades, str).reshape(-1, 2) == "untrustworthy"
        z[doubted] = np.nan
        count = int(doubted.any(axis=1).sum())
        warnings = (f"periods left out as untrustworthy: {count}",) if count else ()
        azimuth_deg = np.full(len(z), sounding.azimuth_deg)
        place = (sounding.latitude, sounding.longitude)
        return cls(
            sounding.site,
            period_s,
            z,
            sounding.z_err,
            azimuth_deg,
            *place,
            warnings,
            sounding.z_phase_err,
        )

    def warn(self, warning: str) -> "Impedance":
        return replace(self, warnings=(*self.warnings, warning))

    def turned_to(self, azimuth_deg: float) -> "Impedance":
        z, errors = self.z.copy(), np.array([self.z_err, self.of_phase.z_err])
        for n, angle_deg in enumerate(azimuth_deg - self.azimuth_deg):
            z[n] = tensors.rotate_impedance(self.z[n], angle_deg)
            shares = tensors.rotation_matrix(angle_deg) ** 2
            errors[:, n] = np.sqrt(shares @ np.nan_to_num(errors[:, n]) ** 2 @ shares.T)
        turned = np.full(len(z), azimuth_deg)
        return replace(self, z=z, z_err=errors[0], z_phase_err=errors[1], azimuth_deg=turned)

    @property
    def of_phase(self) -> "Impedance":
        """With only the errors that can turn a phase."""
        return self if self.z_phase_err is None else replace(self, z_err=self.z_phase_err)


def with_usual_signs(impedance: Impedance) -> Impedance:
    """A row that is in the opposite quadrant at most periods is from a reversed channel."""
    for response in ("xy", "yx"):
        row, column, sign = _OFF_DIAGONAL[response]
        values = sign * impedance.z[:, row, column] * np.exp(-0.25j * np.pi)
        values = values[np.isfinite(values)]
        if len(values) and np.mean(values.real < 0) > 0.75:
            z = impedance.z.copy()
            z[:, row] *= -1
            impedance = replace(impedance, z=z).warn(
                f"Z{response} is 180 degrees from its quadrant, as with a reversed channel; "
                "its row is inverted with the sign changed"
            )
    return impedance


def curve(impedance: Impedance, response: str) -> tuple[Complexes, Floats]:
    """One response (n,), at 45 degrees over a half-space, and its relative error."""
    z, z_err = impedance.z, impedance.z_err
    with np.errstate(invalid="ignore", divide="ignore"):
        if response != "det":
            row, column, sign = _OFF_DIAGONAL[response]
            return sign * z[:, row, column], z_err[:, row, column] / np.abs(z[:, row, column])
        determinant = z[:, 0, 0] * z[:, 1, 1] - z[:, 0, 1] * z[:, 1, 0]
        # The errors add in full, as their correlation is not known.
        error = np.sum(np.abs(z[:, ::-1, ::-1]) * z_err, axis=(1, 2)) / (2 * np.abs(determinant))
        return np.sqrt(-1j * determinant) * np.exp(0.25j * np.pi), error


def observations(impedance: Impedance, response: str, error_floor: float) -> Data:
    """Refuses, with the cause, a response that no inversion could use."""
    z, error = curve(impedance, response)
    known = np.isfinite(z)
    usable = known & (error < MOST_RELATIVE_ERROR)
    if usable.sum() < LEAST_PERIODS:
        raise InputError(_scarcity(impedance, response, int(known.sum()), int(usable.sum())))
    if usable.sum() > MOST_PERIODS:
        raise InputError(f"it has {usable.sum()} periods; thin them to {MOST_PERIODS} or fewer")
    period_s, z = impedance.period_s[usable], z[usable]
    # An error of any direction is half in phase, and half in amplitude with all that is left.
    phase_error = curve(impedance.of_phase, response)[1][usable] / np.sqrt(2)
    size_error = np.sqrt(error[usable] ** 2 - phase_error**2)
    size_error, phase_error = size_error.clip(error_floor), phase_error.clip(error_floor)
    log_rho = np.log10(0.2 * period_s) + 2 * np.log10(np.abs(z))
    _check_earthly(period_s, log_rho)
    return Data(
        site=np.full(2 * len(z), impedance.site),
        period_s=np.tile(period_s, 2),
        element=np.repeat([f"rho_{response}", f"phase_{response}"], len(z)),
        value=np.append(log_rho, np.degrees(np.angle(z))),
        error=np.append(2 * size_error / np.log(10), np.degrees(phase_error)),
    )


def _scarcity(impedance: Impedance, response: str, known: int, usable: int) -> str:
    needs = f"an inversion needs {LEAST_PERIODS}"
    if known >= LEAST_PERIODS:
        return f"only {usable} periods have an error smaller than the {response} response; {needs}"
    if not np.isfinite(impedance.z).any():
        return "; ".join(["it has no impedance to invert", *impedance.warnings])
    whole = [r for r in ("xy", "yx") if np.isfinite(curve(impedance, r)[0]).sum() >= LEAST_PERIODS]
    cure = [f"the {whole[0]} response has enough"] if whole else impedance.warnings
    return "; ".join([f"the {response} response has {known} periods, and {needs}", *cure])


def _check_earthly(period_s: Floats, log_rho: Floats) -> None:
    earlier, later = np.triu_indices(len(period_s), 1)
    decades = np.log10(period_s[later] / period_s[earlier])
    apart = decades > 0.2
    if not apart.any():
        raise InputError("its periods span less than a fifth of a decade, which gives no depth")
    slope = np.median((log_rho[later] - log_rho[earlier])[apart] / decades[apart])
    if abs(slope) > STEEPEST_SLOPE:
        raise InputError(
            f"apparent resistivity goes as period to the power {slope:.1f}, which no earth gives; "
            "check that the sensors' responses were removed"
        )
    if not -3 < np.median(log_rho) < 7:
        raise InputError(
            f"apparent resistivity is about 1e{np.median(log_rho):.0f} ohm m, which no earth "
            "gives; check the gains, and that Z is in (mV/km)/nT"
        )


def dimension_warning(impedance: Impedance, dimensions: int) -> str | None:
    """What the phase tensor has against an earth of 1 or 2 dimensions, beyond its own errors."""
    variance = impedance.of_phase.z_err.reshape(-1, 4) ** 2
    tensor = tensors.phase_tensor(impedance.z, (variance[:, :, None] * np.eye(4)).astype(complex))
    known = np.isfinite(tensor.beta_deg)
    skewed = np.abs(tensor.beta_deg) > np.maximum(SKEW_DEG, 3 * tensor.beta_err_deg)
    split_err_deg = np.hypot(tensor.phi_max_err_deg, tensor.phi_min_err_deg)
    split = tensor.phi_max_deg - tensor.phi_min_deg > np.maximum(SPLIT_DEG, 3 * split_err_deg)
    against = known & (skewed | (split & (dimensions == 1)))
    if against.sum() <= MISFITTING_SHARE * known.sum():
        return None
    periods_s = impedance.period_s[against]
    kind = "3-D" if 2 * skewed.sum() > against.sum() else "2-D"
    return (
        f"the phase tensor says that the earth is {kind}, not {dimensions}-D, at {against.sum()} "
        f"of {known.sum()} periods, from {periods_s[0]:.4g} to {periods_s[-1]:.4g} s"
    )
