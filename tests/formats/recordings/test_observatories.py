"""IAGA-2002 and ImagCDF."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mtwatch.model.errors import InputError
from tests.support.drafts import drafted
from tests.support.formats import (
    START_S,
    assert_holds,
    config_of,
    field,
    iaga_text,
    joined,
    read,
    saved,
)
from tests.support.loggers import save_imagcdf

VALUES = field(20)


@pytest.mark.parametrize("names", [("E-N", "E-E", "NUL", "F"), ("EX", "EY", "NUL", "NUL")])
def test_electric_fields_are_known_by_their_names(names, tmp_path):
    path = saved(tmp_path / "x.sec", iaga_text(VALUES[[3, 4, 0]], names))
    assert_holds(read(path), VALUES, rows=[3, 4])


@pytest.mark.parametrize("remarks", [{}, {"# Electric field in": "mV/km"}])
def test_electric_fields_under_magnetic_letters_can_be_mapped(remarks, tmp_path):
    path = saved(
        tmp_path / "x.sec", iaga_text(VALUES[[3, 4, 0]], ("X", "Y", "NUL", "F"), **remarks)
    )
    config = config_of(1, {"channels": {"ex": "X", "ey": "Y"}}, names=["AAA"])
    assert_holds(read(path, config), VALUES, rows=[3, 4])
    if remarks:
        with pytest.raises(InputError, match="no channel is known as 'X'"):
            read(path)


@pytest.mark.parametrize(
    ("elements", "rows", "cause"),
    [
        ("HDZF", [12.0, 30, 5], "H is about 12 nT, so it is a variation"),
        ("HDZF", [20000.0, 30000, 5], "D would be 500 degrees"),
        (("D", "I", "F", "G"), [30.0, 3000, -40], "F is about -40 nT"),
    ],
)
def test_angles_are_not_turned_with_a_field_that_is_none(elements, rows, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        read(saved(tmp_path / "x.min", iaga_text(np.outer(rows, np.ones(9)), elements)))


def test_a_d_that_is_said_to_be_in_nanotesla_is_no_angle(tmp_path):
    text = iaga_text(VALUES, "HDZF", **{"# D is given in nT": ""})
    assert_holds(read(saved(tmp_path / "x.sec", text)), VALUES, rows=range(3))


def test_axes_to_magnetic_north_and_uncentred_means_are_not_passed_over(tmp_path, caplog):
    text = iaga_text(VALUES, "HEZF", **{"Data Interval Type": "1-second (00-59)"})
    config, draft = drafted(tmp_path, path := saved(tmp_path / "x.sec", text))
    assert_allclose(config.sites["AAA"].setup("hx", START_S).delay_s, -29.5 / 60)
    assert "To check: its axes count from magnetic north" in draft
    read(path, config_of(names=["AAA"]))
    assert "no declination" in caplog.text and "states a gain, delay or response" in caplog.text
    caplog.clear()
    read(path, config_of(names=["AAA"], declination_deg=0.0))
    assert "no declination" not in caplog.text


@pytest.mark.parametrize("letters", ["XYZ", "HDZ", "DIF"])
def test_imagcdf_gives_north_east_and_down(letters, tmp_path):
    values = VALUES.copy()
    values[:, 7] = np.nan
    x, y, z = values[:3]
    h, degrees = np.hypot(x, y), np.degrees
    every = {"X": x, "Y": y, "Z": z, "H": h, "F": np.hypot(h, z), "S": x}
    every |= {"D": degrees(np.arctan2(y, x)), "I": degrees(np.arctan2(z, h))}
    path = save_imagcdf(tmp_path / "x.cdf", {letter: every[letter] for letter in letters + "S"})
    config, _ = drafted(tmp_path, path)
    whole = joined(read(path, config))
    assert (whole.site, whole.first, config.sites["AAA"].longitude) == ("AAA", START_S, -138.75)
    assert_allclose(whole.values[:3], values[:3], rtol=1e-12)
    with pytest.raises(InputError, match="is it damaged"):
        read(saved(path, path.read_bytes()[:500]))
