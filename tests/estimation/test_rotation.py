from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mtwatch.estimation.rotation import rotate
from mtwatch.kernels.tensors import rotate_covariance, rotate_impedance, rotate_tipper
from mtwatch.model.errors import ConfigError
from mtwatch.model.sounding import Noise
from tests.support.soundings import circular, make_sounding, with_row, without_row

OUTPUTS = ("ex", "ey", "hz", "hx", "hy")


def test_the_angle_is_an_azimuth_and_every_tensor_turns():
    before = make_sounding(azimuth_deg=10.0)
    after = rotate(before, 40)
    assert after.azimuth_deg == 40
    assert_allclose(after.z, rotate_impedance(before.z, 30))
    assert_allclose(after.tipper, rotate_tipper(before.tipper, 30))
    assert_allclose(after.values("hx", "hy"), rotate_impedance(before.values("hx", "hy"), 30))
    total = [(each.errors("hx", "hy") ** 2).sum(axis=(1, 2)) for each in (before, after)]
    assert_allclose(*total)


def test_quarter_turn():
    before = make_sounding(shared_weights=False)
    after = rotate(before, 90)
    assert_array_equal(after.z[:, 0, 1], -before.z[:, 1, 0])
    assert_allclose(after.z_err[:, 0, 1], before.z_err[:, 1, 0])
    assert_allclose(after.covariance(), rotate_covariance(before.covariance(), 90))


def test_round_trip_is_exact_when_rows_share_their_weights():
    before = make_sounding()
    after = rotate(rotate(before, 30), 0)
    assert_allclose(after.values(*OUTPUTS), before.values(*OUTPUTS), atol=1e-14)
    assert_allclose(after.covariance(), before.covariance(), atol=1e-15)


def test_rows_with_their_own_weights():
    before = make_sounding(shared_weights=False)
    turned = rotate(before, 30)
    variances = rotate_covariance(before.covariance(), 30).diagonal(axis1=1, axis2=2).real
    assert_allclose(turned.errors("ex", "ey", "hz").reshape(-1, 6) ** 2, variances)
    back = rotate(turned, 0)
    assert_allclose((back.z_err**2).sum(axis=2), (before.z_err**2).sum(axis=2))


def test_extreme_rows_never_give_a_negative_variance():
    rng = np.random.default_rng(0)
    for seed in range(40):
        sounding = make_sounding(periods_s=[10.0], seed=seed)
        for output in ("ex", "ey", "hz"):
            error = circular(rng, 2)
            sounding = with_row(sounding, 10.0, output, covariance=np.outer(error, error.conj()))
        assert np.linalg.eigvalsh(rotate(sounding, 35).covariance()).min() > -1e-12


def test_a_mixed_row_takes_the_worse_grade_and_both_bases():
    changes = {"grade": "poor", "reason": "noisy", "method": "single", "remotes": ("ST70",)}
    turned = rotate(with_row(make_sounding(), 10.0, "ey", **changes), 20)
    row = turned.response(10.0, "ex")
    assert (row.grade, row.reason, row.method) == ("poor", "noisy", "remote+single")
    assert row.remotes == ("ST64", "ST70")
    assert turned.response(10.0, "hz").grade == "good"


@pytest.mark.parametrize(("azimuth_deg", "lost"), [(20, {"ex", "ey"}), (90, {"ex"}), (180, {"ey"})])
def test_a_missing_row_spoils_only_those_that_need_it(azimuth_deg, lost):
    turned = rotate(without_row(make_sounding(), 10.0, "ey"), azimuth_deg)
    for row in turned.responses:
        if row.period_s == 10 and row.output in lost:
            assert not row.available
            assert "too few events" in row.reason
            assert np.isnan(row.value).all()
        else:
            assert np.isfinite([*row.value, *row.error, *row.correlation]).all()


def test_a_tipper_site_gains_no_rows():
    turned = rotate(make_sounding(outputs=["hz"]), 20)
    assert {row.output for row in turned.responses} == {"hz"}
    assert turned.grade(10.0) == "good"


def test_rows_against_different_remotes_are_not_mixed():
    turned = rotate(with_row(make_sounding(), 10.0, "hy", remotes=("ST70",)), 20)
    assert "same remote" in turned.response(10.0, "hx").reason
    assert np.isnan(turned.values("hx", "hy")[0]).all()


def test_the_noise_transfer_function_turns():
    sounding = make_sounding(outputs=["ex", "ey"], periods_s=[10.0])
    rows = [replace(row, noise=Noise(1j * row.value, 0.6, 0.3)) for row in sounding.responses]
    turned = rotate(replace(sounding, responses=tuple(rows)), 35)
    assert_allclose([row.noise.value for row in turned.responses], 1j * turned.z[0])
    half = rotate(replace(sounding, responses=(rows[0], sounding.responses[1])), 35)
    assert [row.noise for row in half.responses] == [None, None]


def test_an_azimuth_must_be_a_number():
    with pytest.raises(ConfigError, match="degrees"):
        rotate(make_sounding(), np.nan)
