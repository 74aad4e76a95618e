"""An array's eigenvalue spectrum, the noise of its channels, and maps of its modes."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D

from mtwatch.estimation.modes.results import ArrayModes, BandModes, verdicts
from mtwatch.model.arrays import Complexes, Floats
from mtwatch.model.samples import CHANNELS, HX, HY, HZ
from mtwatch.plots.figure import save

Places = Mapping[str, tuple[float | None, float | None]]  # latitude and longitude by site

_COLOURS = ("#0072b2", "#56b4e9", "#d55e00", "#e69f00")
_REAL, _IMAGINARY, _VERTICAL = "black", "#d55e00", "#0072b2"


def plot_modes(
    arrays: Sequence[ArrayModes], places: Places, period_s: float | None, path: Path
) -> None:
    heights = [max(4.0, 0.55 * len(array.sites)) for array in arrays]
    totals = [height + 4 for height in heights]
    figure = Figure(figsize=(12, sum(totals)), layout="constrained")
    parts = figure.subfigures(len(arrays), 1, squeeze=False, height_ratios=totals)[:, 0]
    for part, array, height in zip(parts, arrays, heights, strict=True):
        top, bottom = part.subfigures(2, 1, height_ratios=[height, 4])
        span = f"{array.start:%Y-%m-%d %H:%M} to {array.end:%Y-%m-%d %H:%M} UTC"
        lines = [span, *(verdict.message for verdict in verdicts(array.bands))]
        top.suptitle("\n".join(lines), fontsize=10, wrap=True)
        left, right = top.subplots(1, 2)
        _draw_spectrum(left, array)
        _draw_noise(top, right, array)
        _draw_maps(bottom, array.sites, array.near(period_s), places)
    save(figure, path)


def _draw_spectrum(axes: Axes, array: ArrayModes) -> None:
    period_s = [band.period_s for band in array.bands]
    for n in range(8):
        power = [b.eigenvalues[n] if n < len(b.eigenvalues) else np.nan for b in array.bands]
        colour, label = (_COLOURS[n], f"mode {n + 1}") if n < 4 else ("0.75", None)
        axes.plot(period_s, power, ".-", color=colour, label=label, linewidth=1, zorder=10 - n)
    axes.axhline(1, color="black", linewidth=0.8, linestyle=":")
    axes.set(xscale="log", yscale="log", xlabel="Period (s)", ylabel="Power over the noise")
    axes.set_ylim(0.3, 5 * axes.get_ylim()[1])
    axes.grid(color="0.92")
    axes.legend(fontsize=8, frameon=False, ncols=4, loc="upper center")


def _draw_noise(figure: SubFigure, axes: Axes, array: ArrayModes) -> None:
    names = [f"{site}.{channel}" for site in array.sites for channel in CHANNELS]
    grid = np.full((len(names), len(array.bands)), np.nan)
    for n, band in enumerate(array.bands):
        grid[[names.index(name) for name in band.channels], n] = 100 * band.noise
        aside = [names.index(name) + 0.5 for name in band.set_aside]
        axes.plot([band.period_s] * len(aside), aside, "x", color="0.5", markersize=4)
    decades = np.log10([band.period_s for band in array.bands])
    edges = 10 ** np.array(
        [decades[0] - 0.07, *(decades[1:] + decades[:-1]) / 2, decades[-1] + 0.07]
    )
    rows = np.arange(len(names) + 1)
    mesh = axes.pcolormesh(edges, rows, grid, norm=LogNorm(1, 100), cmap="YlOrBr")
    axes.hlines(rows[:: len(CHANNELS)], edges[0], edges[-1], color="black", linewidth=0.6)
    axes.set(xscale="log", xlabel="Period (s); x marks a channel set aside", ylim=(len(names), 0))
    axes.set_yticks(rows[:-1] + 0.5, names, fontsize=7)
    figure.colorbar(mesh, ax=axes, label="Noise (% of amplitude)", format="%g")


def _layout(sites: Sequence[str], places: Places) -> tuple[Floats, bool]:
    """(sites, 2) east and north, in km if all sites have a position and else on a grid."""
    degrees = np.array([places[site] for site in sites], float)
    if np.isfinite(degrees).all() and np.ptp(degrees, axis=0).any():
        north, east = ((degrees - degrees[0] + 180) % 360 - 180).T * 111.2
        return np.stack([east * np.cos(np.radians(degrees[:, 0].mean())), north], axis=1), True
    row, column = np.divmod(np.arange(len(sites)), math.ceil(math.sqrt(len(sites))))
    return np.stack([column, -row], axis=1).astype(float), False


def _draw_maps(figure: SubFigure, sites: Sequence[str], band: BandModes, places: Places) -> None:
    xy, placed = _layout(sites, places)
    unit = 0.45 * np.ptp(xy, axis=0).max() / math.sqrt(len(sites))
    shown = band.maps[:4]
    for n, axes in enumerate(figure.subplots(1, len(shown), sharex=True, sharey=True)):
        by_name = dict(zip(band.channels, shown[n], strict=True))
        field = np.array([[by_name.get(f"{s}.{c}", 0) for c in CHANNELS] for s in sites], complex)
        _draw_map(axes, xy, unit * field, sites)
        axes.set_title(f"Mode {n + 1}: {band.eigenvalues[n]:.3g} over the noise", fontsize=9)
        low, high = xy.min(axis=0) - 1.3 * unit, xy.max(axis=0) + 1.3 * unit
        centre, reach = (low + high) / 2, (high - low).max() / 2
        axes.set_xlim(centre[0] - reach, centre[0] + reach)
        axes.set_ylim(centre[1] - reach, centre[1] + reach)
        if placed:
            axes.set(xlabel="East (km)", ylabel="" if n else "North (km)")
        else:
            axes.set(xticks=[], yticks=[])
    note = "" if placed else "; the sites have no positions, so they are on a grid"
    figure.suptitle(f"Magnetic field at {band.period_s:.4g} s, north up{note}", fontsize=10)
    handles = [
        Line2D([], [], color=_REAL, label="horizontal, real"),
        Line2D([], [], color=_IMAGINARY, label="horizontal, imaginary"),
        Line2D([], [], color=_VERTICAL, label="size of the vertical, as a radius"),
    ]
    figure.legend(handles=handles, loc="outside lower center", ncols=3, frameon=False, fontsize=8)


def _draw_map(axes: Axes, xy: Floats, field: Complexes, sites: Sequence[str]) -> None:
    for part, colour in ((field.real, _REAL), (field.imag, _IMAGINARY)):
        axes.quiver(*xy.T, part[:, HY], part[:, HX], color=colour, scale_units="xy", scale=1)
    circle = np.exp(2j * np.pi * np.linspace(0, 1, 40))
    for site, (x, y), vertical in zip(sites, xy, np.abs(field[:, HZ]), strict=True):
        axes.plot(x + vertical * circle.real, y + vertical * circle.imag, color=_VERTICAL, lw=0.8)
        axes.annotate(site, (x, y), (-4, -10), textcoords="offset points", fontsize=7, ha="right")
    axes.set_aspect("equal")
