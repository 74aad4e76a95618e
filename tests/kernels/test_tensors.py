import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mtwatch.kernels import tensors
from tests.support.soundings import circular, random_covariance, two_dimensional

NAN = complex(np.nan, np.nan)
DRAWS = 40_000
Z_3D = np.array([[0.8 - 0.9j, 3 + 6j], [-5 - 2.5j, -0.4 - 1.1j]])


def draws(rng, value, covariance):
    errors = circular(rng, DRAWS, value.size) @ np.linalg.cholesky(covariance).T
    return value + errors.reshape(-1, *value.shape)


def exact(z):
    return np.zeros((len(z), 4, 4), complex)


def test_half_space():
    period_s = np.array([0.1, 10.0])
    z = np.array([70.71068, 7.071068])[:, None] * np.exp(1j * np.pi / 4) * [1, -1]
    errors = np.zeros(z.shape)
    assert_allclose(tensors.apparent_resistivity(z, errors, period_s).ohm_m, 100, rtol=1e-6)
    assert_allclose(tensors.phase(z, errors).deg, [[45, -135]] * 2)
    assert abs(z[1, 0]) * tensors.OHMS_PER_FIELD_UNIT == pytest.approx(8.886e-3, rel=1e-4)


def test_phase_error_is_an_arcsine_and_then_unconstrained():
    phase = tensors.phase(np.array([2j, 2j, 0, NAN]), np.array([1.0, 2.4, 1.0, np.nan]))
    assert_allclose(phase.err_deg, [30, 180, 180, np.nan])
    assert phase.unconstrained.tolist() == [False, True, True, False]


def test_resistivity_and_phase_errors_are_root_two_deviations():
    z, z_err, period_s = np.array([3 + 4j]), np.array([0.1]), np.array([20.0])
    noisy = z + z_err * circular(np.random.default_rng(1), DRAWS)
    rho = tensors.apparent_resistivity(z, z_err, period_s)
    assert_allclose(rho.err_ohm_m, np.sqrt(2) * np.std(4 * abs(noisy) ** 2), rtol=0.02)
    scatter_deg = np.std(np.angle(noisy, deg=True))
    assert_allclose(tensors.phase(z, z_err).err_deg, np.sqrt(2) * scatter_deg, rtol=0.02)


def test_phase_tensor_of_a_distorted_two_dimensional_earth():
    # Hx, 30 degrees east of north, drives the mode with the higher phase.
    z = tensors.rotate_impedance(two_dimensional([10], 100, 20, phase_xy=35, phase_yx=60), -30)
    distorted = np.array([[1.4, 0.5], [-0.2, 0.6]]) @ z
    found = tensors.phase_tensor(distorted, exact(z))
    angles = [found.phi_min_deg, found.phi_max_deg, found.beta_deg, found.azimuth_deg]
    assert_allclose(np.ravel(angles), [35, 60, 0, 30], atol=1e-10)


def test_phase_tensor_is_rebuilt_from_its_angles():
    found = tensors.phase_tensor(Z_3D[None], exact([Z_3D]))
    alpha, beta = found.alpha_deg[0], found.beta_deg[0]
    axes = np.diag(np.tan(np.radians([found.phi_max_deg[0], found.phi_min_deg[0]])))
    rebuilt = tensors.rotation_matrix(alpha - beta).T @ axes @ tensors.rotation_matrix(alpha + beta)
    assert abs(beta) > 1
    assert_allclose(rebuilt, np.linalg.solve(Z_3D.real, Z_3D.imag))


def test_a_layered_earth_has_no_azimuth():
    z = tensors.rotate_impedance(two_dimensional([10]), 17)
    found = tensors.phase_tensor(z, 0.01 * np.eye(4, dtype=complex)[None])
    assert_allclose([found.phi_min_deg, found.phi_max_deg], 45)
    assert np.isnan([found.alpha_deg, found.azimuth_deg]).all()
    assert found.phi_max_err_deg > 0


