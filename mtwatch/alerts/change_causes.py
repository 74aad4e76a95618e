"""What has changed a transfer function: the sensors or the surface, or the earth beneath.

A gain, a static shift or a moved sensor multiplies it by one real matrix at every period. If that
acts on the electric side, it leaves the phase tensor as it was (Caldwell and others 2004).
"""

from typing import NamedTuple

import numpy as np

from mtwatch.alerts.baseline import Comparison
from mtwatch.alerts.state_machine import Finding
from mtwatch.alerts.wiring import TURNED_DEG
from mtwatch.model.arrays import Complexes, Floats
from mtwatch.model.sounding import INTERSITE_OUTPUTS, Sounding

LEAST_UNEXPLAINED = 0.02  # of the change's power; less is put down to the estimates themselves
TREND_MISFIT = 11.0  # six real terms take this much by chance once in a thousand
_ACCEPT = "to accept it, give the site a later start in alerts.baselines"


class Mixing(NamedTuple):
    pair: str  # "e" or "h"
    matrix: Floats  # (2, 2) from what that pair read before to what it reads now
    misfit: float  # chi-squared
    explains: bool


def _fit(design: Complexes, change: Complexes, weight: Floats) -> tuple[Floats, float]:
    """Real x for which design (n, k) @ x is `change` (n,), and the misfit."""
    normal = ((design.conj().T * weight) @ design).real
    ridge = (1e-9 * np.trace(normal) + 1e-300) * np.eye(len(normal))
    found = np.linalg.solve(normal + ridge, ((design.conj().T * weight) @ change).real)
    return found, float(weight @ np.abs(change - design @ found) ** 2)


def mixings(comparison: Comparison) -> list[Mixing]:
    """Of the electric and of the magnetic pair, the better first."""
    old, change = np.nan_to_num(comparison.old), np.nan_to_num(comparison.new - comparison.old)
    weight = np.nan_to_num(1 / comparison.variance)
    misfits = (weight[..., None] * np.abs(change) ** 2).sum(axis=(0, 2))
    count = 2 * np.count_nonzero(weight)
    allowed = count + 4 * np.sqrt(count) + LEAST_UNEXPLAINED * misfits.sum()

    columns = old[:, :2].transpose(0, 2, 1).reshape(-1, 2)
    rows = [_fit(columns, change[:, i].ravel(), weight[:, i].repeat(2)) for i in (0, 1)]
    electric = np.eye(2) + [row for row, _ in rows], misfits[2] + sum(left for _, left in rows)
    fits = [_fit(old.reshape(-1, 2), change[..., j].ravel(), weight.ravel()) for j in (0, 1)]
    inverse = np.eye(2) + np.transpose([column for column, _ in fits])
    magnetic = np.linalg.pinv(inverse), sum(left for _, left in fits)
    found = [
        Mixing(pair, matrix, float(misfit), bool(misfit < allowed))
        for pair, (matrix, misfit) in (("e", electric), ("h", magnetic))
    ]
    return sorted(found, key=lambda each: each.misfit)


def _has_trend(comparison: Comparison, pair: str) -> bool:
    """Whether phases have moved, or the change grows with period, beyond what a mixing gives.

    So few terms make a far keener test than the misfit of all the elements.
    """
    old, change = np.nan_to_num(comparison.old), np.nan_to_num(comparison.new - comparison.old)
    units = np.eye(4).reshape(4, 2, 2)
    if pair == "e":
        terms = [np.pad(unit, (0, 1)) @ old for unit in units]
    else:
        terms = [old @ unit for unit in units]
    slope = np.log(comparison.period_s / comparison.period_s[0])[:, None, None]
    for row in np.eye(3)[:2, :, None]:
        terms += [1j * row * old, slope * row * old, 1j * slope * row * old]
    design = np.reshape(terms, (len(terms), -1)).T
    weight = np.nan_to_num(1 / comparison.variance).repeat(2)
    plain, free = (_fit(design[:, :count], change.ravel(), weight)[1] for count in (4, len(terms)))
    whole = float(weight @ np.abs(change.ravel()) ** 2)
    return plain - free > TREND_MISFIT + LEAST_UNEXPLAINED / 4 * whole


