from xml.etree import ElementTree

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mtwatch.estimation.rotation import rotate
from mtwatch.formats.transfer_functions import write_csv, write_edi, write_emtf_xml
from mtwatch.formats.transfer_functions.emtf_xml import kronecker_factors
from mtwatch.model.errors import MtwatchError
from tests.support.soundings import END, START, circular, make_sounding, with_row, without_row

WRITERS = {"edi": write_edi, "xml": write_emtf_xml}
both_formats = pytest.mark.parametrize("suffix", WRITERS)


@pytest.fixture
def export(tmp_path):
    def write(sounding, suffix):
        path = tmp_path / f"site.{suffix}"
        WRITERS[suffix](sounding, path)
        return path

    return write


def read(path):
    from mt_metadata.transfer_functions import TF

    found = TF(path)
    found.read(get_elevation=False)
    return found


def read_covariance(found, outputs):
    residual = found.residual_covariance.sel(output=outputs, input=outputs).data
    signal = found.inverse_signal_power.data
    return np.array([np.kron(n, s.conj()) for n, s in zip(residual, signal, strict=True)])


def edi_block(path, name):
    block = path.read_text().split(f">{name} ")[1].split(">")[0]
    return [float(cell) for cell in block.split("\n", 1)[1].split()]


@both_formats
@pytest.mark.parametrize("position", [(-34.470528, 139.99999999999, 1940.05), (0.25, -0.5, -3.0)])
def test_read_back_equal(export, suffix, position):
    place = dict(zip(("latitude", "longitude", "elevation_m"), position, strict=True))
    sounding = rotate(make_sounding(shared_weights=False, **place), 30)
    found = read(export(sounding, suffix))
    assert_allclose(found.period, sounding.period_s, rtol=1e-15)
    assert_array_equal(found.impedance, sounding.z)
    assert_array_equal(found.tipper[:, 0], sounding.tipper)
    assert_allclose(found.impedance_error, sounding.z_err, rtol=1e-15)
    assert_allclose(found.tipper_error[:, 0], sounding.tipper_err, rtol=1e-15)
    assert_allclose([found.latitude, found.longitude, found.elevation], position, atol=1e-9)
    station = found.station_metadata
    assert station.id == "ST62"
    assert station.time_period.start == START.isoformat()
    assert station.time_period.end == END.isoformat()
    assert station.transfer_function.sign_convention.startswith("exp(+")
    in_xml = station.orientation.angle_to_geographic_north
    assert_array_equal(found._rotation_angle if suffix == "edi" else in_xml, 30)


@both_formats
def test_tipper_only_site(export, suffix):
    sounding = make_sounding("T-1", outputs=["hz"], azimuth_deg=-20.0)
    found = read(export(sounding, suffix))
    assert not found.has_impedance()
    assert found.station == "T_1"
    assert_array_equal(found.tipper[:, 0], sounding.tipper)
    in_xml = found.station_metadata.orientation.angle_to_geographic_north
    assert_array_equal(found._rotation_angle if suffix == "edi" else in_xml, -20)


@both_formats
def test_impedance_only_site(export, suffix):
    sounding = make_sounding(outputs=["ex", "ey"])
    path = export(sounding, suffix)
    found = read(path)
    assert not found.has_tipper()
    assert_array_equal(found.impedance, sounding.z)
    assert "LAT=" not in path.read_text()
    assert "Latitude" not in path.read_text()


@pytest.mark.parametrize("outputs", [["ex", "ey", "hz"], ["ex", "ey"]])
def test_xml_carries_the_covariance(export, outputs):
    sounding = make_sounding(outputs=outputs)
    found = read(export(sounding, "xml"))
    assert_allclose(read_covariance(found, ["ex", "ey"]), sounding.covariance()[:, :4, :4])
    if "hz" in outputs:
        assert_allclose(read_covariance(found, ["hz"]), sounding.covariance()[:, 4:, 4:])


