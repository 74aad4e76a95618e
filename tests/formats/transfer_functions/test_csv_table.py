import csv

import numpy as np
import pytest

from mtwatch.estimation.rotation import rotate
from mtwatch.formats.transfer_functions import write_csv
from tests.support.soundings import make_sounding, two_dimensional, with_row, without_row


@pytest.fixture
def table(tmp_path):
    def rows(*soundings):
        write_csv(iter(soundings), tmp_path / "sites.csv")
        with (tmp_path / "sites.csv").open(newline="", encoding="utf-8") as file:
            return list(csv.DictReader(file))

    return rows


def test_a_row_holds_values_derived_quantities_and_basis(table):
    z = two_dimensional([10.0], 100, 20, phase_xy=35, phase_yx=60)[0]
    covariance = np.diag([1, 0.25]) * 50 + 0j
    sounding = with_row(make_sounding(), 10.0, "ex", value=z[0], covariance=covariance)
    sounding = with_row(sounding, 10.0, "ey", value=z[1], grade="fair")
    sounding = with_row(sounding, 10.0, "hz", value=np.array([0.1j, -0.3]))
    row = table(sounding)[0]
    numbers = {
        "period_s": 10,
        "zyx_im_mv_km_nt": z[1, 0].imag,
        "zxy_err_mv_km_nt": np.sqrt(12.5),
        "rho_xy_ohm_m": 100,
        "rho_yx_ohm_m": 20,
        "phase_yx_deg": -120,
        "phase_xy_err_deg": 30,
        "ty_re": -0.3,
        "mxy_im": sounding.values("hx")[0, 0, 1].imag,
        "pt_phi_max_deg": 60,
        "arrow_re_azimuth_deg": 90,
        "arrow_im_length": 0.1,
    }
    assert {name: float(row[name]) for name in numbers} == pytest.approx(numbers)
    words = {
        "site": "ST62",
        "end": "2024-03-02T06:30:00Z",
        "grade": "fair",
        "phase_xx_unconstrained": "true",
        "phase_xy_unconstrained": "false",
        "ex_method": "remote",
        "hz_remotes": "ST64",
        "ex_used": "170",
        "ey_rejected_distance": "7",
    }
    assert {name: row[name] for name in words} == words


def test_azimuths_run_from_north_in_any_frame(table):
    sounding = make_sounding(periods_s=[10.0])
    north, turned = table(sounding, rotate(sounding, 40))
    assert float(turned["x_azimuth_deg"]) == 40
    for name in ("pt_azimuth_deg", "pt_azimuth_err_deg", "pt_beta_deg", "arrow_re_azimuth_deg"):
        assert float(turned[name]) == pytest.approx(float(north[name]))


def test_missing_values_are_empty_cells(table):
    gappy = without_row(make_sounding(), 10.0, "ex")
    rows = table(gappy, make_sounding("E", outputs=[]), make_sounding("T", outputs=["hz"]))
    assert [row["site"] for row in rows] == ["ST62"] * 5 + ["T"] * 5
    for row in (rows[0], rows[5]):
        lost = [name for name in row if name.startswith(("zx", "rho_x", "phase_x", "pt_", "lat"))]
        assert {row[name] for name in lost} == {""}
        assert row["arrow_re_length"]
    assert rows[0]["rho_yx_ohm_m"]
    assert rows[0]["ex_reason"] == "too few events"
    assert rows[5]["ex_events"] == ""


@pytest.mark.parametrize("text", ["=1+1", "+1", "-1", "@SUM(A1)", "\t=1", "\r\n =1", "=1;=2"])
def test_text_cannot_become_a_formula(table, text):
    row = table(with_row(make_sounding(), 10.0, "ex", reason=text))[0]
    assert row["ex_reason"] == "'" + text.strip().replace(";", ",")
    assert row["zyx_re_mv_km_nt"].startswith("-")


def test_a_failure_half_way_keeps_the_old_file(tmp_path):
    def soundings():
        yield make_sounding()
        raise KeyboardInterrupt

    path = tmp_path / "sites.csv"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt):
        write_csv(soundings(), path)
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]
