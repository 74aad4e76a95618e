"""Events in the complex plane and their polarisation in time, as Platz and Weckmann draw them."""

from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mtwatch.estimation.explanation import Explanation
from mtwatch.kernels.stages import KEPT, STAGES
from mtwatch.model.arrays import Floats

ELEMENTS = {"ex": ("Zxx", "Zxy"), "ey": ("Zyx", "Zyy"), "hz": ("Tx", "Ty")}
_COLOURS = ("#0072b2", "#999999", "#e69f00", "#cc79a7", "#d55e00", "#007a5a")  # by stage


def draw_events(explained: Explanation) -> Figure:
    response = explained.response
    figure = Figure(figsize=(10, 8.2), layout="constrained")
    grid = figure.add_gridspec(2, 1, height_ratios=[5, 3])
    above, below = grid[0].subgridspec(1, 2), grid[1].subgridspec(1, 2, width_ratios=[6, 1])
    planes = [figure.add_subplot(above[k]) for k in range(2)]
    for element, axes in enumerate(planes):
        _draw_plane(axes, explained, element)
    _draw_directions(figure.add_subplot(below[0]), figure.add_subplot(below[1]), explained)
    remotes = f" with {', '.join(response.remotes)}" if response.remotes else ""
    figure.suptitle(
        f"{explained.site}, {response.output} at {response.period_s:.5g} s: "
        f"{response.method}{remotes}, {response.grade}",
        parse_math=False,
    )
    handles, labels = planes[0].get_legend_handles_labels()
    legend = figure.legend(handles, labels, loc="outside lower center", ncols=4, frameon=False)
    for handle in legend.legend_handles:
        if handle is not None:
            handle.set(alpha=1, markersize=7)
    return figure


def _scatter(axes: Axes, explained: Explanation, x: Floats, y: Floats) -> None:
    size = float(np.interp(len(x), (50, 2000), (5, 2.5)))
    style: dict[str, Any] = {"markersize": size, "markeredgewidth": 0, "alpha": 0.7}
    for stage, (name, colour) in enumerate(zip(STAGES, _COLOURS, strict=True)):
        chosen = explained.stage == stage
        if count := np.count_nonzero(chosen):
            label = f"kept ({count})" if stage == KEPT else f"rejected: {name} ({count})"
            axes.plot(
                x[chosen], y[chosen], "o", label=label, color=colour, zorder=3 - stage / 10, **style
            )
    axes.grid(color="0.92")


def _draw_plane(axes: Axes, explained: Explanation, element: int) -> None:
    response, points = explained.response, explained.own_response[:, element]
    _scatter(axes, explained, points.real, points.imag)
    marks = [("estimate", "+", response.value[element])]
    if response.noise is not None and response.noise.noise_coherence > 0.05:
        marks.append(("the noise's own", "x", response.noise.value[element]))
    for label, marker, value in marks:
        axes.plot(value.real, value.imag, f"k{marker}", label=label, ms=12, mew=1.5, zorder=4)

    # Single events have long tails. The view holds the bulk of each group, and says what it leaves.
    shown = [value for _, _, value in marks]
    for stage in np.unique(explained.stage):
        group = points[(explained.stage == stage) & np.isfinite(points)]
        if len(group) > 0.03 * len(points):
            shown += list(
                np.percentile(group.view(float).reshape(-1, 2), (8, 92), axis=0) @ [1, 1j]
            )
    low, high = (extreme([np.real(shown), np.imag(shown)], axis=1) for extreme in (np.min, np.max))
    (x, y), reach = (low + high) / 2, max(0.8 * np.max(high - low), 1e-6 * np.abs(shown).max())
    inside = (np.abs(points.real - x) <= reach) & (np.abs(points.imag - y) <= reach)
    name, unit = ELEMENTS[response.output][element], " (mV/km)/nT" * (response.output != "hz")
    axes.set(xlim=(x - reach, x + reach), ylim=(y - reach, y + reach), aspect="equal")
    axes.set(xlabel=f"Re {name}{unit}", ylabel=f"Im {name}{unit}")
    axes.set_title(f"{name} of each event; {np.count_nonzero(~inside)} out of view", fontsize=10)


def _draw_directions(in_time: Axes, histogram: Axes, explained: Explanation) -> None:
    with matplotlib.rc_context({"date.converter": "concise"}):
        in_time.xaxis_date()
    _scatter(
        in_time, explained, explained.time_s / 86400, explained.direction_deg
    )  # days from 1970
    in_time.set(xlabel="Time (UTC)", ylabel="Polarisation of B (° from north)")
    by_stage = [explained.direction_deg[explained.stage == k] for k in range(len(STAGES))]
    histogram.hist(
        by_stage,
        60,
        range=(-90, 90),
        stacked=True,
        color=_COLOURS,
        orientation="horizontal",
        rwidth=1,
    )
    histogram.set_xlabel("Events in 3°")
    histogram.tick_params(labelleft=False)
    for axes in (in_time, histogram):
        axes.set(ylim=(-90, 90), yticks=range(-90, 91, 45))
