import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from mtwatch.kernels import wiener
from mtwatch.kernels.wiener import REACH, TAPS


@pytest.fixture
def series():
    return np.random.default_rng(2).normal(size=(4, 400))


def design(series):
    """The paper's M, as (rows, channels, taps)."""
    return sliding_window_view(series, TAPS, axis=1).transpose(1, 0, 2)


def trained(series):
    normal = wiener.empty_normal(len(series))
    wiener.accumulate(series, 0, series.shape[1], 1.0, normal)
    return normal


@pytest.mark.parametrize("stop", [20 + TAPS, 40, 400])
def test_the_normal_matrix_equals_its_twin(series, stop):
    normal = trained(series)
    wiener.accumulate(series, 20, stop, 0.25, normal)
    whole, part = (
        np.einsum("nai,nbj->baij", m, m) for m in map(design, (series, series[:, 20:stop]))
    )
    np.testing.assert_allclose(normal, (whole + 0.25 * part)[np.tril_indices(4)], atol=1e-9)


@pytest.mark.parametrize(("target", "predictors"), [(0, [1, 3]), (2, [0, 1, 3]), (3, [1])])
def test_filters_and_predictions_equal_least_squares(series, target, predictors):
    series[target] += np.convolve(series[1], [0.5, -2, 1, 0, 0.3], "same")
    series *= np.array([[1e-6], [1], [1e6], [3]])
    scale = series[predictors].std(axis=1, keepdims=True)
    matrix = design(series[predictors] / scale).reshape(-1, TAPS * len(predictors))
    observed = series[target, REACH:-REACH]
    wanted = matrix @ np.linalg.lstsq(matrix, observed)[0]

    taps, left_over = wiener.solve_filters(trained(series), target, np.array(predictors))
    predicted = wiener.predict(series, np.array(predictors), taps, REACH, 400 - REACH)
    np.testing.assert_allclose(predicted, wanted, atol=1e-4 * observed.std())
    assert left_over == pytest.approx(
        np.sum((observed - wanted) ** 2) / (observed @ observed), 1e-4
    )


def test_a_dead_predictor_gives_no_filter(series):
    series[1] = 0
    taps, left_over = wiener.solve_filters(trained(series), 0, np.array([1]))
    assert not taps.any()
    assert left_over == 1


@pytest.mark.parametrize("margin", [1, 5, 13])
def test_a_splice_takes_out_a_step_or_bridges_it(margin):
    residual = np.pad([500, -200, 40, -333.0], margin)
    assert wiener.level_shift(residual, margin) == 7
    assert wiener.splice(residual, margin, 7.0) == pytest.approx(0 * residual)
    assert wiener.splice(residual, margin, 0.0) == pytest.approx(np.pad([1.75] * 4, margin))


def test_a_splice_meets_the_record_at_both_ends(series):
    residual = series[0, :60]
    level, spliced = residual.cumsum(), wiener.splice(residual, 8, 2.5).cumsum()
    assert spliced[[0, -1]] == pytest.approx([level[0], level[-1] - 2.5])
    assert np.diff(spliced[8:-8], 2) == pytest.approx(np.zeros(42))
