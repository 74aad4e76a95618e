from fractions import Fraction
from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import sosfilt

from mtwatch.kernels.notch import notch
from mtwatch.streams.notches import mains_sections

QUIET = 64


def filtered(values, sections, cuts):
    series, state = values.copy(), np.zeros((len(sections), 2, 5))
    zeros, level = np.zeros(5, np.int64), np.zeros((2, 5))
    for first, stop in pairwise([0, *cuts, values.shape[1]]):
        notch(series, first, stop, sections, state, zeros, level, QUIET)
    return series, level


@pytest.mark.parametrize("rate_hz", [128, 512, 4096])
def test_it_equals_scipy_however_the_series_is_cut(rate_hz):
    sections = mains_sections(Fraction(rate_hz), (50.0, 60.0))
    values = np.random.default_rng(0).normal(size=(5, 3000))
    whole, _ = filtered(values, sections, [])
    assert_allclose(whole, sosfilt(sections, values), atol=1e-10)
    assert_array_equal(filtered(values, sections, [1, 3, 50, 1075, 2999])[0], whole)


@pytest.mark.parametrize("cuts", [[], [500 + QUIET - 1], [500 + QUIET], range(7, 2000, 7)])
def test_a_dead_channel_comes_to_rest_and_its_level_is_given_back(cuts):
    sections = mains_sections(Fraction(256), (50.0,))
    values = np.random.default_rng(1).normal(size=(5, 2000))
    values[1, 500:1500] = 0
    series, level = filtered(values, sections, cuts)
    assert series[1, 500 + QUIET - 2] and not series[1, 500 + QUIET - 1 : 1500].any()
    assert_allclose(series[1, 1501:], sosfilt(sections, values[1, 1500:])[1:], atol=1e-10)
    assert_allclose(series.sum(axis=1) + level.sum(axis=0), values.sum(axis=1), atol=1e-10)
