"""Array modes on the test of Smirnov and Egbert (2012), section 4.1, and on rolling arrays.

python -m benchmarks.modes [DRAWS]
"""

import sys
import time

import numpy as np

from mtwatch.kernels.modes.solve import solve_modes, subspace_distance

NOISE = 0.1  # of the horizontal magnetic signal
OUTLIER_SIZE = 20.0  # mean amplitude, in the same unit
MODES = 4


def circular(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def plane_waves(rng, sites, segments, outliers=True):
    """True modes (channels, 2), complete data, and each channel's site."""
    modes = np.zeros((sites, 5, 2), complex)
    modes[:, :2] = np.eye(2)
    turns = np.exp(2j * np.pi * rng.random((sites, 3, 2)))
    modes[:, 2] = turns[:, 0] / rng.uniform(2, 10, (sites, 2))
    modes[:, 3:] = turns[:, 1:] * rng.uniform(5, 10, (sites, 2, 1)) * [[0.3, 1], [1, 0.3]]
    data = modes @ circular(rng, 2, segments) + NOISE * circular(rng, sites, 5, segments)
    if outliers:
        hit = rng.random((sites, 1, segments)) < rng.uniform(0.01, 0.1, (sites, 1, 1))
        turn = np.exp(2j * np.pi * rng.random(data.shape))
        data += hit * turn * rng.exponential(OUTLIER_SIZE, data.shape)
    return modes.reshape(-1, 2), data.reshape(-1, segments), np.repeat(np.arange(sites), 5)


def papers_draw(seed, missing):
    """One site is whole. Of the others, some lose up to 90 % and the rest up to 30 %."""
    rng = np.random.default_rng(seed)
    modes, data, site = plane_waves(rng, 10, 1000)
    poor = max(4, int(np.ceil((10 * missing - 2.7) / 0.6)) + 1)
    limit = np.array([0.0] + [0.9] * poor + [0.3] * (9 - poor))
    share = limit * rng.random(10)
    for _ in range(50):
        share = np.minimum(share * missing / share.mean(), limit)
    for n, each in enumerate(share):
        lost = rng.choice(1000, round(1000 * each), replace=False)
        data[np.ix_(site == n, lost)] = np.nan
    return modes, data, site


def rolling_draw(seed, together, sites=20, step=100):
    """A site is moved every `step` segments, and `together` sites run at a time."""
    rng = np.random.default_rng(seed)
    modes, data, site = plane_waves(rng, sites, (sites + together - 1) * step)
    age = np.arange(data.shape[1]) - step * site[:, None]
    data[(age < 0) | (age >= together * step)] = np.nan
    return modes, data, site


def distances(modes, data, site):
    """Of the robust modes, and of a zero-filled SVD, from the truth; and the CPU time."""
    began = time.process_time()
    found = solve_modes(data, site, MODES)
    took_s = time.process_time() - began
    filled = np.nan_to_num(data)
    plain = np.linalg.eigh(filled @ filled.conj().T)[1][:, -2:]
    robust = 1.0 if found is None else subspace_distance(modes, found.loadings[:, :2])
    return robust, subspace_distance(modes, plain), took_s


def report(title, draws):
    robust, plain, took_s = np.array([distances(*draw) for draw in draws]).T
    print(
        f"{title}: median {np.median(robust):.2%}, worst {robust.max():.2%}, "
        f"{np.sum(robust < 0.03)} of {len(robust)} under 3 %, {np.sum(robust < 0.05)} under 5 %; "
        f"zero-filled SVD {np.median(plain):.0%}, best {plain.min():.0%}; {np.median(took_s):.2f} s"
    )


def main():
    draws = int(sys.argv[1]) if len(sys.argv) > 1 else 100
    for missing in (0.3, 0.6):
        report(f"{missing:.0%} missing", (papers_draw(seed, missing) for seed in range(draws)))
    for together in (6, 3, 2):
        rolling = (rolling_draw(seed, together) for seed in range(max(draws // 5, 1)))
        report(f"20 rolling sites, {together} at a time", rolling)


if __name__ == "__main__":
    main()
