"""A sounding on turned axes."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from mtwatch.kernels.tensors import rotate_covariance, rotate_tipper, rotation_matrix
from mtwatch.model.arrays import Complexes, Floats
from mtwatch.model.errors import ConfigError
from mtwatch.model.sounding import (
    GRADES,
    INTERSITE_OUTPUTS,
    LOCAL_OUTPUTS,
    Noise,
    Response,
    Sounding,
)


def rotate(sounding: Sounding, azimuth_deg: float) -> Sounding:
    """The sounding with its x axis at `azimuth_deg`, clockwise from north.

    Values, and the covariance within each row, are exact. Between rows a Response keeps only one
    correlation, and none for the inter-station tensor, so the errors after a second rotation are
    approximate unless the rows of Z have proportional covariances: start from the original.
    """
    if not math.isfinite(azimuth_deg):
        raise ConfigError(f"cannot rotate to {azimuth_deg}; give degrees clockwise from north")
    angle_deg = azimuth_deg - sounding.azimuth_deg
    if angle_deg % 360 == 0:
        return replace(sounding, azimuth_deg=azimuth_deg)

    turned: list[Response] = []
    covariances = sounding.covariance(), sounding.covariance(of_phase=True)
    for period_s, full, of_phase in zip(sounding.period_s, *covariances, strict=True):
        rows = {row.output: row for row in sounding.responses if row.period_s == period_s}
        covariance = rotate_covariance(full, angle_deg)
        correlation = _correlation(covariance)
        shares = _phase_shares(covariance, rotate_covariance(of_phase, angle_deg))
        turned += [
            replace(row, phase_share=shares[LOCAL_OUTPUTS.index(row.output)])
            for row in _turn_rows(rows, LOCAL_OUTPUTS, angle_deg, covariance, correlation)
        ]
        covariance = rotate_covariance(_intersite_covariance(rows), angle_deg)
        unknown = np.zeros((2, 3), complex)
        turned += _turn_rows(rows, INTERSITE_OUTPUTS, angle_deg, covariance, unknown)
    return replace(sounding, responses=tuple(turned), azimuth_deg=azimuth_deg)


def _phase_shares(covariance: Complexes, of_phase: Complexes) -> Floats:
    """(3, 2). Exact if the elements that are mixed have one phase."""
    variance, part = covariance.diagonal().real, np.abs(of_phase.diagonal())
    share = np.divide(part, variance, out=np.ones(6), where=variance > part)
    return np.asarray(np.sqrt(share).reshape(3, 2))


def _turn_rows(
    rows: dict[str, Response],
    outputs: Sequence[str],
    angle_deg: float,
    covariance: Complexes,
    correlation: Complexes,
) -> Iterator[Response]:
    """The turned rows of one period; `covariance` and `correlation` are turned already."""
    period_s = next(iter(rows.values())).period_s
    turn = np.eye(len(outputs))
    turn[:2, :2] = rotation_matrix(angle_deg)
    for i, output in enumerate(outputs):
        needed = [name for name, weight in zip(outputs, turn[i], strict=True) if weight]
        if not rows.keys() & needed:
            continue
        sources = [
            rows.get(name) or Response(period_s, name, "unavailable", "not recorded")
            for name in needed
        ]
        basis = _basis(sources, output)
        if not basis.available:
            yield basis
            continue
        weights = turn[i][turn[i] != 0]
        yield replace(
            basis,
            value=rotate_tipper(weights @ np.array([row.value for row in sources]), angle_deg),
            covariance=covariance[2 * i : 2 * i + 2, 2 * i : 2 * i + 2],
            correlation=correlation[i],
            noise=_turn_noise(sources, weights, angle_deg),
        )


def _worst(rows: Sequence[Response]) -> Response:
    return max(rows, key=lambda row: (GRADES.index(row.grade), -row.counts.used))


def _basis(sources: Sequence[Response], output: str) -> Response:
    """What can be said of a mixture of rows: the grade, counts and coherence of the worse one."""
    worst = _worst(sources)
    if len(sources) == 1 and worst.output == output:
        return worst
    if not worst.available:
        return Response(
            worst.period_s,
            output,
            "unavailable",
            f"rotation needs {worst.output}: {worst.reason}",
            counts=worst.counts,
            needs_s=max((row.needs_s for row in sources if row.needs_s), default=None),
        )
    if len(sources) == 1:
        return replace(worst, output=output)
    if output in INTERSITE_OUTPUTS and len({row.remotes for row in sources}) > 1:
        reason = "rotation needs hx and hy against the same remote"
        return Response(worst.period_s, output, "unavailable", reason)
    return replace(
        worst,
        output=output,
        method="+".join(dict.fromkeys(row.method for row in sources if row.method)) or None,
        remotes=tuple(dict.fromkeys(name for row in sources for name in row.remotes)),
        residual_power=None,
        start=min((row.start for row in sources if row.start), default=None),
        end=max((row.end for row in sources if row.end), default=None),
    )


def _turn_noise(sources: Sequence[Response], weights: Floats, angle_deg: float) -> Noise | None:
    noises = [row.noise for row in sources if row.noise]
    worst = _worst(sources).noise
    if worst is None or len(noises) < len(sources):
        return None
    return replace(
        worst,
        value=rotate_tipper(weights @ np.array([noise.value for noise in noises]), angle_deg),
        near_field=any(noise.near_field for noise in noises),
    )


def _intersite_covariance(rows: dict[str, Response]) -> Complexes:
    """(4, 4), with the two rows taken as independent, since their correlation is not kept."""
    full = np.zeros((2, 2, 2, 2), complex)
    for i, output in enumerate(INTERSITE_OUTPUTS):
        full[i, :, i] = rows[output].covariance if output in rows else np.nan
    return full.reshape(4, 4)


def _correlation(covariance: Complexes) -> Complexes:
    """(3, 3) with which Sounding.covariance() gives the blocks of `covariance` (6, 6) their traces.

    Keeping traces means that turning back restores the summed variance of each row.
    """
    blocks = np.nan_to_num(covariance).reshape(3, 2, 3, 2)
    variances, axes = np.linalg.eigh(np.einsum("iaib->iab", blocks))
    roots = (axes * np.sqrt(np.maximum(variances, 0))[:, None]) @ axes.conj().mT
    scale = np.einsum("iab,kba->ik", roots, roots).real
    correlation = np.einsum("iaka->ik", blocks) / np.where(scale > 0, scale, np.inf)
    np.fill_diagonal(correlation, 1)
    # Rows of very unlike shape can ask for more than full correlation, and so negative variances.
    excess = max(0.0, -np.linalg.eigvalsh(correlation)[0])
    return np.asarray((correlation + excess * np.eye(3)) / (1 + excess))