def _factors(comparison: Comparison) -> tuple[Complexes, Floats]:
    """(periods, outputs) by which each row has been multiplied, and their weights."""
    old, power = comparison.old, np.sum(np.abs(comparison.old) ** 2, axis=-1) + 1e-300
    with np.errstate(invalid="ignore"):
        factor = np.sum(comparison.new * old.conj(), axis=-1) / power
    return np.nan_to_num(factor, nan=1.0), np.nan_to_num(power / comparison.variance)


def is_rewired(past: Comparison) -> bool:
    """Whether a sensor has been reversed, swapped or turned, which is no change of the earth."""
    factor, weight = (each[:, 2] for each in _factors(past))
    if weight.sum() > 400 and abs(np.average(factor, weights=weight) + 1) < 0.3:
        return True
    if np.isfinite(past.variance[:, :2]).all(axis=1).sum() < 3:  # one row would fit any mixing
        return False
    best = mixings(past)[0]
    cosines = best.matrix.diagonal() / (np.linalg.norm(best.matrix, axis=1) + 1e-300)
    return bool(best.explains and cosines.min() < np.cos(np.radians(TURNED_DEG)))


def describe_intersite(comparison: Comparison, sounding: Sounding) -> Finding:
    apart = np.linalg.norm(comparison.new - comparison.old, axis=2)
    place = np.nanargmax(apart - 3 * np.sqrt(comparison.variance))
    period, row = np.unravel_index(place, apart.shape)
    period_s, output = comparison.period_s[period], INTERSITE_OUTPUTS[row]
    remote = next(iter(sounding.response(period_s, output).remotes), "its remote")
    return Finding(
        "intersite",
        f"the inter-station function of {output} against {remote} has changed by "
        f"{apart[period, row]:.2g} at {period_s:.3g} s",
        f"Check the magnetometers here and at {remote}, where the change may lie too; {_ACCEPT}",
    )


def describe_change(comparison: Comparison, is_of_tipper: bool) -> Finding:
    factor, weight = _factors(comparison)
    best = mixings(comparison)[0]
    rows = [i for i in (0, 1) if weight[:, i].any()]
    if not rows or (is_of_tipper and not best.explains):
        return _describe_tipper(comparison)
    if best.explains and not _has_trend(comparison, best.pair):
        means = (abs(np.average(factor[:, i], weights=weight[:, i])) ** 2 - 1 for i in rows)
        sizes = [f"{100 * m:+.1f} % in {('xy', 'yx')[i]}" for i, m in zip(rows, means, strict=True)]
        what = f"apparent resistivity has changed by {' and '.join(sizes)} at all periods alike"
        if best.pair == "h" and not mixings(comparison)[1].explains:
            what += ", as with a change of gain in hx or hy"
            return Finding("gain", what, f"Check the magnetometer's gain and level; {_ACCEPT}")
        what += ", and the phase tensor has not: a change of gain, or a static shift"
        return Finding("gain", what, f"Check the electrodes, dipoles, gains and soil; {_ACCEPT}")
    # The period of the largest change that is sure, and so not always the noisiest.
    excess = np.abs(factor[:, :2] - 1) - 3 / np.sqrt(weight[:, :2] + 1e-300)
    period, row = np.unravel_index(excess.argmax(), excess.shape)
    largest = factor[period, row]
    return Finding(
        "depth",
        f"apparent resistivity has changed by {100 * (abs(largest) ** 2 - 1):+.1f} % and phase by "
        f"{np.degrees(np.angle(largest)):+.1f} degrees in {('xy', 'yx')[row]} at "
        f"{comparison.period_s[period]:.3g} s, and the phase tensor with them: a change at depth",
        f"Check the neighbouring sites, and that no filter or coil was changed; {_ACCEPT}",
    )


def _describe_tipper(comparison: Comparison) -> Finding:
    apart = np.linalg.norm(comparison.new[:, 2] - comparison.old[:, 2], axis=1)
    period = np.nanargmax(apart - 3 * np.sqrt(comparison.variance[:, 2]))
    return Finding(
        "tipper",
        f"the tipper has changed by {apart[period]:.2g} at {comparison.period_s[period]:.3g} s",
        f"Check that the magnetometer is level, and the neighbouring sites; {_ACCEPT}",
    )
