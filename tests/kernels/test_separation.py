import numpy as np
import pytest
from numpy.testing import assert_allclose

from mtwatch.kernels import separation
from mtwatch.simulator import Earth

PERIOD_S = 4 * 2 ** np.arange(0, 7, 0.5)
VARIANCE = np.tile(1e-5 * PERIOD_S[:, None, None], (1, 2, 2))


def gaussian(rng, *shape):
    return rng.standard_normal((*shape, 2)) @ [1, 1j] / np.sqrt(2)


def test_smoothing_beats_single_bands_and_knows_its_error():
    rng, raw, left, stated = np.random.default_rng(0), [], [], []
    for _ in range(20):
        local, remote = (Earth.random(rng).magnetic(PERIOD_S) for _ in range(2))
        truth = local @ np.linalg.inv(remote)
        noise = np.sqrt(VARIANCE) * gaussian(rng, len(PERIOD_S), 2, 2)
        smooth = separation.smooth_tensor(PERIOD_S, truth + noise, VARIANCE)
        raw, left, stated = [*raw, noise], [*left, smooth.value - truth], [*stated, smooth.variance]
    assert np.linalg.norm(left) < 0.4 * np.linalg.norm(raw)
    assert 0.6 < np.mean(np.abs(left) ** 2 / stated) < 1.4


def test_a_rough_tensor_that_is_well_measured_is_left_alone():
    rough = np.eye(2) * (1 + 0.3 * np.sin(2 * np.log(PERIOD_S)))[:, None, None] + 0j
    smooth = separation.smooth_tensor(PERIOD_S, rough, np.full(rough.shape, 1e-7))
    assert_allclose(smooth.value, rough, atol=1e-3)
    assert smooth.own_weight.min() > 0.95


@pytest.mark.parametrize("delay_s", [0, -0.5, 1.5])
def test_a_clock_offset_is_found(delay_s):
    tensor = np.eye(2) * np.exp(-2j * np.pi * delay_s / PERIOD_S)[:, None, None]
    assert separation.common_delay_s(PERIOD_S, tensor, VARIANCE) == pytest.approx(delay_s, abs=0.01)


def test_with_its_own_tensor_separation_is_remote_reference():
    rng = np.random.default_rng(1)
    output, local, remote = np.split(gaussian(rng, 60, 5) @ gaussian(rng, 5, 5), [1, 3], axis=1)
    joint = np.linalg.lstsq(np.hstack([local, remote]), output[:, 0])[0]
    tensor = np.linalg.lstsq(remote, local)[0].T
    expected = np.linalg.solve(remote.conj().T @ local, remote.conj().T @ output[:, 0])
    assert_allclose(separation.natural_response(joint[:2], joint[2:], tensor), expected)


def test_the_tensors_error_reaches_the_response_as_in_a_simulation():
    rng = np.random.default_rng(2)
    tensor, remote = np.eye(2) + 0.4 * gaussian(rng, 2, 2), gaussian(rng, 2)
    variance, zero = np.array([[1, 4], [9, 2]]) * 1e-8, np.zeros(2, complex)
    drawn = tensor + np.sqrt(variance) * gaussian(rng, 40_000, 2, 2)
    contrast = separation.natural_response(zero, remote, tensor)
    expected = np.cov(separation.natural_response(zero, remote, drawn).T)
    found = separation.tensor_error_covariance(contrast, np.linalg.inv(tensor), variance)
    assert_allclose(found, expected, atol=0.02 * np.abs(expected).max())
