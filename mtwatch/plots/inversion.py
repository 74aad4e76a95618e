"""Resistivity models, their fit, and the q-q plots of their residuals."""

import math
from collections.abc import Mapping, Sequence
from datetime import datetime
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import QuadMesh
from matplotlib.colors import LogNorm
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter

from mtwatch.inversion.models import SiteModel
from mtwatch.inversion.profile import Profile, Section
from mtwatch.kernels.inversion.culling import Fit
from mtwatch.kernels.inversion.layered import Layers
from mtwatch.kernels.inversion.outliers import quantile_plot
from mtwatch.model.arrays import Bools, Floats
from mtwatch.model.errors import ConfigError
from mtwatch.plots.figure import save

MOST_SITES = 40
_BLUE, _ORANGE, _CULLED, _GREY = "#0072b2", "#e69f00", "#cc0000", "0.6"
_COLOUR_MAP = "RdYlBu"  # conductors red, as is the custom
_RESISTIVITY = "Resistivity (Ω m)"


def plot_models(models: Sequence[SiteModel], path: Path) -> None:
    """A row for each site: the model, the fit, and q-q plots before and after culling."""
    figure = _figure(len(models), 13, 4.2 * len(models) + 0.3)
    rows = figure.subfigures(len(models), 1, squeeze=False)[:, 0]
    for row, model in zip(rows, models, strict=True):
        row.suptitle(_title(model), fontsize=10, parse_math=False)
        left, middle, right = row.subfigures(
            1, 3, width_ratios=[3, 4, len(model.fit.data.elements) * 2.5]
        )
        _draw_layers(left.subplots(), model.layers)
        _draw_fit(middle, model.fit)
        draw_quantiles(right, model.fit)
    _legend(figure)
    save(figure, path)


def plot_profile(profile: Profile, path: Path) -> None:
    models = sorted(profile.models, key=lambda model: profile.distance_m[model.site])
    rows = math.ceil(len(models) / 4)
    figure = _figure(len(models), 13, 8.3 + 3.2 * rows)
    top, middle, bottom = figure.subfigures(3, 1, False, height_ratios=[3.8, 4.2, 3.2 * rows]).flat
    seen_m = np.median([model.layers.investigation_depth_m or 0 for model in models])
    axes, section, fit = top.subplots(), profile.section, profile.fit
    deepest_m = max(float(seen_m), section.depth_m[3])
    limits = _limits(section.resistivity_ohm_m[section.depth_m[:-1] < deepest_m])
    mesh = draw_section(axes, section, profile.distance_m, deepest_m, limits)
    top.colorbar(mesh, label=_RESISTIVITY)
    top.suptitle(f"Strike {profile.strike_deg:.0f}°: rms {fit.first_rms:.2f} to {fit.rms:.2f}")
    draw_quantiles(middle, fit)
    for cell, model in zip(bottom.subfigures(rows, 4, squeeze=False).flat, models, strict=False):
        place = f"{model.site}, at {profile.distance_m[model.site] / 1e3:.1f} km"
        cell.suptitle(place, fontsize=10, parse_math=False)
        _draw_fit(cell, model.fit)
    _legend(figure)
    save(figure, path)


