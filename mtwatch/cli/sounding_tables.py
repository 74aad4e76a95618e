"""Soundings as tables and as JSON."""

from collections.abc import Iterator, Sequence

import numpy as np

from mtwatch.cli.output import print_json, print_table, results
from mtwatch.db.estimates import best_sounding
from mtwatch.db.status import known_sites
from mtwatch.db.store import Store
from mtwatch.formats.transfer_functions.json_document import to_json
from mtwatch.kernels import tensors
from mtwatch.model.corrections import describe
from mtwatch.model.sounding import INTERSITE_OUTPUTS, Sounding
from mtwatch.model.timebase import iso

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
        for remark in (*_remarks(sounding), *describe(sounding.corrections)):
            results.print(f"  {remark}", soft_wrap=True)
    if any(found.values()):
        results.print("\nResistivity in ohm m and phase in degrees, with standard errors.")


def rows(sounding: Sounding) -> Iterator[Sequence[object]]:
    """One for each period that has a value."""
    rho = tensors.apparent_resistivity(sounding.z, sounding.z_err, sounding.period_s)
    phase = tensors.phase(sounding.z, sounding.z_phase_err)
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
