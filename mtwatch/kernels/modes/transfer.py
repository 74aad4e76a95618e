"""A transfer function within the two plane-wave modes, with errors by the block bootstrap."""

from typing import NamedTuple

import numpy as np

from mtwatch.arrays import Complexes, Floats
from mtwatch.kernels.modes.start import power

REPLICATES = 200
MOST_BLOCKS = 64
_STEPS = 4
_HUBER_POWER, _REJECTED_POWER = 2.5, 16.0  # of a window, over the median's


class Transfer(NamedTuple):
    value: Complexes  # (2,)
    replicates: Complexes  # (REPLICATES, 2) about their mean, scaled to the standard error
    weight: Floats  # (windows,)
    coherence: float
    residual_power: float


def plane_wave_transfer(
    output: Complexes, inputs: Complexes, modes: Complexes, loadings: Complexes, prior: Floats
) -> Transfer | None:
    """The ratio of the output's loadings on the modes to those of the inputs.

    `output` is (windows, bins). `inputs` and `modes` are (windows, bins, 4): two channels or
    scores, then their slopes across the band. The scores must hold none of these channels' noise.
    `loadings` (2, 2) are those of the inputs. None if the inputs do not follow the modes.
    """
    columns = np.concatenate([inputs, output[:, :, None]], axis=2)
    products: Complexes = (modes.conj().mT @ columns).reshape(len(prior), -1)  # (windows, 4 x 5)
    # A window in which the inputs leave the modes has noise in one or the other.
    astray = power(inputs[:, :, :2] - modes[:, :, :2] @ loadings.T).mean(axis=(1, 2))
    weight = prior = prior * _robust_weight(astray)
    try:
        for _ in range(_STEPS):
            misfit = power(output - inputs @ _ratio(np.dot(weight, products))).mean(axis=1)
            weight = prior * _robust_weight(misfit)

        blocks = min(MOST_BLOCKS, max(len(weight) // 2, min(len(weight), 8)))
        firsts = np.arange(blocks) * len(weight) // blocks
        sums = np.add.reduceat(products * weight[:, None], firsts)
        # Dirichlet weights leave no block out, so no replicate is singular. The seed is fixed,
        # since results must depend on the samples alone.
        draws = np.random.default_rng(0).standard_exponential((REPLICATES, blocks))
        replicates = _ratio(np.dot(draws, sums))[:, :2]
        value = _ratio(sums.sum(axis=0))[:2]
    except np.linalg.LinAlgError:
        return None
    # The four coefficients use up freedom, and the weights are held fixed though they lean
    # towards the estimate.
    freedom = 1.5 * weight.sum()
    if not np.isfinite(replicates).all() or freedom <= 6:
        return None
    widening = (blocks + 1) / (blocks - 1) * freedom / (freedom - 4) * len(weight) / weight.sum()
    residual = float(weight @ misfit / weight.sum())
    coherence = 1 - residual * weight.sum() / (weight @ power(output).mean(axis=1))
    spread = (replicates - replicates.mean(axis=0)) * np.sqrt(widening)
    return Transfer(value, spread, weight, max(float(coherence), 0.0), residual)


def _ratio(sums: Complexes) -> Complexes:
    matrices = sums.reshape(*sums.shape[:-1], 4, 5)
    return np.linalg.solve(matrices[..., :4], matrices[..., 4:])[..., 0]


def _robust_weight(misfit: Floats) -> Floats:
    relative = misfit / (np.median(misfit) + 1e-300)
    huber = _HUBER_POWER / np.maximum(relative, _HUBER_POWER)
    return np.asarray(huber * np.clip(2 - 2 * relative / _REJECTED_POWER, 0, 1))
