"""Soundings as tables and as JSON."""

from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np

from mtwatch.cli.output import print_json, print_table, results
from mtwatch.formats.transfer_functions.json_document import to_json
from mtwatch.formats.transfer_functions.provenance import circumstances
from mtwatch.kernels import tensors
from mtwatch.model.corrections import describe
from mtwatch.model.sounding import GRADES, INTERSITE_OUTPUTS, LOCAL_OUTPUTS, Response, Sounding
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
MAGNETIC_HEADINGS = (">period s", ">Tx", ">Ty", ">Mxx", ">Mxy", ">Myx", ">Myy", "grade", "remote")
_LEAST_CYCLES = 16  # a record with fewer is too short for a period, whatever else is wrong there


def print_soundings(found: dict[str, Sounding | None], as_json: bool) -> None:
    if as_json:
        print_json({"sites": {site: to_json(sounding) for site, sounding in found.items()}})
        return
    for site, sounding in found.items():
        if sounding is None:
            results.print(f"{site}: no estimate yet\n")
            continue
        title = f"{site}  {iso(sounding.start)} to {iso(sounding.end)}"
        title += "  OUT OF DATE" * bool(sounding.out_of_date)
        if _is_magnetic(sounding):
            print_table(MAGNETIC_HEADINGS, _magnetic_rows(sounding), title)
        else:
            print_table(HEADINGS, rows(sounding), title)
        said = (f"{heading}: {text}" for heading, text in circumstances(sounding).items())
        for remark in (*said, *_remarks(sounding), *describe(sounding.corrections)):
            results.print(f"  {remark}", soft_wrap=True)
    kinds = {_is_magnetic(sounding) for sounding in found.values() if sounding}
    if False in kinds:
        results.print("\nResistivity in ohm m and phase in degrees, with standard errors.")
    if True in kinds:
        results.print(
            "\nT is the tipper. M gives the site's hx and hy from the remote's.", soft_wrap=True
        )


def _is_magnetic(sounding: Sounding) -> bool:
    """Whether it has responses, and none of a dipole."""
    outputs = {row.output for row in sounding.responses}
    return bool(outputs) and outputs.isdisjoint(("ex", "ey"))


def _magnetic_rows(sounding: Sounding) -> Iterator[Sequence[object]]:
    for period_s in sounding.period_s:
        every = [sounding.response(period_s, output) for output in ("hz", *INTERSITE_OUTPUTS)]
        if found := [row for row in every if row.available]:
            cells = [
                f"{value.real:.2f}{value.imag:+.2f}i ±{_figures(error, 1)}"
                if row.available
                else None
                for row in every
                for value, error in zip(row.value, row.error, strict=True)
            ]
            grade = max((row.grade for row in found), key=GRADES.index)
            yield _figures(period_s, 3), *cells, grade, " ".join(found[-1].remotes[:1]) or None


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
    """What the table cannot say: near-field noise, and why rows are missing or untrustworthy."""
    if not sounding.responses:
        yield "Nothing can be estimated: that needs hx and hy, and a dipole, hz or a remote."
    longest_s = (sounding.end - sounding.start).total_seconds() / _LEAST_CYCLES
    outputs: dict[tuple[float, float, str], list[str]] = {}
    for output in LOCAL_OUTPUTS:
        rows = [row for row in sounding.responses if row.output == output]
        rows = [row for row in rows if row.available or row.period_s <= longest_s]
        for remark_of in (_caveat, _near_field):
            for remark, alike in groupby(rows, remark_of):
                if remark:
                    periods_s = [row.period_s for row in alike]
                    outputs.setdefault((periods_s[0], periods_s[-1], remark), []).append(output)
    for (first_s, last_s, remark), names in sorted(outputs.items()):
        ends = dict.fromkeys(_figures(period_s, 3) for period_s in (first_s, last_s))
        yield f"{', '.join(names)} at {' to '.join(ends)} s: {remark}."
    if waiting := _next_period(sounding):
        yield f"The next period, {_figures(waiting.period_s, 3)} s, {waiting.reason}."


def _caveat(row: Response) -> str | None:
    if row.needs_s is not None or row.grade not in ("untrustworthy", "unavailable"):
        return None
    cause = row.reason.partition("; ")[0]  # the rest says why its method was chosen
    return f"{'not to be trusted' if row.available else 'no value'}, because {cause}"


def _near_field(row: Response) -> str | None:
    is_news = row.noise and row.noise.near_field and row.grade != "untrustworthy"
    return "the noise is that of a source close by" if is_news else None


def _next_period(sounding: Sounding) -> Response | None:
    """The first that lacks only time. Time is not promised where shorter periods got no value."""
    rows = [row for row in sounding.responses if row.output in LOCAL_OUTPUTS]
    last: dict[str, Response] = {}
    for row in rows:
        if row.needs_s is None:
            last[row.output] = row
        elif row.output not in last or last[row.output].available:
            return row
    return None
