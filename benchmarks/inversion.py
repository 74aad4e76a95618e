"""The robust 1-D inversion on layered earths with and without outliers.

python -m benchmarks.inversion
"""

import time

import numpy as np

from mtwatch.inversion.impedance import Impedance
from mtwatch.inversion.models import invert_site
from mtwatch.kernels.inversion.layered import layered_impedance
from mtwatch.kernels.tensors import OHMS_PER_FIELD_UNIT

GAUSSIAN, CAUCHY, CONTAMINATED_SHARE = 0.03, 0.10, 0.09


def sounding_pair(seed, periods=44, noise=GAUSSIAN / 2):
    """A random earth of four layers, without and with outliers. `noise` is of each part of ln Z."""
    rng = np.random.default_rng(seed)
    period_s = np.geomspace(0.01, 3000, periods)
    depth_m = np.append(0, 10 ** (np.array([2.7, 3.5, 4.3]) + rng.uniform(-0.3, 0.3, 3)))
    z = layered_impedance(period_s, depth_m, 10 ** rng.uniform(0.5, 3, 4))[0] / OHMS_PER_FIELD_UNIT
    scatter = noise * rng.normal(size=(2, periods))
    wild = np.zeros_like(scatter)
    for part in wild:
        hit = rng.choice(periods, round(CONTAMINATED_SHARE * periods), replace=False)
        part[hit] = np.clip(noise * CAUCHY / GAUSSIAN * rng.standard_cauchy(len(hit)), -8, 8)

    def impedance(error):
        tensor = (z * np.exp(error[0] + 1j * error[1]))[:, None, None] * [[0, 1], [-1, 0]]
        z_err = np.sqrt(2) * noise * np.abs(tensor)
        return Impedance("A", period_s, tensor, z_err, np.zeros(periods))

    return impedance(scatter), impedance(scatter + wild)


def largest_difference(model, reference):
    """In log10 ohm m, over every layer above the reference's depth of investigation."""
    tops_m = reference.depth_m[reference.depth_m <= reference.investigation_depth_m]
    at = np.searchsorted(model.depth_m, tops_m * 1.01, side="right") - 1
    ratio = model.resistivity_ohm_m[at] / reference.resistivity_ohm_m[: len(tops_m)]
    return np.abs(np.log10(ratio)).max()


def measure(seeds, error_floor=0.0, **sounding):
    """Each figure for each seed."""
    rows = []
    for seed in seeds:
        clean, dirty = sounding_pair(seed, **sounding)
        reference = invert_site(clean, "xy", error_floor)
        began = time.process_time()
        robust = invert_site(dirty, "xy", error_floor)
        took_s = time.process_time() - began
        plain = invert_site(dirty, "xy", error_floor, cull=False)
        rows.append(
            {
                "rms before culling": robust.fit.first_rms,
                "rms": robust.fit.rms,
                "model off before culling": largest_difference(plain.layers, reference.layers),
                "model off": largest_difference(robust.layers, reference.layers),
                "clean data lost": reference.fit.culled.mean(),
                "CPU seconds": took_s,
            }
        )
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def main():
    for title, options in {
        "3 % of resistivity, 44 periods": {},
        "3 % of Z, 44 periods": {"noise": GAUSSIAN},
        "3 % of resistivity, 22 periods": {"periods": 22},
        "3 % of resistivity, 44 periods, the default floor": {"error_floor": 0.025},
    }.items():
        print(f"{title}: median, mean, 90th percentile of 100 earths")
        for name, values in measure(range(100), **options).items():
            figures = (np.median(values), values.mean(), np.quantile(values, 0.9))
            print(f"  {name:26}", *(f"{figure:8.3f}" for figure in figures))


if __name__ == "__main__":
    main()
