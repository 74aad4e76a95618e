"""The response of a layered earth with its analytic Jacobian, and the smooth 1-D back end."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mtwatch.kernels.inversion.culling import Data
from mtwatch.kernels.inversion.smooth import LOG_RESISTIVITY_LIMITS, invert_smooth, roughness
from mtwatch.model.arrays import Bools, Complexes, Floats

MU0 = 4e-7 * np.pi
LAYERS_PER_DECADE = 10
# The data see below a depth if doubling all resistivities there adds this much to chi-squared.
SEEN_CHI_SQUARED = 4.0


@dataclass(frozen=True)
class Layers:
    depth_m: Floats  # of the tops; the first is 0 and the last layer has no bottom
    resistivity_ohm_m: Floats
    investigation_depth_m: float | None = None


def layered_impedance(
    period_s: Floats, depth_m: Floats, resistivity_ohm_m: Floats
) -> tuple[Complexes, Complexes]:
    """Zxy (n,) in ohms under exp(+iwt), and d ln Z / d ln resistivity (n, layers).

    Upwards from the half-space, Z = z (1 + r) / (1 - r) with r = exp(-2kh) (Z' - z) / (Z' + z),
    where z and k are the layer's own impedance and wavenumber, and Z' is the impedance below it.
    """
    own = np.sqrt(2j * np.pi * MU0 * resistivity_ohm_m[:, None] / period_s)
    path = own[:-1] * (np.diff(depth_m) / resistivity_ohm_m[:-1])[:, None]  # kh
    decay = np.exp(-2 * path)
    z = own.copy()
    for j in range(len(path) - 1, -1, -1):
        echo = decay[j] * (z[j + 1] - own[j]) / (z[j + 1] + own[j])
        z[j] = own[j] * (1 + echo) / (1 - echo)

    total = z[1:] + own[:-1]
    echo = decay * (z[1:] - own[:-1]) / total
    passed = 4 * decay * z[1:] * own[:-1] / (total**2 * (1 - echo**2))  # d ln Z / d ln Z'
    slope = np.full_like(z, 0.5)
    slope[:-1] += 2 * echo * path / (1 - echo**2) - passed / 2
    slope[1:] *= np.cumprod(passed, axis=0)
    return z[0], slope.T


def typical_resistivity(data: Data) -> tuple[Floats, Floats]:
    """Periods, and log10 apparent resistivity at them as a running median, free of outliers."""
    rho = data[~data.is_phase]
    period_s, place = np.unique(rho.period_s, return_inverse=True)
    firsts = np.clip(np.arange(len(period_s)) - 2, 0, max(len(period_s) - 5, 0))
    typical = [np.median(rho.value[(place >= first) & (place < first + 5)]) for first in firsts]
    return period_s, np.clip(typical, *LOG_RESISTIVITY_LIMITS)


def skin_depths_m(data: Data) -> Floats:
    period_s, log_rho = typical_resistivity(data)
    return np.asarray(np.sqrt(10**log_rho * period_s / (np.pi * MU0)))


def invert_layers(data: Data, used: Bools) -> tuple[Layers, Floats]:
    """A back end. Layer tops lie on one fixed scale, so models from different times line up."""
    skin_m = skin_depths_m(data)
    first, last = LAYERS_PER_DECADE * np.log10([skin_m.min() / 8, skin_m.max() * 3])
    depth_m = np.append(0, 10 ** (np.arange(int(first), int(last) + 2) / LAYERS_PER_DECADE))
    period_s, place = np.unique(data.period_s, return_inverse=True)
    is_phase = data.is_phase

    def forward(model: Floats) -> tuple[Floats, Callable[[], Floats]]:
        z, slope = layered_impedance(period_s, depth_m, 10**model)
        log_rho = np.log10(np.abs(z) ** 2 * period_s / (2 * np.pi * MU0))
        predicted = np.where(is_phase, np.degrees(np.angle(z))[place], log_rho[place])
        of_phase, of_rho = np.degrees(slope.imag) * np.log(10), 2 * slope.real
        return predicted, lambda: np.where(is_phase[:, None], of_phase[place], of_rho[place])

    start = np.full(len(depth_m), np.median(typical_resistivity(data)[1]))
    model, predicted = invert_smooth(forward, data, used, roughness(len(start)), start)
    slope = (forward(model)[1]() / data.error[:, None])[used]
    return Layers(depth_m, 10**model, investigation_depth_m(depth_m, slope)), predicted


def investigation_depth_m(depth_m: Floats, slope: Floats) -> float:
    """The deepest top below which the data still see; `slope` is (n, layers), errors a decade."""
    below = np.cumsum(slope[:, ::-1], axis=1)[:, ::-1] * np.log10(2)
    return float(np.max(depth_m[np.sum(below**2, axis=0) >= SEEN_CHI_SQUARED], initial=0.0))