def plot_history(
    history: Mapping[str, Sequence[tuple[datetime, datetime, Layers]]], path: Path
) -> None:
    """Resistivity against depth and time; blank where the data do not see, or there are none."""
    figure = _figure(len(history), 10, 3.2 * len(history))
    panels = figure.subplots(len(history), 1, squeeze=False, sharex=True)[:, 0]
    for axes, (site, models) in zip(panels, history.items(), strict=True):
        tops_m = np.unique(np.concatenate([layers.depth_m[1:] for *_, layers in models]))
        times = sorted({time for start, end, _ in models for time in (start, end)})
        grid = np.full((len(tops_m) - 1, len(times) - 1), np.nan)
        for start, _, layers in models:
            seen = tops_m[:-1] <= (layers.investigation_depth_m or 0)
            at = np.searchsorted(layers.depth_m, tops_m[:-1][seen], side="right") - 1
            grid[seen, times.index(start)] = layers.resistivity_ohm_m[at]
        edges = date2num(times)  # type: ignore[no-untyped-call]
        norm = LogNorm(*_limits(grid))
        mesh = axes.pcolormesh(edges, tops_m / 1e3, grid, norm=norm, cmap=_COLOUR_MAP)
        figure.colorbar(mesh, label=_RESISTIVITY)
        axes.set(yscale="log", ylabel="Depth (km)", xlabel="Time (UTC)")
        axes.invert_yaxis()
        axes.set_title(site, fontsize=10, parse_math=False)
        dates = AutoDateLocator()  # type: ignore[no-untyped-call]
        axes.xaxis.set_major_locator(dates)
        axes.xaxis.set_major_formatter(ConciseDateFormatter(dates))  # type: ignore[no-untyped-call]
    save(figure, path)


def _figure(sites: int, width: float, height: float) -> Figure:
    if sites > MOST_SITES:
        raise ConfigError(f"a plot holds {MOST_SITES} sites, not {sites}; choose some with --site")
    return Figure(figsize=(width, height), layout="constrained")


def _title(model: SiteModel) -> str:
    fit = model.fit
    culling = f"{fit.culled.sum()} of {len(fit.data)} points culled"
    title = f"{model.site}: rms {fit.first_rms:.2f} to {fit.rms:.2f}, {culling}"
    return "\n".join([title, *model.warnings[-2:]])


def _limits(ohm_m: Floats) -> tuple[float, float]:
    """At least a decade, so that a uniform earth looks uniform."""
    decades = np.log10(ohm_m[np.isfinite(ohm_m)])
    low, high = (decades.min(), decades.max()) if decades.size else (2.0, 2.0)
    margin = max(0.1, (1 - high + low) / 2)
    return 10 ** (low - margin), 10 ** (high + margin)


def draw_section(
    axes: Axes,
    section: Section,
    distance_m: Mapping[str, float],
    deepest_m: float,
    limits_ohm_m: tuple[float, float],
) -> QuadMesh:
    grid = (section.edge_m / 1e3, section.depth_m / 1e3, section.resistivity_ohm_m)
    mesh = axes.pcolormesh(*grid, norm=LogNorm(*limits_ohm_m), cmap=_COLOUR_MAP)
    sites_km = np.array(list(distance_m.values())) / 1e3
    axes.plot(sites_km, np.zeros(len(sites_km)), "kv", clip_on=False, markersize=5)
    margin = np.ptp(sites_km) / 20
    axes.set(xlim=(sites_km.min() - margin, sites_km.max() + margin), ylim=(deepest_m / 1e3, 0))
    axes.set(xlabel="Distance (km)", ylabel="Depth (km)")
    return mesh


def _draw_layers(axes: Axes, layers: Layers) -> None:
    if len(layers.depth_m) < 2:
        axes.text(0.5, 0.5, "no layers were given", ha="center", color="0.4")
        axes.set_axis_off()
        return
    edges_km = np.append(layers.depth_m, 1.5 * layers.depth_m[-1]) / 1e3
    edges_km[0] = edges_km[0] or edges_km[1] / 1.5
    ohm_m = layers.resistivity_ohm_m
    axes.plot(np.repeat(ohm_m, 2), np.repeat(edges_km, 2)[1:-1], color=_BLUE)
    axes.set(xscale="log", yscale="log", xlabel=_RESISTIVITY, ylabel="Depth (km)")
    axes.set(xlim=_limits(ohm_m), ylim=(edges_km[-1], edges_km[0]))
    _label_plainly(axes.xaxis)
    axes.grid(color="0.92")
    if layers.investigation_depth_m is not None:
        seen_km = max(layers.investigation_depth_m / 1e3, edges_km[0])
        axes.axhspan(seen_km, edges_km[-1], color="0.9")
        axes.text(0.03, 0.02, "not seen by the data", transform=axes.transAxes, fontsize=8)


