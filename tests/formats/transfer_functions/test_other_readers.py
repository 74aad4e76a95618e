"""Our exports as other programs read them."""

import logging
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mtwatch.formats.transfer_functions import write_edi, write_emtf_xml
from tests.support.soundings import make_sounding, two_dimensional, with_row, without_row

PERIODS_S = np.geomspace(10, 1000, 13).tolist()


def uniform_earth(*holes):
    """100 ohm m along x and 30 along y, without the rows that `holes` name."""
    sounding = make_sounding(periods_s=PERIODS_S, latitude=-34.5, longitude=138.75)
    for period_s, z in zip(PERIODS_S, two_dimensional(PERIODS_S, 100, 30), strict=True):
        for output, row in zip(("ex", "ey"), z, strict=True):
            sounding = with_row(sounding, period_s, output, value=row)
    for place, outputs in holes:
        for output in outputs.split():
            sounding = without_row(sounding, PERIODS_S[place], output)
    return sounding


@pytest.mark.parametrize(
    ("write", "suffix", "more_holes"),
    [(write_edi, "edi", []), (write_emtf_xml, "xml", [(2, "ex")])],
)
def test_mtpy_finds_the_right_curve_between_the_periods(write, suffix, more_holes, tmp_path):
    mtpy = pytest.importorskip("mtpy")
    holes = [(0, "ex ey hz"), (5, "ex ey hz"), (8, "ex ey"), (12, "ex ey hz"), *more_holes]
    write(uniform_earth(*holes), path := tmp_path / f"site.{suffix}")
    site = mtpy.MT(path)
    site.read(get_elevation=False)
    z = site.interpolate(np.geomspace(15, 670, 60)).Z
    # MTpy draws straight lines in period, which lie up to 12 % above the curve across a hole.
    assert_allclose(z.res_xy, 100, rtol=0.13)
    assert_allclose(z.res_yx, 30, rtol=0.13)
    assert_allclose([z.phase_xy, z.phase_yx + 180], 45, atol=1e-6)
    run = site.station_metadata.runs[0]
    assert [run.get_channel(name).measurement_azimuth for name in ("ex", "ey")] == [0, 90]


def test_what_edi_cannot_give_mtpy_is_said(tmp_path, caplog):
    with caplog.at_level(logging.WARNING):
        write_edi(uniform_earth((0, "ex ey hz")), tmp_path / "A.edi")
        assert not caplog.text
        write_edi(uniform_earth((2, "ex"), (3, "ex ey")), tmp_path / "A.edi")
    assert "EDI leaves out 1 of the periods" in caplog.text
    assert "which MTpy takes for 0: 1" in caplog.text


def fortran_real(text):
    """As EMTF-FCU reads an attribute or a header's number: with e16.5, or else f9.6."""
    field = text[:16] if "e" in text.lower() else text[:9]
    assert "." in field  # without one, Fortran would supply its own
    return float(field)


def test_xml_has_what_emtf_fcu_looks_for(tmp_path):
    sounding = make_sounding(periods_s=[1e-4 / 3, 1e-3 / 7, 1e5 / 3], latitude=1e-5, longitude=9.5)
    write_emtf_xml(sounding, tmp_path / "A.xml")
    root = ElementTree.parse(tmp_path / "A.xml")
    periods = root.findall(".//Period")
    assert_allclose([fortran_real(p.get("value")) for p in periods], sounding.period_s, rtol=1e-10)
    assert fortran_real(root.findtext("Site/Location/Latitude")) == 1e-5
    for period, z in zip(periods, sounding.z, strict=True):
        cells = {(v.get("output"), v.get("input")): v.text for v in period.findall("Z/value")}
        assert complex(*map(float, cells["Ey", "Hx"].split())) == z[1, 0]
        assert len(period.findall("Z.VAR/value")) == 4 and len(period.findall("T/value")) == 2
    ey = root.find("SiteLayout/OutputChannels/Electric[@name='Ey']")
    assert fortran_real(ey.get("y2")) > fortran_real(ey.get("y")) and ey.get("x") == ey.get("x2")
    assert root.findtext("ProcessingInfo/ProcessingTag") == "ST62"


@pytest.mark.parametrize(("method", "is_remote"), [("rr", True), ("array", True), ("ss", False)])
def test_xml_names_a_remote_reference_in_the_words_of_emtf_fcu(method, is_remote, tmp_path):
    sounding = make_sounding()
    rows = tuple(replace(row, method=method) for row in sounding.responses)
    write_emtf_xml(replace(sounding, responses=rows), tmp_path / "A.xml")
    kind = ElementTree.parse(tmp_path / "A.xml").find(".//RemoteRef").get("type")
    assert ("Remote Reference" in kind) == is_remote
