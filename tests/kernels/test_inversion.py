import math

import numpy as np
import pytest
from scipy.stats import norm

from benchmarks.inversion import measure, sounding_pair
from mtwatch.inversion.impedance import observations
from mtwatch.kernels.inversion.culling import Data, invert_robustly
from mtwatch.kernels.inversion.layered import MU0, invert_layers, layered_impedance
from mtwatch.kernels.inversion.outliers import find_outliers, information, quantile_plot
from mtwatch.kernels.tensors import OHMS_PER_FIELD_UNIT
from mtwatch.simulator import Earth

PERIODS_S = np.geomspace(1e-3, 1e4, 15)
DEPTHS_M, OHM_M = np.array([0, 300, 2000, 15000.0]), np.array([80, 5, 900, 20.0])


def within_band(plot):
    return np.all((plot.lower <= plot.residual) & (plot.residual <= plot.upper))


def test_a_half_space_has_its_own_resistivity_and_45_degrees():
    z = layered_impedance(PERIODS_S, DEPTHS_M, np.full(4, 100.0))[0]
    assert np.abs(z) ** 2 * PERIODS_S / (2 * np.pi * MU0) == pytest.approx(100)
    assert np.degrees(np.angle(z)) == pytest.approx(45)


def test_layers_agree_with_the_simulator():
    expected = Earth.layered(OHM_M, np.diff(DEPTHS_M)).impedance(PERIODS_S)[:, 0, 1]
    z = layered_impedance(PERIODS_S, DEPTHS_M, OHM_M)[0]
    assert z / OHMS_PER_FIELD_UNIT == pytest.approx(expected)


def test_the_jacobian_is_the_finite_difference():
    slope = layered_impedance(PERIODS_S, DEPTHS_M, OHM_M)[1]
    for layer, step in enumerate(1e-5 * np.eye(4)):
        up, down = (
            layered_impedance(PERIODS_S, DEPTHS_M, OHM_M * np.exp(s)) for s in (step, -step)
        )
        assert slope[:, layer] == pytest.approx(np.log(up[0] / down[0]) / 2e-5, abs=1e-8)


def test_information_is_equation_8_written_out():
    ordered = np.sort(np.append(np.random.default_rng(0).normal(size=19), [-1e9, 7]))
    for (low, high), value in np.ndenumerate(information(ordered)):
        kept = ordered[low : len(ordered) - high]
        variance = np.sum((kept - kept.mean()) ** 2) / 21
        likelihood = math.lgamma(len(kept) + 1) - 21 / 2 * math.log(2 * math.pi * variance) - 21 / 2
        assert value == pytest.approx(-2 * likelihood + 2 * (low + high + 2))


def test_outliers_are_found_at_both_ends_but_not_within_their_errors():
    residual = norm.ppf((np.arange(60) + 0.5) / 60)
    assert not find_outliers(residual).any()
    residual[[10, 20, 30]] = -9, 6, 400
    assert np.flatnonzero(find_outliers(residual)).tolist() == [10, 20, 30]
    assert np.flatnonzero(find_outliers(residual / 10)).tolist() == [30]


def test_the_band_holds_normal_samples_and_culled_ones_but_not_heavy_tails():
    rng, none = np.random.default_rng(1), np.zeros(132, bool)
    assert sum(within_band(quantile_plot(rng.normal(size=132), none)) for _ in range(50)) >= 48
    residual = rng.normal(size=132)
    residual[:12] = 30 * rng.choice([-1, 1], 12)
    assert not within_band(quantile_plot(residual, none))
    after = quantile_plot(residual, find_outliers(residual))
    assert within_band(after)
    assert len(after.residual) == 120
    assert np.abs(after.quantile).max() < 1.9  # 2.6 if it were not truncated


def test_a_culled_point_can_return():
    value = norm.ppf((np.arange(40) + 0.5) / 40)
    value[0] = 50
    data = Data(np.full(40, "A"), np.arange(40.0), np.full(40, "rho_xy"), value, np.ones(40))
    offered = []

    def dragged_by_the_outlier(data, used):
        offered.append(np.flatnonzero(~used).tolist())
        return len(offered), np.where((np.arange(40) == 1) & used[0], 20.0, 0.0)

    outcome = invert_robustly(dragged_by_the_outlier, data)
    assert offered == [[], [0, 1], [0]]
    assert (outcome.first_model, outcome.model) == (1, 3)


def test_cauchy_outliers_leave_the_model_of_the_clean_data():
    found = measure(range(15))
    assert np.median(found["rms before culling"]) > 2
    assert np.median(found["rms"]) <= 1.15
    assert np.median(found["model off"]) < 0.1 < np.median(found["model off before culling"])
    assert found["clean data lost"].mean() < 0.02


def test_longer_periods_see_deeper():
    data = observations(sounding_pair(0)[0], "xy", 0.0)
    short, whole = (invert_layers(data, data.period_s < limit)[0] for limit in (1, 1e9))
    skin_m = 503 * np.sqrt(10 ** data.value[~data.is_phase][-1] * data.period_s[-1])
    assert short.investigation_depth_m < whole.investigation_depth_m / 10
    assert 0.5 < whole.investigation_depth_m / skin_m < 2.5
