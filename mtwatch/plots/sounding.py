"""Apparent resistivity, phase and tipper against period, a column for each site."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, NullFormatter

from mtwatch.kernels import tensors
from mtwatch.model.arrays import Complexes, Floats
from mtwatch.model.errors import MtwatchError
from mtwatch.model.sounding import Sounding
from mtwatch.plots.figure import save

SITES_PER_ROW = 4
_GREY = "0.65"


class _Series(NamedTuple):
    label: str
    output: str  # the row whose grade the points take
    colour: str
    marker: str


_XY = _Series("xy", "ex", "#0072b2", "o")
_YX = _Series("yx", "ey", "#d55e00", "s")
_TIPPER = (
    _Series("Re Tx", "hz", "#007a5a", "o"),
    _Series("Im Tx", "hz", "#56b4e9", "^"),
    _Series("Re Ty", "hz", "#8e3b8e", "s"),
    _Series("Im Ty", "hz", "#e69f00", "v"),
)


def plot_soundings(
    soundings: Sequence[Sounding],
    path: Path,
    truth: Mapping[str, tuple[Floats, Complexes]] | None = None,
) -> None:
    """Save the curves. `truth` gives the periods in s and Z (n, 2, 2) of a known earth by site."""
    save(draw_soundings(soundings, truth or {}), path)


def draw_soundings(
    soundings: Sequence[Sounding], truth: Mapping[str, tuple[Floats, Complexes]]
) -> Figure:
    if not soundings:
        raise MtwatchError("there is no sounding to plot yet; `mtwatch status` shows what arrived")
    columns = min(len(soundings), SITES_PER_ROW)
    rows = math.ceil(len(soundings) / columns)
    figure = Figure(figsize=(max(3.8 * columns, 5.6), 6.8 * rows + 0.6), layout="constrained")
    grid = figure.add_gridspec(3 * rows, columns, height_ratios=[3, 2, 2] * rows)
    known = [truth.get(sounding.site) for sounding in soundings]
    limits_s = _period_limits(soundings, truth)
    for n, sounding in enumerate(soundings):
        row, column = divmod(n, columns)
        panels = [figure.add_subplot(grid[3 * row + k, column]) for k in range(3)]
        _frame(panels, sounding, limits_s, labelled=column == 0)
        _draw_impedance(panels[0], panels[1], sounding, known[n])
        _draw_tipper(panels[2], sounding)
    _legend(figure, any(known), columns=9 if columns > 2 else 5)
    return figure


def _period_limits(
    soundings: Sequence[Sounding], truth: Mapping[str, tuple[Floats, Complexes]]
) -> tuple[float, float]:
    """One range for all sites: that of the estimates, failing those that of the known earth."""
    periods_s = [row.period_s for each in soundings for row in each.responses if row.available]
    periods_s = periods_s or [period for known, _ in truth.values() for period in known]
    return min(periods_s, default=1.0) / 1.5, max(periods_s, default=1000.0) * 1.5


def _frame(
    panels: Sequence[Axes], sounding: Sounding, limits_s: tuple[float, float], labelled: bool
) -> None:
    labels = ("Apparent resistivity (Ω m)", "Phase (°), yx + 180", "Tipper")
    for axes, label in zip(panels, labels, strict=True):
        axes.set(xscale="log", xlim=limits_s, ylabel=label if labelled else "")
        axes.grid(color="0.92")
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.tick_params(labelsize=9, labelbottom=axes is panels[-1])
    panels[-1].set_xlabel("Period (s)")
    frame = f", x at {sounding.azimuth_deg:g}°" if sounding.azimuth_deg else ""
    span = f"{sounding.start:%Y-%m-%d %H:%M} to {sounding.end:%Y-%m-%d %H:%M} UTC"
    panels[0].set_title(f"{sounding.site}{frame}\n{span}", fontsize=9, parse_math=False)


def _curves(
    period_s: Floats, z: Complexes, z_err: Floats, z_phase_err: Floats
) -> tuple[tensors.Resistivity, tensors.Phase]:
    """(n, 2) of xy and yx; the sign of Zyx is turned, which adds 180 degrees to its phase."""
    place = np.s_[:, [0, 1], [1, 0]]
    values = z[place] * [1, -1]
    rho = tensors.apparent_resistivity(values, z_err[place], period_s)
    return rho, tensors.phase(values, z_phase_err[place])


def _draw_impedance(
    rho_axes: Axes, phase_axes: Axes, sounding: Sounding, known: tuple[Floats, Complexes] | None
) -> None:
    rho, phase = _curves(sounding.period_s, sounding.z, sounding.z_err, sounding.z_phase_err)
    shown_ohm_m = _trusted(sounding, ("ex", "ey"), rho.ohm_m)
    shown_deg = _trusted(sounding, ("ex", "ey"), phase.deg)
    if known is not None:
        true_rho, true_phase = _curves(*known, *np.zeros((2, *known[1].shape)))
        for n, series in enumerate((_XY, _YX)):
            rho_axes.plot(known[0], true_rho.ohm_m[:, n], color=series.colour, linewidth=0.8)
            phase_axes.plot(known[0], true_phase.deg[:, n], color=series.colour, linewidth=0.8)
        shortest_s, longest_s = rho_axes.get_xlim()
        in_view = (known[0] >= shortest_s) & (known[0] <= longest_s)
        shown_ohm_m = np.append(shown_ohm_m, true_rho.ohm_m[in_view])
        shown_deg = np.append(shown_deg, true_phase.deg[in_view])

    # Limits come from the values, so that one huge error bar does not flatten the curves.
    decades = np.log10(shown_ohm_m[shown_ohm_m > 0])
    low, high = (float(decades.min()), float(decades.max())) if decades.size else (1.0, 3.0)
    margin = max(0.25, 1 - (high - low) / 2)
    rho_axes.set_ylim(10 ** (low - margin), 10 ** (high + margin))
    rho_axes.set_yscale("log")
    phase_axes.set_ylim(min([5.0, *shown_deg.tolist()]) - 5, max([85.0, *shown_deg.tolist()]) + 5)
    phase_axes.yaxis.set_major_locator(MaxNLocator(6, steps=[1.5, 3, 4.5, 9]))
    for n, series in enumerate((_XY, _YX)):
        _draw_points(rho_axes, sounding, series, rho.ohm_m[:, n], rho.err_ohm_m[:, n])
        _draw_points(phase_axes, sounding, series, phase.deg[:, n], phase.err_deg[:, n])
    if np.isnan(rho.ohm_m).all():
        _say(rho_axes, "no impedance")


def _draw_tipper(axes: Axes, sounding: Sounding) -> None:
    tipper, errors = sounding.tipper, np.repeat(sounding.tipper_err, 2, axis=1)
    parts = np.stack([tipper.real, tipper.imag], axis=2).reshape(-1, 4)
    reach = 1.25 * np.max(np.abs(_trusted(sounding, ("hz",) * 4, parts)), initial=0.1)
    axes.set_ylim(-reach, reach)
    for n, series in enumerate(_TIPPER):
        _draw_points(axes, sounding, series, parts[:, n], errors[:, n])
    if np.isnan(parts).all():
        _say(axes, "no tipper")


def _trusted(sounding: Sounding, outputs: Sequence[str], values: Floats) -> Floats:
    """The finite `values` (n, outputs) that are not untrustworthy; all, if there are no others."""
    grades = [[sounding.response(p, name).grade for name in outputs] for p in sounding.period_s]
    finite = np.isfinite(values)
    trusted = finite & (np.array(grades, str).reshape(values.shape) != "untrustworthy")
    return values[trusted if trusted.any() else finite]


def _draw_points(
    axes: Axes, sounding: Sounding, series: _Series, values: Floats, errors: Floats
) -> None:
    grades = np.array([sounding.response(p, series.output).grade for p in sounding.period_s], str)
    styles = (
        (("untrustworthy",), _GREY, "white"),
        (("poor",), series.colour, "white"),
        (("good", "fair"), series.colour, series.colour),
    )
    for wanted, edge, face in styles:
        chosen = np.isin(grades, wanted) & np.isfinite(values)
        if chosen.any():
            axes.errorbar(
                sounding.period_s[chosen],
                values[chosen],
                errors[chosen],
                fmt=series.marker,
                color=edge,
                markerfacecolor=face,
                markersize=4,
                elinewidth=0.8,
            )


def _say(axes: Axes, text: str) -> None:
    axes.text(0.5, 0.85, text, color="0.4", ha="center", va="center", transform=axes.transAxes)


def _legend(figure: Figure, with_truth: bool, columns: int) -> None:
    marks = [(each.label, each.marker, each.colour, each.colour) for each in (_XY, _YX, *_TIPPER)]
    marks += [("poor", "o", "black", "white"), ("untrustworthy", "o", _GREY, "white")]
    handles = [
        Line2D([], [], label=label, marker=marker, color=edge, markerfacecolor=face, linestyle="")
        for label, marker, edge, face in marks
    ]
    if with_truth:
        handles.append(Line2D([], [], label="known earth", color="black", linewidth=0.8))
    figure.legend(
        handles=handles, loc="outside lower center", ncols=columns, frameon=False, fontsize=8
    )
