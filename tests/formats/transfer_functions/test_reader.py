from dataclasses import replace

import numpy as np
import pytest

from mtwatch.formats.transfer_functions import write_edi, write_emtf_xml
from mtwatch.formats.transfer_functions.reader import read_impedance
from mtwatch.kernels.tensors import OHMS_PER_FIELD_UNIT
from mtwatch.model.errors import InputError
from tests.support.earths import exact_sounding
from tests.support.soundings import make_sounding, without_row

SOUNDING = without_row(
    make_sounding("ST-62", latitude=-30.5, longitude=137.25, azimuth_deg=20.0), 100.0, "ey"
)
HEAD = '>HEAD\n DATAID="R"\n EMPTY=1.0E+32\n>INFO\n>=DEFINEMEAS\n'


def written(tmp_path, write, sounding=SOUNDING, *changes):
    path = tmp_path / ("site.edi" if write is write_edi else "site.xml")
    write(sounding, path)
    text = path.read_text()
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    path.write_text(text)
    return path


@pytest.mark.parametrize("write", [write_edi, write_emtf_xml])
def test_exports_come_back_with_missing_values_missing(tmp_path, capfd, write):
    found = read_impedance(written(tmp_path, write))
    assert found.site == ("ST-62" if write is write_edi else "ST_62")  # XML ids have no hyphen
    assert found.period_s == pytest.approx(SOUNDING.period_s)
    np.testing.assert_allclose(found.z, SOUNDING.z)
    np.testing.assert_allclose(found.z_err, np.nan_to_num(SOUNDING.z_err))
    assert (found.latitude, found.longitude) == pytest.approx((-30.5, 137.25))
    assert found.azimuth_deg == pytest.approx(20)
    assert capfd.readouterr().out == ""


def test_a_diagonal_of_zeros_is_not_missing_and_no_position_is_made_up(tmp_path):
    found = read_impedance(written(tmp_path, write_edi, exact_sounding()))
    np.testing.assert_allclose(found.z, exact_sounding().z)
    assert found.latitude is None


def test_stated_units_and_sign_of_time_are_heeded(tmp_path):
    changes = ("[mV/km]/[nT]", "Ohm"), ("exp(+", "exp(-")
    found = read_impedance(written(tmp_path, write_emtf_xml, SOUNDING, *changes))
    np.testing.assert_allclose(found.z, SOUNDING.z.conj() / OHMS_PER_FIELD_UNIT)
    with pytest.raises(InputError, match="furlongs"):
        read_impedance(written(tmp_path, write_emtf_xml, SOUNDING, ("[mV/km]/[nT]", "furlongs")))


def test_an_unstated_sign_of_time_is_taken_from_the_phases(tmp_path):
    rows = tuple(replace(row, value=row.value.conj()) for row in SOUNDING.responses)
    path = written(tmp_path, write_edi, replace(SOUNDING, responses=rows), ("SIGNCONVENTION", "X"))
    found = read_impedance(path)
    np.testing.assert_allclose(found.z, SOUNDING.z)
    assert "exp(-iwt)" in found.warnings[0]


@pytest.mark.parametrize("phase_yx", ["40 100 40", "-140 -80 -140"])
def test_resistivity_and_phase_keep_their_quadrant(tmp_path, phase_yx):
    blocks = {"FREQ": "0.1 1 10", "RHOROT": "1 2 3", "RHOXY": "5 5 5", "PHSXY": "45 45 45"}
    blocks |= {"RHOYX": "5 5 5", "PHSYX": phase_yx}
    body = "".join(f">{name} //3\n{values}\n" for name, values in blocks.items())
    (path := tmp_path / "r.edi").write_text(f"{HEAD}>=MTSECT\n NFREQ=3\n{body}>END\n")
    found = read_impedance(path)
    assert np.degrees(np.angle(found.z[:, 1, 0])) == pytest.approx([-140, -80, -140])
    assert 0.2 * found.period_s * np.abs(found.z[:, 0, 1]) ** 2 == pytest.approx(5)
    assert found.azimuth_deg.tolist() == [3, 2, 1]
    assert "no error" in found.warnings[0]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "not EDI"),
        ("BP05\nZXY\n1\n1 2 3 4\n", "S.I. or field units"),
        ("BP05\nZXY S.I.\n2\n1 2 3 4\n", "cut short"),
        ("BP05\nZXY S.I.\n1\n1 2 x 4\n", "line 4"),
        (f"{HEAD}>=MTSECT\n>FREQ //2\n1 2", "cut short"),
        (f"{HEAD}>=MTSECT\n>=MTSECT\n>END", "several sites"),
        (f"{HEAD}>=MTSECT\n>FREQ //2\n1 1.0E+32\n>END", "frequencies or periods is missing"),
        (f"{HEAD}>EMEAS ID=1 CHTYPE=EX\n>=SPECTRASECT\n//1\n1\n>END", "spectra are of 'EX'"),
        ("<EM_TF><Data>", "cannot be read as EMTF XML"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, text, cause):
    (path := tmp_path / "bad").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_impedance(path)
