"""Kernels that only add up, each against the same in plain NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mtwatch.kernels import blocks, events
from mtwatch.kernels.levelling import levelled_products
from mtwatch.kernels.modes import segments


def gaussian(*shape):
    return np.random.default_rng(sum(shape)).standard_normal((*shape, 2)) @ [1, 1j]


def test_a_spectral_block_and_its_noise():
    table, rows = gaussian(8, 60, 3).astype(np.complex64), np.arange(5, 60, 2)
    table[4] += 3 * table[0]
    weight, packed = np.linspace(1, 2, len(rows)), np.empty((1, 8, 8), np.float32)
    blocks.mean_products(table, np.arange(4) < 3, rows, weight, packed[0])
    flat = (table[:, rows] * np.sqrt(weight)[:, None]).reshape(8, -1) * (np.arange(8) < 6)[:, None]
    assert_allclose(events.unpack_matrices(packed[0]), flat @ flat.conj().T, rtol=1e-5)
    (left,) = np.linalg.lstsq(flat[:4].T, flat[4])[1]
    explained = np.vdot(flat[4], flat[4]).real - left
    assert blocks.block_noise(packed, 4, 0) == pytest.approx((left, left / explained), rel=1e-4)


def test_power_is_relative_to_the_median_of_the_complete_windows():
    table, complete = gaussian(6, 40, 3), np.arange(40) % 3 > 0
    power = np.sum(np.abs(table[[2, 4], :, :2]) ** 2, axis=2)
    expected = power / np.median(power[:, complete], axis=1)[:, None]
    assert_allclose(blocks.relative_power(table, np.array([1, 2]), 2, complete), expected)


def test_a_spike_does_not_decide_levelled_products():
    values = gaussian(4, 400)
    values[:, 7], values[2, 9] = 1e6, np.nan
    products, count = levelled_products(values)
    assert count == 399
    assert_allclose(products / products[0, 0], np.eye(4), atol=0.2)


def test_scores_and_their_spread():
    loadings, values, rows = gaussian(7, 3), gaussian(7, 20), np.array([0, 2, 3, 6])
    precision = np.abs(gaussian(20, 7).T.copy())
    spread, evidence = segments.normal_equations(loadings, rows, values, precision)
    scores, mixing = segments.posterior(spread, evidence), gaussian(5, 2)
    variance, power = segments.carried_errors(mixing, spread)
    for s in range(20):
        weighted = loadings[rows].conj().T * precision[rows, s]
        inverse = np.linalg.inv(np.eye(3) + weighted @ loadings[rows])
        assert_allclose(spread[..., s], inverse)
        assert_allclose(scores[:, s], inverse @ weighted @ values[rows, s])
        assert_allclose(variance[:, s], np.diag(mixing @ inverse[:2, :2] @ mixing.conj().T))
        assert_allclose(power[:, s], np.sum(np.abs(mixing @ inverse[:2]) ** 2, axis=1))


def test_the_typical_power_of_gaussian_values_is_their_mean():
    powers, counted = np.abs(gaussian(3, 20_000)) ** 2, np.ones((3, 20_000), bool)
    powers[1, ::2], counted[1, ::2], counted[2] = 1e9, False, False
    assert_allclose(segments.typical_power(powers, counted), [2, 2, 0], rtol=0.04)
