import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.stats import chi2

from mtwatch.kernels import mcd as kernel
from mtwatch.kernels.mcd import Ellipsoid, mcd, squared_distances
from mtwatch.kernels.mcd_starts import SEVENTH, robust_scales, start_distances

TABLE_1 = {0.5: 1.83, 0.75: 2.32, 0.9: 2.79, 0.95: 3.08, 0.975: 3.33, 0.99: 3.64, 0.995: 3.85}


def cloud(count, seed=0, outliers=0.0):
    rng = np.random.default_rng(seed)
    points = (np.eye(4) + 0.4 * rng.standard_normal((4, 4))) @ rng.standard_normal((4, count))
    points[:, : int(outliers * count)] += 12
    return points


def plain_distances(points, subset):
    centred = points - subset.mean(axis=1, keepdims=True)
    return np.sum(centred * np.linalg.solve(np.cov(subset), centred), axis=0)


def test_distances_against_numpy():
    points = cloud(200)
    found = squared_distances(points, Ellipsoid(points.mean(axis=1), np.cov(points)))
    assert_allclose(found, plain_distances(points, points))


@pytest.mark.parametrize("count", [31, 1200])
def test_the_six_starts_against_numpy(count):
    z = cloud(count, count, 0.2)
    ranks, norm, unit = stats.rankdata(z, axis=1), np.linalg.norm(z, axis=0), np.eye(4)
    plus, minus = (robust_scales((unit + s * unit[:, None]).reshape(16, 4) @ z) for s in (1, -1))
    shapes = [
        *map(np.corrcoef, (np.tanh(z), ranks, stats.norm.ppf((ranks - 1 / 3) / (count + 1 / 3)))),
        z / norm**2 @ z.T,
        np.cov(z[:, norm <= np.median(norm)]),
        np.where(unit, 1, (plus**2 - minus**2).reshape(4, 4) / 4),
    ]
    for shape, found in zip(shapes, start_distances(z), strict=False):
        axes = np.linalg.eigh(shape)[1]
        sphered = axes / robust_scales(axes.T @ z) @ axes.T @ z
        assert_allclose(found, np.sum((sphered.T - np.median(sphered, axis=1)) ** 2, axis=1))


@pytest.mark.parametrize("count", [30, 500, 1500])
def test_concentration_steps_against_numpy(count):
    points, half = cloud(count, count, 0.3), (count + 5) // 2
    starts, ends = start_distances(points)[:SEVENTH], []
    for squared in starts:
        for _ in range(60):
            subset = points[:, np.argsort(squared)[:half]]
            squared = plain_distances(points, subset)
        ends.append((np.linalg.slogdet(np.cov(subset))[1], subset.mean(axis=1), squared))
    expected, mean, squared = min(ends, key=lambda end: end[0]), np.empty(4), np.empty(count)
    _, log_determinant = kernel._concentrate(points, starts, half, mean, squared)
    for found, wanted in zip((log_determinant, mean, squared), expected, strict=True):
        assert_allclose(found, wanted)


@pytest.mark.parametrize(("count", "clouds", "slack"), [(5000, 4, 0.012), (100, 100, 0.035)])
def test_the_thresholds_of_table_1_keep_their_share_of_gaussian_events(count, clouds, slack):
    distance = np.concatenate([mcd(cloud(count, seed)).distance for seed in range(clouds)])
    for share, threshold in TABLE_1.items():
        assert chi2.cdf(threshold**2, 4) == pytest.approx(share, abs=0.003)
        assert np.mean(distance <= threshold) == pytest.approx(share, abs=slack)


@pytest.mark.parametrize("count", [100, 2000])
def test_a_second_cluster_of_45_per_cent_is_rejected(count):
    found, outliers = mcd(cloud(count, 3, 0.45)), int(0.45 * count)
    assert not found.kept[:outliers].any() and found.kept[outliers:].mean() > 0.95
    assert np.abs(found.fit.centre).max() < 0.4


def test_the_adjacent_period_finds_a_tight_half_that_the_six_starts_miss():
    rng = np.random.default_rng(0)
    points = rng.standard_normal((4, 400))
    axis = np.array([1, 1, 1, 1]) / 2
    points[:, :205] -= 0.9999 * np.outer(axis, axis @ points[:, :205])
    points[:, :205] *= 6
    flat = Ellipsoid(np.zeros(4), np.eye(4) - 0.999999 * np.outer(axis, axis))
    alone, helped = mcd(points), mcd(points, flat)
    assert helped.start == 7 and helped.raw_log_determinant < alone.raw_log_determinant - 1


def test_a_wrong_adjacent_period_does_no_harm():
    points = cloud(300, 1, 0.3)
    misled = mcd(points, Ellipsoid(np.full(4, 12.0), np.eye(4)))
    assert_allclose(misled.fit.centre, mcd(points).fit.centre)


def test_units_do_not_matter():
    points, scale = cloud(300, 2, 0.2), np.array([[1e-9], [1], [1e6], [3]])
    assert_allclose(mcd(points * scale + 5 * scale).distance, mcd(points).distance, rtol=1e-6)


def test_degenerate_clouds_have_no_fit():
    points = cloud(100)
    assert mcd(points[:, :8]) is None
    assert mcd(points[[0, 1, 2, 2]]) is None
    assert mcd(points * [[1], [1], [1], [0]]) is None
