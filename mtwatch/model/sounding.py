"""Estimated transfer functions with their basis.

Axes are x north, y east, z down; time goes as exp(+iwt); Z is in (mV/km)/nT.
"""

from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from typing import Any, Literal

import numpy as np

from mtwatch.model.arrays import Complexes, Floats
from mtwatch.model.masks import Note

# Outputs of the local horizontal magnetic field: the two rows of Z, then the tipper.
LOCAL_OUTPUTS = ("ex", "ey", "hz")
# Outputs of a remote's horizontal magnetic field: the rows of the inter-station tensor.
INTERSITE_OUTPUTS = ("hx", "hy")

Grade = Literal["good", "fair", "poor", "untrustworthy", "unavailable"]
GRADES: tuple[Grade, ...] = ("good", "fair", "poor", "untrustworthy", "unavailable")


def _missing(*shape: int) -> Complexes:
    return np.full(shape, complex(np.nan, np.nan))


# Defaults that all responses share.
_NO_VALUE, _NO_COVARIANCE, _NO_CORRELATION = _missing(2), _missing(2, 2), np.zeros(3, complex)
_WHOLE = np.ones(2)
for _shared in (_NO_VALUE, _NO_COVARIANCE, _NO_CORRELATION, _WHOLE):
    _shared.flags.writeable = False


@dataclass(frozen=True)
class Counts:
    """Events on offer, and how many each stage rejected, in the order of the stages."""

    events: int = 0
    coherence: int = 0
    spell: int = 0
    polarisation: int = 0
    distance: int = 0
    stack: int = 0

    @property
    def used(self) -> int:
        rejected = self.coherence + self.spell + self.polarisation + self.distance + self.stack
        return self.events - rejected


@dataclass(frozen=True)
class Noise:
    """What separation found of the correlated noise in one output channel."""

    value: Complexes  # (2,) the noise's own transfer function
    signal_coherence: float  # share of the output's power that the natural field explains
    noise_coherence: float  # share that the local magnetic noise explains
    near_field: bool = False


@dataclass(frozen=True)
class Response:
    """One row of a transfer function: output = value[0] * hx + value[1] * hy at one period."""

    period_s: float
    output: str
    grade: Grade
    reason: str  # why this method, why it cannot be trusted, or why there is no value
    value: Complexes = field(default_factory=lambda: _NO_VALUE)
    covariance: Complexes = field(default_factory=lambda: _NO_COVARIANCE)  # E[d d^H] of the error
    # Of this row's error with the errors of the rows in LOCAL_OUTPUTS; zero where unknown.
    correlation: Complexes = field(default_factory=lambda: _NO_CORRELATION)
    method: str | None = None
    remotes: tuple[str, ...] = ()
    counts: Counts = Counts()
    coherence: float | None = None  # squared, of the output with its prediction
    residual_power: float | None = None  # of one Fourier coefficient; comparable at one period
    replaced_share: float | None = None
    start: datetime | None = None  # of the data behind this row
    end: datetime | None = None
    needs_s: float | None = None  # further recording until there can be a value
    noise: Noise | None = None
    # (2,) the share of each element's error that can turn its phase. The rest can only scale it.
    phase_share: Floats = field(default_factory=lambda: _WHOLE)

    @property
    def available(self) -> bool:
        return self.grade != "unavailable"

    @property
    def error(self) -> Floats:
        """Standard errors of the two complex elements: the root of E|estimate - truth|^2."""
        return np.asarray(np.sqrt(self.covariance.diagonal().real))


@dataclass(frozen=True)
class Sounding:
    """All responses of one site from one span. Arrays run over `period_s`, NaN where missing."""

    site: str
    start: datetime
    end: datetime
    responses: tuple[Response, ...]
    interval_s: int | None = None  # None for a best estimate
    settings: dict[str, Any] = field(default_factory=dict)
    latitude: float | None = None
    longitude: float | None = None
    elevation_m: float | None = None
    azimuth_deg: float = 0.0  # of the x axis, clockwise from north
    # What was taken out of the record, by kind: lines, pulse trains and the remotes' clock errors.
    corrections: dict[str, list[dict[str, Any]]] = field(default_factory=dict)
    # These two are not stored with it, but added when it is shown.
    notes: tuple[Note, ...] = ()
    out_of_date: str | None = None  # why the present config would give another

    @cached_property
    def period_s(self) -> Floats:
        return np.array(sorted({response.period_s for response in self.responses}))

    @cached_property
    def _by_place(self) -> dict[tuple[float, str], Response]:
        return {(response.period_s, response.output): response for response in self.responses}

    def response(self, period_s: float, output: str) -> Response:
        found = self._by_place.get((period_s, output))
        return found or Response(period_s, output, "unavailable", "not recorded")

    def values(self, *outputs: str) -> Complexes:
        """(periods, outputs, 2)"""
        rows = [[self.response(p, output).value for output in outputs] for p in self.period_s]
        return np.array(rows, complex).reshape(-1, len(outputs), 2)

    def errors(self, *outputs: str) -> Floats:
        """(periods, outputs, 2)"""
        rows = [[self.response(p, output).error for output in outputs] for p in self.period_s]
        return np.array(rows, float).reshape(-1, len(outputs), 2)

    def grade(self, period_s: float) -> Grade:
        """The worse grade of the rows of Z, or the tipper's at a site without electric channels."""
        rows = [self._by_place.get((period_s, output)) for output in ("ex", "ey")]
        present = [row for row in rows if row] or [self.response(period_s, "hz")]
        return max((row.grade for row in present), key=GRADES.index)

    @property
    def z(self) -> Complexes:
        return self.values("ex", "ey")

    @property
    def z_err(self) -> Floats:
        return self.errors("ex", "ey")

    @property
    def z_phase_err(self) -> Floats:
        """The part of `z_err` that can turn the phase."""
        return self.z_err * self._phase_shares("ex", "ey")

    def _phase_shares(self, *outputs: str) -> Floats:
        rows = [[self.response(p, name).phase_share for name in outputs] for p in self.period_s]
        return np.array(rows, float).reshape(-1, len(outputs), 2)

    @property
    def tipper(self) -> Complexes:
        return self.values("hz")[:, 0]

    @property
    def tipper_err(self) -> Floats:
        return self.errors("hz")[:, 0]

    def covariance(self, of_phase: bool = False) -> Complexes:
        """(periods, 6, 6) of the errors of Zxx, Zxy, Zyx, Zyy, Tx, Ty; NaN for a missing row.

        The block of rows i and k is correlation[i, k] * sqrt(C_i) sqrt(C_k), which is EMTF's
        product of residual and inverse signal covariance when the rows share their weights. With
        `of_phase`, the errors that can only scale an element are left out.
        """
        full = _missing(len(self.period_s), 3, 2, 3, 2)
        for n, period_s in enumerate(self.period_s):
            rows = [self.response(period_s, output) for output in LOCAL_OUTPUTS]
            roots = {i: _matrix_root(row.covariance) for i, row in enumerate(rows) if row.available}
            for i, left in roots.items():
                for k, right in roots.items():
                    full[n, i, :, k] = (1 if i == k else rows[i].correlation[k]) * left @ right
        shares = self._phase_shares(*LOCAL_OUTPUTS).reshape(-1, 6) ** of_phase
        return np.asarray(full.reshape(-1, 6, 6) * shares[:, :, None] * shares[:, None])


def _matrix_root(hermitian: Complexes) -> Complexes:
    eigenvalues, vectors = np.linalg.eigh(hermitian)
    return np.asarray((vectors * np.sqrt(np.maximum(eigenvalues, 0))) @ vectors.conj().T)
