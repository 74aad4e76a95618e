"""Soundings as tables and as JSON."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from mtwatch.arrays import Complexes
from mtwatch.cli.output import print_json, print_table, results
from mtwatch.db.estimates import best_sounding
from mtwatch.db.status import known_sites
from mtwatch.db.store import Store
from mtwatch.kernels import tensors
from mtwatch.sounding import INTERSITE_OUTPUTS, Response, Sounding
from mtwatch.timebase import iso

HEADINGS = (
    ">period s",
    ">rho xy",
    ">phase xy",
    ">rho yx",
    ">phase yx",
    ">tipper",
    "grade",
    "method",
)


def best_soundings(store: Store, sites: list[str] | None) -> dict[str, Sounding | None]:
    with store.reading() as transaction:
        return {site: best_sounding(transaction, site) for site in known_sites(transaction, sites)}


def print_soundings(found: dict[str, Sounding | None], as_json: bool) -> None:
    if as_json:
        print_json({"sites": {site: to_json(sounding) for site, sounding in found.items()}})
        return
    for site, sounding in found.items():
        if sounding is None:
            results.print(f"{site}: no estimate yet\n")
            continue
        print_table(
            HEADINGS, rows(sounding), f"{site}  {iso(sounding.start)} to {iso(sounding.end)}"
        )
        for remark in _remarks(sounding):
            results.print(f"  {remark}", soft_wrap=True)
    if any(found.values()):
        results.print("\nResistivity in ohm m and phase in degrees, with standard errors.")


def rows(sounding: Sounding) -> Iterator[Sequence[object]]:
    """One for each period that has a value."""
    rho = tensors.apparent_resistivity(sounding.z, sounding.z_err, sounding.period_s)
    phase = tensors.phase(sounding.z, sounding.z_err)
    tipper = np.linalg.norm(sounding.tipper, axis=1)
    for n, period_s in enumerate(sounding.period_s):
        found = [r for o in ("ex", "ey", "hz") if (r := sounding.response(period_s, o)).available]
        cells: list[str | None] = []
        for place in ((n, 0, 1), (n, 1, 0)):
            known = np.isfinite(rho.ohm_m[place])
            cells += [
                f"{_figures(rho.ohm_m[place], 4)} ±{_figures(rho.err_ohm_m[place], 2)}"
                if known
                else None,
                f"{phase.deg[place]:.1f} ±{phase.err_deg[place]:.1f}" if known else None,
            ]
        cells.append(f"{tipper[n]:.2f}" if np.isfinite(tipper[n]) else None)
        if found:
            method = " ".join([found[0].method or "", *found[0].remotes])
            yield (_figures(period_s, 3), *cells, sounding.grade(period_s), method)


def _figures(value: float, count: int) -> str:
    if not 1e-4 <= value < 1e7:
        return f"{value:.{count}g}"
    return np.format_float_positional(value, count, unique=False, fractional=False, trim="-")


def _remarks(sounding: Sounding) -> Iterator[str]:
    """What the table cannot say: doubts, near-field noise, and why periods are missing."""
    periods_s: dict[str, list[float]] = {}
    waiting: dict[float, str] = {}
    for row in sounding.responses:
        if row.output in INTERSITE_OUTPUTS:
            continue
        if row.needs_s is not None:
            waiting.setdefault(row.period_s, row.reason)
        elif row.grade in ("untrustworthy", "unavailable"):
            periods_s.setdefault(f"{row.output} is {row.grade}: {row.reason}", []).append(
                row.period_s
            )
        if row.noise and row.noise.near_field:
            periods_s.setdefault("the noise looks like a dipole close by", []).append(row.period_s)
    for remark, found in periods_s.items():
        ends = dict.fromkeys(_figures(period_s, 3) for period_s in (min(found), max(found)))
        yield f"{' to '.join(ends)} s: {remark}"
    for period_s, reason in sorted(waiting.items())[:3]:
        yield f"{_figures(period_s, 3)} s: {reason}"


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
    phase = tensors.phase(shown.z, shown.z_err)
    tensor = tensors.phase_tensor(shown.z, covariance[:, :4, :4], azimuth_deg)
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
