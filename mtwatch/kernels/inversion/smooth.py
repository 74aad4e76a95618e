"""Gauss-Newton inversion for a smooth model, with the smoothing chosen from the data.

The weight of roughness is that of greatest marginal likelihood in the linearised problem. Unlike
a search for a target misfit, this needs no target that outliers would put out of reach: they
raise the estimate of the noise, the model stays smooth, and they stand out from it.
"""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mtwatch.kernels.inversion.culling import Data
from mtwatch.model.arrays import Bools, Floats

MOST_STEPS = 30
LOG_RESISTIVITY_LIMITS = (-3.0, 7.0)
_WEIGHTS = np.logspace(-1, 5, 121)
_FASTEST_COOLING = 10.0  # the linearisation cannot be trusted for a longer leap
_LONGEST_STEP_DECADES = 1.5
_SMALLNESS = 1e-2  # the pull of the whole model to the reference; it only makes the prior proper


class Forward(Protocol):
    def __call__(self, model: Floats) -> tuple[Floats, Callable[[], Floats]]:
        """The predicted data (n,), and a function that gives their Jacobian (n, cells)."""


def roughness(*shape: int) -> Any:
    """Sparse R, for which m R m is the sum of squared steps between neighbours on a grid."""
    cells = int(np.prod(shape))
    total = sparse.identity(cells) * _SMALLNESS / cells
    for axis, count in enumerate(shape):
        step = sparse.diags([-1.0, 1.0], [0, 1], shape=(count - 1, count))
        before, after = int(np.prod(shape[:axis])), int(np.prod(shape[axis + 1 :]))
        total += sparse.kron(sparse.kron(sparse.identity(before), step.T @ step), np.eye(after))
    return sparse.csc_matrix(total)


def invert_smooth(
    forward: Forward,
    data: Data,
    used: Bools,
    penalty: Any,
    start: Floats,
    tolerance: float = 1e-3,
) -> tuple[Floats, Floats]:
    """The model (cells,) in log10 ohm m and its prediction (n,). `penalty` is from roughness().

    It stops once a step lowers the objective by less than the share `tolerance`.
    """
    reference = np.median(start)
    prior = splu(penalty)

    def objective(model: Floats, predicted: Floats, weight: float) -> float:
        misfit, offset = data.residual(predicted)[used], model - reference
        return float(misfit @ misfit + weight * offset @ (penalty @ offset))

    model, weight = start, (_WEIGHTS[-1] / 10 if np.ptp(start) == 0 else 0.0)
    predicted, jacobian = forward(model)
    for _ in range(MOST_STEPS):
        slope = (jacobian() / data.error[:, None])[used]
        target = data.residual(predicted)[used] + slope @ (model - reference)
        spread = prior.solve(slope.T)
        power, axes = np.linalg.eigh(slope @ spread)
        power, target = np.maximum(power, 0), target @ axes
        likeliest = _likeliest_weight(power, target)
        weight = max(likeliest, weight / _FASTEST_COOLING)
        step = reference + spread @ (axes @ (target / (power + weight))) - model
        step *= _LONGEST_STEP_DECADES / max(np.abs(step).max(), _LONGEST_STEP_DECADES)

        before = objective(model, predicted, weight)
        for length in (1.0, 0.4, 0.1):
            trial = np.clip(model + length * step, *LOG_RESISTIVITY_LIMITS)
            trial_predicted, trial_jacobian = forward(trial)
            if (after := objective(trial, trial_predicted, weight)) < before:
                break
        else:
            break
        model, predicted, jacobian = trial, trial_predicted, trial_jacobian
        if weight == likeliest and before - after < tolerance * before:
            break
    return model, predicted


def _likeliest_weight(power: Floats, target: Floats) -> float:
    """The errors may be too small by a common factor, but are never taken to be too large."""
    inflation = 1 + power / _WEIGHTS[:, None]
    misfit = np.sum(target**2 / inflation, axis=1)
    variance = np.maximum(misfit / len(target), 1)
    deviance = np.log(inflation).sum(axis=1) + misfit / variance + len(target) * np.log(variance)
    return float(_WEIGHTS[np.argmin(deviance)])
