import numpy as np
import pytest

from benchmarks.modes import NOISE, circular, distances, papers_draw, plane_waves, rolling_draw
from mtwatch.kernels.modes.solve import estimate_scores, solve_modes, subspace_distance
from mtwatch.kernels.modes.spectrum import extra_mode, scaled_covariance
from mtwatch.kernels.modes.start import core_array, segment_weights


def spectrum(data, site):
    solution = solve_modes(data, site, 4)
    matrix = scaled_covariance(data, site, solution).matrix
    return np.linalg.eigvalsh(matrix)[::-1], extra_mode(matrix, site[solution.linked])


def test_subspace_distance_ignores_mixing():
    axes, mixing = np.eye(4, dtype=complex), np.array([[1, 2j], [3, 1]])
    assert subspace_distance(axes[:, :2], axes[:, :2] @ mixing) == pytest.approx(0, abs=1e-12)
    assert subspace_distance(axes[:, :2], axes[:, 2:]) == pytest.approx(1)


def test_scores_are_equation_16():
    rng = np.random.default_rng(0)
    loadings, values, precision = circular(rng, 7, 3), circular(rng, 7, 4), rng.random((7, 4))
    precision[:3, 1] = 0
    for j, scores in enumerate(estimate_scores(loadings, values, precision).T):
        weighted = loadings.conj().T * precision[:, j]
        expected = np.linalg.solve(weighted @ loadings + np.eye(3), weighted @ values[:, j])
        assert scores == pytest.approx(expected)


def test_segment_weights_do_not_depend_on_how_channels_are_mixed():
    rng = np.random.default_rng(0)
    values = circular(rng, 4, 300)
    values[:, :5] *= 30
    weight = segment_weights(values)
    assert weight[:5].max() < 0.15 < 0.95 < np.median(weight)
    assert segment_weights(circular(rng, 4, 4) @ values) == pytest.approx(weight, rel=1e-5)


@pytest.mark.parametrize(("missing", "limit"), [(0.3, 0.03), (0.6, 0.05)])
def test_the_papers_array_is_recovered_where_a_zero_filled_svd_fails(missing, limit):
    for seed in range(4):
        modes, data, site = papers_draw(seed, missing)
        assert np.isnan(data).mean() == pytest.approx(missing, abs=0.005)
        robust, plain, _ = distances(modes, data, site)
        assert robust < limit < 0.2 < plain


def test_a_rolling_array_whose_ends_never_overlap_is_recovered():
    modes, data, site = rolling_draw(0, together=3)
    channels, segments = core_array(np.isfinite(data), site)
    assert np.isfinite(data[np.ix_(channels, segments)]).all()
    assert not np.isfinite(data[0] * data[-1]).any()
    assert distances(modes, data, site)[0] < 0.03


def test_noise_is_measured_and_a_loud_site_cannot_predict_itself():
    rng = np.random.default_rng(1)
    modes, data, site = plane_waves(rng, 4, 1500, outliers=False)
    data[:5] += 3 * np.ones((5, 1)) * circular(rng, 1500)
    found = solve_modes(data, site, 4)
    assert np.sqrt(found.noise) == pytest.approx([3] * 5 + [NOISE] * 15, rel=0.15)
    assert subspace_distance(modes, found.loadings[:, :2]) < 0.03


def test_dead_incoherent_and_lonely_channels_are_set_aside():
    rng = np.random.default_rng(2)
    modes, data, site = plane_waves(rng, 5, 800)
    data[3], data[6], data[10:15] = 0, 50 * circular(rng, 800), plane_waves(rng, 1, 800)[1]
    data[:20, 700:] = data[20:, :700] = np.nan
    found = solve_modes(data, site, 4)
    assert np.flatnonzero(~found.coherent).tolist() == [3, 6, *range(10, 15), *range(20, 25)]
    assert subspace_distance(modes[found.coherent], found.loadings[found.coherent, :2]) < 0.01


def test_sites_that_share_nothing_have_no_modes():
    rng = np.random.default_rng(3)
    site = np.repeat([0, 1], 5)
    assert solve_modes(np.vstack([plane_waves(rng, 1, 500)[1] for _ in "ab"]), site, 4) is None
    data = plane_waves(rng, 2, 500)[1]
    data[:5, 250:] = data[5:, :250] = np.nan
    assert solve_modes(data, site, 4) is None
    assert solve_modes(data * np.nan, site, 4) is None


@pytest.mark.parametrize("missing", [0.01, 0.6])
def test_plane_waves_have_two_strong_eigenvalues_in_units_of_the_noise(missing):
    modes, data, site = papers_draw(5, missing)
    eigenvalues, extra = spectrum(data, site)
    assert eigenvalues[:2] == pytest.approx(np.linalg.svd(modes / NOISE)[1] ** 2, rel=0.5)
    assert eigenvalues[2] < 5
    assert extra is None


@pytest.mark.parametrize(("sites", "noisy"), [(2, [1]), (3, [0, 2]), (6, [1, 2]), (6, [4])])
def test_noise_that_breaks_the_impedance_is_local_even_if_neighbours_share_it(sites, noisy):
    rng = np.random.default_rng(4)
    _, data, site = plane_waves(rng, sites, 800, outliers=False)
    rows = np.isin(site, noisy)
    data[rows] += np.outer(np.tile([1, 0.5, 0.3, 9, -7], len(noisy)), circular(rng, 800))
    eigenvalues, extra = spectrum(data, site)
    assert eigenvalues[2] > 30
    assert (extra.kind, list(extra.sites)) == ("coherent_noise", noisy)


def test_separate_noise_at_every_site_is_not_the_source():
    rng = np.random.default_rng(5)
    _, data, site = plane_waves(rng, 3, 800, outliers=False)
    data += np.kron(np.eye(3), [[1], [0.5], [0.3], [9], [-7]]) @ circular(rng, 3, 800) / 2
    assert spectrum(data, site)[1] == ("coherent_noise", (0, 1, 2))


def test_noise_that_has_a_sites_own_impedance_is_laid_at_that_site():
    rng = np.random.default_rng(7)
    modes, data, site = plane_waves(rng, 4, 800, outliers=False)
    data[5:10] += np.outer(modes[5:10, 0], circular(rng, 800))
    assert spectrum(data, site)[1] == ("coherent_noise", (1,))


@pytest.mark.parametrize("sites", [2, 3, 6])
@pytest.mark.parametrize("vertical", [0.0, 1.5])
def test_a_gradient_is_the_source(sites, vertical):
    rng = np.random.default_rng(6)
    modes, data, site = plane_waves(rng, sites, 800, outliers=False)
    gradient = modes[:, 0] * np.linspace(-0.5, 0.5, sites)[site]
    gradient[2::5] += vertical
    data += np.outer(gradient, circular(rng, 800))
    assert spectrum(data, site)[1].kind == "source_field"