def _label_plainly(axis: Axis) -> None:
    """Over little more than a decade, powers of ten alone would give one number."""
    low, high = sorted(axis.get_view_interval())
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 50 * low else (1,)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())


def _colour(element: str) -> str:
    return _ORANGE if element.endswith(("yx", "tm")) else _BLUE


def _draw_fit(figure: SubFigure, fit: Fit) -> None:
    rho_axes, phase_axes = figure.subplots(2, 1, sharex=True)
    for element in fit.data.elements:
        part = fit[fit.data.element == element]
        data, is_phase, colour = part.data, element.startswith("phase"), _colour(element)
        axes = phase_axes if is_phase else rho_axes
        rows = [data.value - data.error, data.value, data.value + data.error]
        rows += [part.first_predicted, part.predicted]
        low, value, high, first, last = rows if is_phase else 10 ** np.clip(rows, -30, 30)
        axes.vlines(data.period_s, low, high, color=colour, linewidth=0.7)
        axes.plot(data.period_s[~part.culled], value[~part.culled], "o", color=colour, markersize=3)
        axes.plot(data.period_s[part.culled], value[part.culled], "x", color=_CULLED)
        axes.plot(data.period_s, first, "--", color=_GREY, linewidth=0.8)
        axes.plot(data.period_s, last, color=colour, linewidth=1, label=element.partition("_")[2])
    shown = fit.data.value[~fit.data.is_phase]
    rho_axes.set(xscale="log", yscale="log", ylabel="ρₐ (Ω m)", ylim=_limits(10**shown))
    _label_plainly(rho_axes.yaxis)
    rho_axes.legend(fontsize=8, frameon=False)
    phase_axes.set(xlabel="Period (s)", ylabel="Phase (°)")
    for axes in (rho_axes, phase_axes):
        axes.grid(color="0.92")


def draw_quantiles(figure: SubFigure, fit: Fit) -> None:
    """A column for each element; above all the data, below those that are kept."""
    panels = figure.subplots(2, len(fit.data.elements), sharex=True, squeeze=False)
    for (before, after), element in zip(panels.T, fit.data.elements, strict=True):
        part = fit[fit.data.element == element]
        first = part.data.residual(part.first_predicted)
        _draw_quantile(before, first, np.zeros(len(first), bool), _colour(element))
        _draw_quantile(after, part.data.residual(part.predicted), part.culled, _colour(element))
        before.set_title(element, fontsize=9)
        after.set_xlabel("Normal quantile")
    panels[0, 0].set_ylabel("Residual, all data")
    panels[1, 0].set_ylabel("After culling")


def _draw_quantile(axes: Axes, residual: Floats, culled: Bools, colour: str) -> None:
    if culled.all():
        return
    plot = quantile_plot(residual, culled)
    reach = max(3.0, 1.15 * np.abs(plot.residual).max())
    band = np.clip([plot.lower, plot.upper], -reach, reach)
    axes.fill_between(plot.quantile, *band, color="0.9", linewidth=0)
    axes.plot(plot.quantile, plot.residual, "o", color=colour, markersize=2.5)
    axes.set_ylim(-reach, reach)


def _legend(figure: Figure) -> None:
    handles = [
        Line2D([], [], label="culled", marker="x", color=_CULLED, linestyle=""),
        Line2D([], [], label="model", color="black", linewidth=1),
        Line2D([], [], label="model before culling", color=_GREY, linestyle="--"),
        Line2D([], [], label="95 % band of a normal sample", color="0.9", linewidth=8),
    ]
    figure.legend(handles=handles, loc="outside lower center", ncols=4, frameon=False, fontsize=8)
