"""Soundings with known values and covariances."""

from dataclasses import replace
from datetime import UTC, datetime

import numpy as np

from mtwatch.model.sounding import INTERSITE_OUTPUTS, LOCAL_OUTPUTS, Counts, Response, Sounding

START = datetime(2024, 3, 1, tzinfo=UTC)
END = datetime(2024, 3, 2, 6, 30, tzinfo=UTC)
PERIODS_S = (10.0, 31.6, 100.0, 316.0, 1000.0)


def two_dimensional(period_s, rho_xy=100.0, rho_yx=100.0, phase_xy=45.0, phase_yx=45.0):
    """Z (n, 2, 2) on the strike axes; by default that of a 100 ohm m half-space."""
    period_s = np.asarray(period_s, float)
    z = np.zeros((len(period_s), 2, 2), complex)
    z[:, 0, 1] = np.sqrt(5 * rho_xy / period_s) * np.exp(1j * np.radians(phase_xy))
    z[:, 1, 0] = -np.sqrt(5 * rho_yx / period_s) * np.exp(1j * np.radians(phase_yx))
    return z


def circular(rng, *shape):
    """Complex Gaussian numbers with E|x|^2 = 1."""
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def random_covariance(rng, size):
    """Hermitian with a mean diagonal of 1, and far from diagonal or real."""
    root = circular(rng, size, size + 2)
    matrix = root @ root.conj().T
    return (matrix + matrix.conj().T) * size / (2 * matrix.trace().real)


def make_sounding(
    site="ST62",
    outputs=LOCAL_OUTPUTS + INTERSITE_OUTPUTS,
    periods_s=PERIODS_S,
    shared_weights=True,
    seed=0,
    **fields,
):
    """A 3-D site. With `shared_weights` the rows of a period have proportional covariances."""
    rng = np.random.default_rng(seed)
    rows = []
    for period_s in periods_s:
        z = two_dimensional([period_s], 100, 30, 55, 35)[0]
        size = abs(z[0, 1])
        z += 0.05 * size * circular(rng, 2, 2)
        magnetic = [[0.2 + 0.05j, -0.1 - 0.15j], [1, 0], [0, 1]] + 0.02 * circular(rng, 3, 2)
        values = np.vstack([z, magnetic])
        errors = (0.04 * size, 0.02 * size, 0.02, 0.01, 0.015)
        between = random_covariance(rng, 3)
        between /= np.sqrt(np.outer(between.diagonal(), between.diagonal()))
        shape = random_covariance(rng, 2)
        for i, output in enumerate(LOCAL_OUTPUTS + INTERSITE_OUTPUTS):
            shape = shape if shared_weights else random_covariance(rng, 2)
            row = Response(
                period_s,
                output,
                "good",
                "a clean remote",
                value=values[i],
                covariance=errors[i] ** 2 * shape,
                correlation=between[i] if i < 3 else np.zeros(3, complex),
                method="remote",
                remotes=("ST64",),
                counts=Counts(events=200, coherence=20, distance=7, stack=3),
                coherence=0.9,
            )
            if output in outputs:
                rows.append(row)
    return Sounding(site, START, END, tuple(rows), **fields)


def with_row(sounding, period_s, output, **changes):
    old = sounding.response(period_s, output)
    rows = (replace(row, **changes) if row is old else row for row in sounding.responses)
    return replace(sounding, responses=tuple(rows))


def without_row(sounding, period_s, output, reason="too few events"):
    """The sounding with that row unavailable."""
    blank = vars(Response(period_s, output, "unavailable", reason))
    changes = {name: blank[name] for name in blank.keys() - {"period_s", "output"}}
    return with_row(sounding, period_s, output, **changes)
