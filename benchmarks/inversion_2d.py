"""The two-block test of Matsuno and others (2014), section 3. Needs SimPEG.

python -m benchmarks.inversion_2d [FIGURE.png]
"""

import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from mtwatch.inversion.profile import ProfileBackend, Simulation
from mtwatch.kernels.inversion.culling import Data, invert_robustly

GAUSSIAN, CAUCHY = 0.03, 0.10
DRAWS, PAPERS_FIRST_RMS = 5, 2.29
ELEMENTS = ("rho_te", "phase_te", "rho_tm", "phase_tm")
BLOCKS = ((-20e3, -10e3, 10.0), (10e3, 20e3, 1000.0))  # left, right, ohm m; 10 to 20 km deep


def blank_data(distance_m, period_s):
    grids = np.meshgrid(list(distance_m), period_s, ELEMENTS, indexing="ij")
    site, period_s, element = (grid.ravel() for grid in grids)
    is_phase = np.char.startswith(element, "phase")
    error = np.where(is_phase, np.degrees(GAUSSIAN / 2), GAUSSIAN / np.log(10))
    return Data(site, period_s, element, np.zeros(len(site)), error)


def two_blocks(distance_m, period_s, cell_m=1000.0):
    """Exact data, from a grid that is finer than the inversion's and not aligned with it."""
    reach_m = max(map(abs, distance_m.values())) + 5e3
    right = np.arange(0, reach_m + 1, cell_m)
    right = np.append(right, right[-1] + np.cumsum(cell_m * 1.6 ** np.arange(1, 11)))
    edge_m = np.append(-right[:0:-1], right)
    shallow, middle = cell_m * 0.5 ** np.arange(5, 0, -1), np.arange(0, 24e3, cell_m)[1:]
    deep = middle[-1] + np.cumsum(cell_m * 1.4 ** np.arange(1, 14))
    depth_m = np.concatenate([[0], shallow, middle, deep])
    x, z = np.meshgrid((edge_m[1:] + edge_m[:-1]) / 2, (depth_m[1:] + depth_m[:-1]) / 2)
    model = np.full(x.shape, 100.0)
    for left_m, right_m, ohm_m in BLOCKS:
        model[(x > left_m) & (x < right_m) & (z > 10e3) & (z < 20e3)] = ohm_m
    data = blank_data(distance_m, period_s)
    exact = Simulation(edge_m, depth_m, data, distance_m)(np.log10(model).ravel())[0]
    return replace(data, value=exact)


def disturbed(exact, rng):
    """With Gaussian noise, and with Cauchy noise besides on one datum a site and element."""
    clean = replace(exact, value=exact.value + exact.error * rng.normal(size=len(exact)))
    value = clean.value.copy()
    for site in np.unique(exact.site):
        for element in ELEMENTS:
            hit = rng.choice(np.flatnonzero((exact.site == site) & (exact.element == element)))
            value[hit] += exact.error[hit] * CAUCHY / GAUSSIAN * rng.standard_cauchy()
    return clean, replace(clean, value=value)


def difference(section, reference, distance_m):
    """|log10 ratio| of the cells between the outer sites and above 40 km."""
    x = (section.edge_m[1:] + section.edge_m[:-1]) / 2
    inside = (x >= min(distance_m.values())) & (x <= max(distance_m.values()))
    ratio = section.resistivity_ohm_m / reference.resistivity_ohm_m
    return np.abs(np.log10(ratio[section.depth_m[1:] < 40e3][:, inside]))


def draw(sections, fit, distance_m, path):
    from matplotlib.figure import Figure
    from matplotlib.patches import Rectangle

    from mtwatch.plots.figure import save
    from mtwatch.plots.inversion import draw_quantiles, draw_section

    figure = Figure(figsize=(11, 7), layout="constrained")
    top, bottom = figure.subfigures(2, 1, height_ratios=[1, 1.7])
    panels = top.subplots(1, 3, sharey=True)
    for axes, (title, section) in zip(panels, sections.items(), strict=True):
        mesh = draw_section(axes, section, distance_m, 40e3, (20, 500))
        axes.set_title(title, fontsize=10, pad=12)
        axes.label_outer()
        for left_m, _, _ in BLOCKS:
            axes.add_patch(Rectangle((left_m / 1e3, 10), 10, 10, fill=False, linestyle="--"))
    top.colorbar(
        mesh, ax=panels, label="Resistivity (Ω m)", ticks=[20, 100, 500], format="%g"
    ).minorticks_off()
    draw_quantiles(bottom, fit)
    save(figure, path)


def main():
    """The Cauchy noise makes the first rms differ much between draws, so there are several."""
    distance_m = {f"S{n + 1:02}": (n - 5.5) * 10e3 for n in range(12)}
    exact, runs = two_blocks(distance_m, np.geomspace(0.32, 100, 11)), []
    print("seed  rms before  after  clean  culled  planted  off before  after  CPU s")
    for seed in range(DRAWS):
        clean, dirty = disturbed(exact, np.random.default_rng(seed))
        # Both take their grid from the same data, so that the models compare cell by cell.
        reference = invert_robustly(ProfileBackend(clean, distance_m), clean, cull=False)
        began = time.process_time()
        robust = invert_robustly(ProfileBackend(clean, distance_m), dirty)
        fit, took_s = robust.fit, time.process_time() - began
        planted = np.sum(fit.culled & (dirty.value != clean.value))
        off = [
            difference(m, reference.model, distance_m) for m in (robust.first_model, robust.model)
        ]
        print(
            f"{seed:4}{fit.first_rms:12.2f}{fit.rms:7.2f}{reference.fit.rms:7.2f}"
            f"{fit.culled.sum():8}{planted:9}{off[0].max():12.2f}{off[1].max():7.2f}{took_s:7.0f}"
        )
        runs.append((robust, reference))
    if len(sys.argv) > 1:
        robust, reference = min(runs, key=lambda run: abs(run[0].fit.first_rms - PAPERS_FIRST_RMS))
        sections = {
            f"With outliers: rms {robust.fit.first_rms:.2f}": robust.first_model,
            f"After culling: rms {robust.fit.rms:.2f}": robust.model,
            f"Without outliers: rms {reference.fit.rms:.2f}": reference.model,
        }
        draw(sections, robust.fit, distance_m, Path(sys.argv[1]))


if __name__ == "__main__":
    main()
