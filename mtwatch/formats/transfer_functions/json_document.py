"""A sounding as JSON, the same on the command line and in the web API."""

import dataclasses
from typing import Any

import numpy as np

from mtwatch.formats.transfer_functions.provenance import masks
from mtwatch.kernels import tensors
from mtwatch.model.arrays import Complexes
from mtwatch.model.sounding import INTERSITE_OUTPUTS, Response, Sounding


def to_json(sounding: Sounding | None) -> dict[str, Any]:
    """Periods with no value at all are only in `responses`, with the reason."""
    if sounding is None:
        return {key: [] for key in ("period", "z", "z_err", "tipper", "tipper_err", "responses")}
    estimated = {row.period_s for row in sounding.responses if row.available}
    shown = dataclasses.replace(
        sounding, responses=tuple(row for row in sounding.responses if row.period_s in estimated)
    )
    covariance, azimuth_deg = shown.covariance(), shown.azimuth_deg
    rho = tensors.apparent_resistivity(shown.z, shown.z_err, shown.period_s)
    phase = tensors.phase(shown.z, shown.z_phase_err)
    tensor = tensors.phase_tensor(shown.z, shown.covariance(of_phase=True)[:, :4, :4], azimuth_deg)
    arrows = tensors.induction_arrows(shown.tipper, covariance[:, 4:, 4:], azimuth_deg)
    return {
        "start": shown.start,
        "end": shown.end,
        "x_azimuth_deg": azimuth_deg,
        "period": shown.period_s.tolist(),
        "grade": [shown.grade(period_s) for period_s in shown.period_s],
        "z": _pairs(shown.z),
        "z_err": shown.z_err.tolist(),
        "tipper": _pairs(shown.tipper),
        "tipper_err": shown.tipper_err.tolist(),
        "intersite": _pairs(shown.values(*INTERSITE_OUTPUTS)),
        "intersite_err": shown.errors(*INTERSITE_OUTPUTS).tolist(),
        "rho": rho.ohm_m.tolist(),
        "rho_err": rho.err_ohm_m.tolist(),
        "phase": phase.deg.tolist(),
        "phase_err": phase.err_deg.tolist(),
        "phase_tensor": _lists(tensor),
        "induction_arrows": {"real": _lists(arrows.real), "imaginary": _lists(arrows.imaginary)},
        "responses": [_basis(row) for row in sounding.responses],
        "settings": shown.settings,
        "masks": [mask.document() for mask in masks(shown)],
        "notes": [note.document() for note in shown.notes],
        "out_of_date": shown.out_of_date,
        "corrections": shown.corrections,
    }


def _pairs(values: Complexes) -> Any:
    if values.ndim:
        return [_pairs(value) for value in values]
    return [float(values.real), float(values.imag)] if np.isfinite(values) else None


def _lists(fields: Any) -> dict[str, Any]:
    return {name: array.tolist() for name, array in fields._asdict().items()}


def _basis(row: Response) -> dict[str, Any]:
    rejected = dataclasses.asdict(row.counts)
    names = ("output", "grade", "reason", "method", "remotes", "start", "end", "needs_s")
    return {
        "period": row.period_s,
        **{name: getattr(row, name) for name in (*names, "coherence", "replaced_share")},
        "events": rejected.pop("events"),
        "rejected": rejected,
        "noise": row.noise and dataclasses.asdict(row.noise) | {"value": _pairs(row.noise.value)},
    }
