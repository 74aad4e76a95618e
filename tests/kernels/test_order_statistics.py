import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import median_filter

from mtwatch.kernels import order_statistics

rng = np.random.default_rng(1)
ROWS = {
    "normal": rng.standard_normal(1001),
    "even": rng.standard_normal(3000),
    "short": rng.standard_normal(6),
    "ties": rng.integers(0, 4, 900).astype(float),
    "constant": np.ones(500),
    "sorted": np.arange(800.0),
    "far apart": np.append(rng.standard_normal(300), 1e12 * rng.standard_normal(200)),
    # Every sample that `narrow` takes is low, so its first bracket misses.
    "periodic": np.tile(np.arange(10.0), 100) + 0.1 * rng.random(1000),
}
rows = pytest.mark.parametrize("row", ROWS.values(), ids=ROWS)


@rows
def test_selection_gives_any_rank(row):
    ordered, work = np.sort(row), np.empty(len(row))
    for rank in (0, 1, len(row) // 3, len(row) - 1):
        assert order_statistics.select(row.copy(), len(row), rank) == ordered[rank]
        count, below = order_statistics.narrow(row, rank, work)
        assert below <= max(rank - 1, 0) and rank < below + count
        assert_array_equal(np.sort(work[:count]), ordered[below : below + count])


@rows
def test_medians(row):
    assert order_statistics.median(row) == np.median(row)
    assert_array_equal(
        order_statistics.medians(np.array([row, -row])), [np.median(row), -np.median(row)]
    )
    members = np.arange(len(row)) % 3 > 0
    assert order_statistics.typical(row, 1.0 * members) == np.sort(row[members])[members.sum() // 2]
    heavy = np.where(np.arange(len(row)) == 1, 2.0 * len(row), 1.0)
    assert order_statistics.typical(row, heavy) == row[1]
    for length in (5, 7)[: len(row) - 5]:
        expected = median_filter(row, length, mode="mirror")
        smoothed = np.append([9e9, -9e9], row)
        order_statistics.smooth_from(smoothed, 2, length)
        assert_array_equal(smoothed, [9e9, -9e9, *expected])


@rows
def test_qn_is_the_quartile_of_all_distances(row):
    row, half = row[:600], len(row[:600]) // 2 + 1
    distances = np.sort(np.abs(row[:, None] - row)[np.triu_indices(len(row), 1)])
    expected = order_statistics.QN_CONSISTENCY * distances[half * (half - 1) // 2 - 1]
    assert_allclose(order_statistics.qn_of_sorted(np.sort(row)[None]), expected)


@rows
def test_tau_scale(row):
    spread, expected = np.median(np.abs(row - np.median(row))), 0
    if spread:
        weight = np.maximum(1 - ((row - np.median(row)) / (4.5 * spread)) ** 2, 0) ** 2
        squares = np.minimum(((row - np.average(row, weights=weight)) / spread) ** 2, 9)
        expected = order_statistics.TAU_CONSISTENCY * spread * np.sqrt(squares.mean())
    assert_allclose(order_statistics.tau_scale(row[None]), expected)


def test_both_scales_give_the_deviation_of_a_normal_sample():
    sample = 3 * np.sort(np.random.default_rng(2).standard_normal((1, 100_000)))
    assert_allclose(
        [order_statistics.qn_of_sorted(sample), order_statistics.tau_scale(sample)], 3, rtol=0.01
    )
