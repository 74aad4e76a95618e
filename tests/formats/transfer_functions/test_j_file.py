import numpy as np
import pytest
from numpy.testing import assert_allclose

from mtwatch.formats.transfer_functions.reader import read_impedance
from mtwatch.model.errors import InputError
from tests.support.formats import saved
from tests.support.soundings import two_dimensional

PERIODS_S = np.array([0.1, 1.0, 10.0, 100.0])
Z = two_dimensional(PERIODS_S, 100, 30, 55, 35)
OHMS = 4e-4 * np.pi
TOP = "# made up\n>LATITUDE = -34.5\n>LONGITUDE = 138.75\n>ELEVATION =\n>AZIMUTH = 30.0\nS07\n"


def block(heading, *columns):
    rows = [" ".join(f"{cell:.8g}" for cell in row) for row in zip(*columns, strict=True)]
    return "\n".join([heading, str(len(rows)), *rows, ""])


def impedances(label, scale, z=Z, periods=PERIODS_S, weights=(1, 1, 1, 1)):
    return "".join(
        block(f"Z{name} {label}", periods, v.real, v.imag, 0.02 * abs(v), weights)
        for name, v in (("XY", z[:, 0, 1] * scale), ("YX", z[:, 1, 0] * scale))
    )


def resistivities(names=("XY", "YX")):
    one, error_deg = np.ones(4), np.degrees(0.02)
    return "".join(
        block(f"R{name}", PERIODS_S, rho, deg, rho, rho, deg + error_deg, deg - error_deg, one, one)
        for name, rho, deg in zip(names, (100 * one, 30 * one), (55 * one, 35 * one), strict=True)
    )


@pytest.mark.parametrize(
    "body",
    [
        impedances("S.I.", OHMS),
        impedances("field units", 1),
        impedances("S.I.", 1) + resistivities(),
        "#BIRRP Version 5\n" + impedances("S.I.", 1, Z.conj()),
        impedances("SI units (ohms)", OHMS, periods=-1 / PERIODS_S),
        resistivities(),
        resistivities(("TE", "TM")),
    ],
    ids=["ohms", "field", "mislabelled", "BIRRP", "frequencies", "resistivities", "modes"],
)
def test_every_spelling_gives_the_same_impedance(body, tmp_path):
    found = read_impedance(saved(tmp_path / "x.j", (TOP + body).encode("utf-16")))
    assert (found.site, found.latitude, found.longitude) == ("S07", -34.5, 138.75)
    assert_allclose(found.period_s, PERIODS_S)
    assert_allclose(found.azimuth_deg, 30)
    assert_allclose(found.z, Z, rtol=1e-6)
    assert_allclose(found.z_err, 0.02 * abs(Z), rtol=1e-5)


def test_missing_and_rejected_rows_are_left_out(tmp_path):
    body = impedances("field", 1, periods=[0.1, 1, 10, -999], weights=[1, -1, 1, 1])
    assert_allclose(read_impedance(saved(tmp_path / "x.j", TOP + body)).z, Z[[0, 2]], rtol=1e-6)


@pytest.mark.parametrize(
    ("body", "cause"),
    [(2 * impedances("S.I.", 1), "several sites"), (impedances("", 9) + resistivities(), "agree")],
    ids=["sites", "units"],
)
def test_a_file_that_contradicts_itself_is_refused(body, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        read_impedance(saved(tmp_path / "x.j", TOP + body))


def test_a_file_as_birrp_leaves_it_and_authors_edit_it(tmp_path):
    top = "#deltat=\n 86400.0\n>LATITUDE = \0\0P\0\n>LONGITUDE = U\0\n>AZIMUTH = 0\n/out/S07\n"
    found = read_impedance(saved(tmp_path / "x.j", top + impedances("S.I.", 1.9) + resistivities()))
    assert (found.site, found.latitude) == ("S07", None)
    assert_allclose(found.z, 1.9 * Z, rtol=1e-6)
    assert "its RXY is 0.28 times the resistivity of its ZXY" in found.warnings[0]
