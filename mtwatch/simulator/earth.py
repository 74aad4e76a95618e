"""Earths whose response is known in closed form.

x is north, y east and z down; time goes as exp(+iwt); Z is in (mV/km)/nT.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from mtwatch.model.arrays import Complexes, Floats

MU0 = 4e-7 * np.pi


@dataclass(frozen=True)
class Earth:
    """Layers, top first, with one resistivity along the strike and another across it.

    A conductor that runs along the strike nearby bends the magnetic field at periods shorter than
    `anomaly_period_s`: it adds the share `anomaly` to the field across the strike, and makes a
    vertical field.
    """

    along_ohm_m: tuple[float, ...]
    across_ohm_m: tuple[float, ...]
    thicknesses_m: tuple[float, ...] = ()
    strike_deg: float = 0.0  # clockwise from north
    anomaly: float = 0.15
    anomaly_period_s: float = 200.0

    def __post_init__(self) -> None:
        if not len(self.along_ohm_m) == len(self.across_ohm_m) == len(self.thicknesses_m) + 1:
            raise ValueError("every layer needs a resistivity, and all but the last a thickness")
        if min(*self.along_ohm_m, *self.across_ohm_m, *self.thicknesses_m) <= 0:
            raise ValueError("resistivities and thicknesses must be positive")

    @classmethod
    def half_space(cls, resistivity_ohm_m: float) -> "Earth":
        return cls.layered([resistivity_ohm_m], [])

    @classmethod
    def layered(cls, resistivities: Sequence[float], thicknesses_m: Sequence[float]) -> "Earth":
        return cls.anisotropic(resistivities, resistivities, thicknesses_m, strike_deg=0.0)

    @classmethod
    def anisotropic(
        cls,
        along_ohm_m: Sequence[float],
        across_ohm_m: Sequence[float],
        thicknesses_m: Sequence[float] = (),
        strike_deg: float = 0.0,
    ) -> "Earth":
        return cls(tuple(along_ohm_m), tuple(across_ohm_m), tuple(thicknesses_m), strike_deg)

    @classmethod
    def random(cls, rng: np.random.Generator) -> "Earth":
        """A crust of four layers, anisotropic and oblique enough that no element of Z is zero."""
        mean = 2.0 + np.clip(np.cumsum(rng.normal(0, 0.45, 4)), -1.2, 1.2)
        split = rng.choice([-1, 1]) * rng.uniform(0.08, 0.25, 4)
        thicknesses_m = np.array([2e3, 9e3, 30e3]) * rng.uniform(0.6, 1.6, 3)
        earth = cls.anisotropic(
            (10 ** (mean + split)).tolist(),
            (10 ** (mean - split)).tolist(),
            thicknesses_m.tolist(),
            strike_deg=float(rng.choice([-1, 1]) * rng.uniform(20, 70)),
        )
        return replace(
            earth, anomaly=rng.uniform(0.08, 0.25), anomaly_period_s=10 ** rng.uniform(1.8, 2.8)
        )

    def impedance(self, period_s: ArrayLike) -> Complexes:
        """(n, 2, 2), from the local horizontal magnetic field to the electric field."""
        along, across = self._axes()
        parallel = self._stack_impedance(period_s, self.along_ohm_m)[:, None, None]
        transverse = self._stack_impedance(period_s, self.across_ohm_m)[:, None, None]
        return parallel * np.outer(along, across) - transverse * np.outer(across, along)

    def tipper(self, period_s: ArrayLike) -> Complexes:
        """(n, 2), from the local horizontal magnetic field to the vertical one."""
        share = self.anomaly * (0.8 + self._induction(period_s))
        return np.asarray(share[:, None] * self._axes()[1])

    def magnetic(self, period_s: ArrayLike) -> Complexes:
        """(n, 2, 2), from the regional horizontal magnetic field to the local one."""
        across = self._axes()[1]
        share = self.anomaly * self._induction(period_s)[:, None, None]
        return np.asarray(np.eye(2) + share * np.outer(across, across))

    def _axes(self) -> tuple[Floats, Floats]:
        north, east = np.cos(np.radians(self.strike_deg)), np.sin(np.radians(self.strike_deg))
        return np.array([north, east]), np.array([-east, north])

    def _induction(self, period_s: ArrayLike) -> Complexes:
        """From 1 at short periods to 0 at long ones, as a broad spread of time constants gives."""
        return np.asarray(1 / (1 + np.sqrt(_periods(period_s) / self.anomaly_period_s / 1j)))

    def _stack_impedance(self, period_s: ArrayLike, resistivities: Sequence[float]) -> Complexes:
        """By the reflection at the foot of each layer, from the deepest up."""
        omega = 2 * np.pi / _periods(period_s)
        root = np.sqrt(omega * MU0) * np.exp(0.25j * np.pi)
        ohm = root * np.sqrt(resistivities[-1])
        for layer in reversed(range(len(self.thicknesses_m))):
            intrinsic = root * np.sqrt(resistivities[layer])
            decay = np.exp(-2 * self.thicknesses_m[layer] * intrinsic / resistivities[layer])
            echo = decay * (ohm - intrinsic) / (ohm + intrinsic)
            ohm = intrinsic * (1 + echo) / (1 - echo)
        return np.asarray(ohm / (1e3 * MU0))


def _periods(period_s: ArrayLike) -> Floats:
    return np.atleast_1d(np.asarray(period_s, float))