def test_factors_are_those_of_a_least_squares_fit():
    rng = np.random.default_rng(0)
    h = np.array([[1, 0], [0.8j, 0.6]]) @ circular(rng, 2, 12)
    mixing = np.array([[1, 0, 0], [0.5 + 0.7j, 0.5, 0], [0.2, -0.4j, 0.8]])
    errors = (mixing @ circular(rng, 20_000, 3, 12) @ np.linalg.pinv(h)).reshape(-1, 6)
    residual, signal = kronecker_factors(errors.T @ errors.conj() / len(errors))
    inverse_power = np.linalg.inv(h @ h.conj().T)
    scale = inverse_power.trace().real / 2
    assert_allclose(signal, inverse_power / scale, atol=0.03)
    assert_allclose(residual / scale, mixing @ mixing.conj().T, atol=0.03)


def test_factors_do_not_depend_on_the_units_of_a_row():
    covariance = make_sounding(shared_weights=False).covariance()[0]
    gain = np.repeat([1e3, 1e3, 1], 2)
    signal = kronecker_factors(covariance)[1]
    assert_allclose(kronecker_factors(covariance * np.outer(gain, gain))[1], signal)


def test_missing_is_empty_and_zero_is_zero_in_edi(export):
    sounding = without_row(make_sounding(), 100.0, "ex")
    path = export(with_row(sounding, 10.0, "ex", value=np.array([0, 5 + 5j])), "edi")
    for name in ("ZXXR", "ZXYI", "ZXY.VAR"):
        assert [cell == 1e32 for cell in edi_block(path, name)] == [0, 0, 1, 0, 0]
    assert edi_block(path, "ZXXR")[0] == 0
    assert edi_block(path, "ZYXR") == list(sounding.z[:, 1, 0].real)


def test_missing_is_nan_in_xml(export):
    sounding = without_row(make_sounding(), 100.0, "ex")
    for output in ("ex", "ey", "hz"):
        sounding = without_row(sounding, 1000.0, output)
    found = read(export(sounding, "xml"))
    assert_array_equal(found.impedance, sounding.z)
    assert_allclose(found.impedance_error, sounding.z_err)
    assert_allclose(read_covariance(found, ["ex", "ey"]), sounding.covariance()[:, :4, :4])


def test_a_row_without_error_is_written(export):
    sounding = make_sounding(outputs=["hz"])
    sounding = with_row(sounding, 10.0, "hz", covariance=np.zeros((2, 2), complex))
    found = read(export(sounding, "xml"))
    assert_allclose(read_covariance(found, ["hz"]), sounding.covariance()[:, 4:, 4:])


@both_formats
def test_untrustworthy_rows_stay_in_and_are_named(export, suffix):
    reason = "noise in the magnetics\n>END & <b> |Z| 5 µV!\x00 " + "and more " * 30
    changes = {"grade": "untrustworthy", "reason": reason, "covariance": 81 * np.eye(2) + 0j}
    sounding = with_row(make_sounding(settings={"window": 128}), 316.0, "ey", **changes)
    path = export(sounding, suffix)
    assert_array_equal(read(path).impedance_error[3, 1], 9)
    text = path.read_text() if suffix == "edi" else ElementTree.parse(path).findtext("Notes")
    assert "Untrustworthy: ey at 316 s" in text
    assert "Period 10 s ex: good, remote, remotes ST64, 170 of 200 events" in text
    assert '"window": 128' in text
    if suffix == "edi":
        assert text.count(">END") == 1
        assert max(map(len, text.splitlines())) <= 128


@both_formats
def test_a_site_without_values_is_refused(export, suffix, tmp_path):
    with pytest.raises(MtwatchError, match="ST62 has no impedance or tipper"):
        export(make_sounding(outputs=["hx", "hy"]), suffix)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["absent/site", "taken"])
@pytest.mark.parametrize("write", [*WRITERS.values(), lambda one, path: write_csv([one], path)])
def test_a_bad_path_is_one_line_and_leaves_nothing(tmp_path, write, name):
    (tmp_path / "taken").mkdir()
    with pytest.raises(MtwatchError, match=rf"\Acannot write .*{name}.*\Z"):
        write(make_sounding(), tmp_path / name)
    assert [path.name for path in tmp_path.rglob("*")] == ["taken"]
