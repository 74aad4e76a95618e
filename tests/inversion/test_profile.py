from dataclasses import replace

import numpy as np
import pytest

from benchmarks.inversion_2d import blank_data, difference, disturbed, two_blocks
from mtwatch.inversion.impedance import Impedance
from mtwatch.inversion.profile import ProfileBackend, Simulation, invert_profile
from mtwatch.kernels.inversion.culling import invert_robustly
from mtwatch.model.errors import InputError
from mtwatch.plots.inversion import plot_profile
from mtwatch.simulator import Earth
from tests.support.earths import exact_sounding

pytestmark = pytest.mark.slow

pytest.importorskip("simpeg")

EDGES_M = np.array([-200, -60, -20, -6, -2, -1, 0, 1, 2, 6, 20, 60, 200]) * 1e3
DEPTHS_M = np.append(0, np.geomspace(20, 1e5, 80))


def test_a_layered_earth_gives_the_exact_response_in_both_modes():
    data = blank_data({"A": 500.0}, [1.0, 30.0])
    model = np.repeat(np.where(np.arange(80) < 48, 2.0, 1.0), 12)
    predicted = Simulation(EDGES_M, DEPTHS_M, data, {"A": 500.0})(model)[0]
    z = Earth.layered([100, 10], [DEPTHS_M[48]]).impedance(data.period_s)[:, 0, 1]
    rho, phase = np.log10(0.2 * data.period_s * np.abs(z) ** 2), np.degrees(np.angle(z))
    assert np.abs((predicted - np.where(data.is_phase, phase, rho)) / data.error).max() < 0.4


def test_only_tm_jumps_at_a_contact_and_the_jacobian_is_the_finite_difference():
    places = {"A": -500.0, "B": 500.0}
    forward = Simulation(EDGES_M, DEPTHS_M, blank_data(places, [10.0]), places)
    model = np.tile(np.where(np.arange(12) < 6, 1.0, 2.0), 80)
    predicted, jacobian = forward(model)
    slope, (rho_te, _, rho_tm, _) = jacobian(), predicted[4:] - predicted[:4]
    assert abs(rho_te) < 0.3 < 1.2 < rho_tm
    step = np.pad(np.random.default_rng(0).normal(size=(80, 10)), ((0, 0), (1, 1))).ravel() * 0.02
    change = (forward(model + step)[0] - forward(model - step)[0]) / 2
    assert slope @ step == pytest.approx(change, abs=0.01 * np.abs(change).max())


def test_two_blocks_come_back_once_outliers_are_culled():
    places = {name: x * 1e3 for name, x in zip("ABCD", (-45, -15, 15, 45), strict=True)}
    exact = two_blocks(places, np.geomspace(2, 100, 4), cell_m=2000.0)
    clean = disturbed(exact, np.random.default_rng(0))[0]
    planted = np.isin(np.arange(len(clean)), [4, 25, 38, 51])
    dirty = replace(clean, value=clean.value + 15 * planted * clean.error)
    reference = invert_robustly(ProfileBackend(clean, places), clean, cull=False).model
    robust = invert_robustly(ProfileBackend(clean, places), dirty)
    assert robust.fit.culled[planted].all()
    assert robust.fit.rms < 1.15 < 2 < robust.fit.first_rms
    assert np.quantile(difference(robust.model, reference, places), 0.9) < 0.1
    layer = robust.model.resistivity_ohm_m[np.searchsorted(robust.model.depth_m, 15e3) - 1]
    conductor, resistor = layer[np.searchsorted(robust.model.edge_m, [-15e3, 15e3]) - 1]
    assert conductor < 60 < 110 < resistor


def sites(count, placed=True):
    periods_s, earth = np.geomspace(3, 100, 5), Earth.half_space(30)
    places = [
        {"latitude": 0.05 * n, "longitude": (179.95 + 0.05 * n + 180) % 360 - 180}
        for n in range(count)
    ]
    return [
        Impedance.of(exact_sounding(earth, f"S{n}", periods_s, **(place if placed else {})))
        for n, place in enumerate(places)
    ]


def test_a_profile_takes_its_line_from_the_positions(tmp_path):
    profile = invert_profile(sites(3), None, 0.025)
    assert profile.strike_deg == pytest.approx(-45, abs=0.01)
    assert list(profile.distance_m.values()) == pytest.approx([0, 7863, 15725], abs=5)
    assert profile.models[1].layers.resistivity_ohm_m == pytest.approx(30, rel=0.05)
    plot_profile(profile, tmp_path / "profile.png")
    assert (tmp_path / "profile.png").stat().st_size > 20_000


def test_a_profile_needs_three_placed_sites():
    with pytest.raises(InputError, match="none for S0, S1, S2"):
        invert_profile(sites(3, placed=False), None, 0.025)
    with pytest.raises(InputError, match="3 or more places"):
        invert_profile(sites(2), None, 0.025)