@pytest.mark.parametrize("seed", range(3))
def test_phase_tensor_errors_match_monte_carlo(seed):
    rng = np.random.default_rng(seed)
    covariance = 1e-3 * random_covariance(rng, 4)
    noisy = draws(rng, Z_3D, covariance)
    stated = tensors.phase_tensor(Z_3D[None], covariance[None])
    found = tensors.phase_tensor(noisy, exact(noisy))
    for name, values, error in zip(found._fields[::2], found[::2], stated[1::2], strict=True):
        assert_allclose(error[0], values.std(axis=0), rtol=0.02, err_msg=name)


def test_real_arrow_points_at_a_buried_current():
    # A current flowing north, 3 km east of the site and 4 km down, adds to a field along y.
    anomaly = np.cross([1, 0, 0], [0, -3, -4]) / 25
    tipper = np.array([[0, anomaly[2] / (1 + anomaly[1])]]) + np.array([0.1j, 0])
    arrows = tensors.induction_arrows(tipper, np.zeros((1, 2, 2), complex))
    assert_allclose([arrows.real.azimuth_deg, arrows.real.length], [[90], [3 / 29]])
    assert_allclose([arrows.imaginary.azimuth_deg, arrows.imaginary.length], [[180], [0.1]])


def test_arrow_errors_match_monte_carlo():
    rng = np.random.default_rng(2)
    tipper, covariance = np.array([0.3 + 0.1j, -0.2 + 0.25j]), 1e-4 * random_covariance(rng, 2)
    stated = tensors.induction_arrows(tipper[None], covariance[None])
    found = tensors.induction_arrows(draws(rng, tipper, covariance), np.zeros((DRAWS, 2, 2)))
    for arrow, scattered in zip(stated, found, strict=True):
        assert_allclose(arrow.length_err, scattered.length.std(), rtol=0.02)
        assert_allclose(arrow.azimuth_err_deg, scattered.azimuth_deg.std(), rtol=0.02)


def test_missing_and_degenerate_periods_leave_the_others_alone():
    z = np.array([Z_3D, [[NAN, NAN], Z_3D[1]], np.zeros((2, 2)), np.ones((2, 2)) * (1 + 1j)])
    found = tensors.phase_tensor(z, np.tile(np.eye(4, dtype=complex), (4, 1, 1)))
    for values in found:
        assert np.isfinite(values[0]).all()
        assert np.isnan(values[1:]).all()
    arrow = tensors.induction_arrows(z[:3, 0], np.tile(np.eye(2, dtype=complex), (3, 1, 1))).real
    assert_array_equal(arrow.length[1:], [np.nan, 0])
    assert np.isnan(arrow.azimuth_deg).tolist() == [False, True, True]


def test_rotated_tensors_relate_the_rotated_fields():
    cos, sin = np.cos(np.radians(25)), np.sin(np.radians(25))
    new_axes = np.array([[cos, sin], [-sin, cos]])
    h, tipper = np.array([1 + 2j, -0.5j]), np.array([0.2 + 0.1j, -0.3j])
    assert_allclose(tensors.rotate_impedance(Z_3D, 25) @ new_axes @ h, new_axes @ Z_3D @ h)
    assert_allclose(tensors.rotate_tipper(tipper, 25) @ new_axes @ h, tipper @ h)


def test_a_quarter_turn_moves_a_missing_row_without_spreading_it():
    z = np.array([[NAN, NAN], Z_3D[1]])
    assert_array_equal(tensors.rotate_impedance(z, 90), [[z[1, 1], -z[1, 0]], [NAN, NAN]])
    assert np.isnan(tensors.rotate_impedance(z, 89)).all()


@pytest.mark.parametrize("part", [slice(0, 6), slice(0, 4), slice(4, 6)])
def test_rotated_covariance_is_that_of_rotated_errors(part):
    errors = circular(np.random.default_rng(3), 8, 6)
    z = tensors.rotate_impedance(errors[:, :4].reshape(-1, 2, 2), 40).reshape(-1, 4)
    turned = np.hstack([z, tensors.rotate_tipper(errors[:, 4:], 40)])[:, part]
    covariance = errors[:, part].T @ errors[:, part].conj()
    assert_allclose(tensors.rotate_covariance(covariance, 40), turned.T @ turned.conj())


def test_nothing_heavy_is_imported():
    code = "import sys, mtwatch.formats.transfer_functions.json_document; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"numba", "scipy", "sqlalchemy", "mt_metadata"} & set(loaded)
