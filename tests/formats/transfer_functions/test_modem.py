from dataclasses import replace

import numpy as np
import pytest

from mtwatch.config import parse_config
from mtwatch.db.estimates import add_sounding
from mtwatch.db.store import Store
from mtwatch.estimation.rotation import rotate
from mtwatch.formats.transfer_functions.modem import write_modem
from mtwatch.model.errors import ConfigError
from mtwatch.model.sounding import Response, Sounding
from tests.support.product import process, run
from tests.support.soundings import END, START, circular, make_sounding, two_dimensional


def read_blocks(path):
    """As ModEM does: two remarks, six header lines, and rows for as long as they last."""
    blocks = {}
    for text in path.read_text().split("# Written")[1:]:
        lines = text.splitlines()
        header, rows = [line[2:] for line in lines[2:8]], [line.split() for line in lines[8:]]
        assert all(len(row) == 11 for row in rows)
        counts = [len({row[column] for row in rows}) for column in (0, 1)]
        assert header[5].split() == [str(count) for count in counts]
        blocks[header[0]] = header, rows
    return blocks


def test_values_errors_and_conventions(tmp_path):
    sounding = make_sounding(latitude=-31.0, longitude=137.0)
    write_modem([sounding], tmp_path / "m.dat")
    blocks = read_blocks(tmp_path / "m.dat")
    for kind, units, names, values, errors in (
        ("Full_Impedance", "[mV/km]/[nT]", "ZXX ZXY ZYX ZYY", sounding.z, sounding.z_err),
        ("Full_Vertical_Components", "[]", "TX TY", sounding.tipper, sounding.tipper_err),
    ):
        header, rows = blocks[kind]
        assert header[1:3] == [r"exp(+i\omega t)", units]
        assert [row[7] for row in rows] == names.split() * len(sounding.period_s)
        real, imaginary, error = np.array([row[8:] for row in rows], float).T
        np.testing.assert_allclose(real + 1j * imaginary, values.ravel(), rtol=1e-8)
        np.testing.assert_allclose(2 * error**2, errors.ravel() ** 2, rtol=1e-7)


@pytest.mark.parametrize(("azimuth", "expected"), [(0, (11119, 7463)), (90, (7463, -11119))])
def test_positions_are_in_the_frame_of_the_data(tmp_path, azimuth, expected):
    """At 48 degrees, a tenth of one is 11119 m to the north and 7463 m to the east."""
    places = {"S": (47.95, 179.95), "N": (48.05, -179.95)}
    sites = [make_sounding(name, latitude=a, longitude=b) for name, (a, b) in places.items()]
    write_modem([rotate(site, azimuth) for site in sites], tmp_path / "m.dat")
    header, rows = read_blocks(tmp_path / "m.dat")["Full_Impedance"]
    found = {row[1]: np.array(row[4:6], float) for row in rows}
    assert float(header[3]) == azimuth
    np.testing.assert_allclose(found["N"] - found["S"], expected, atol=2)


def test_missing_and_untrustworthy_rows_are_left_out(tmp_path):
    sounding = make_sounding(outputs=("ex", "ey"), latitude=0.0, longitude=0.0)
    grades = {
        (10.0, "ex"): "untrustworthy",
        (10.0, "ey"): "unavailable",
        (100.0, "ex"): "unavailable",
    }
    rows = [
        replace(r, grade=grades.get((r.period_s, r.output), r.grade)) for r in sounding.responses
    ]
    write_modem([replace(sounding, responses=tuple(rows))], tmp_path / "m.dat")
    ((header, rows),) = read_blocks(tmp_path / "m.dat").values()
    assert header[5] == "4 1" and len(rows) == 14


def test_an_array_needs_its_positions(tmp_path):
    with pytest.raises(ConfigError, match="position of B"):
        write_modem([make_sounding("B"), make_sounding("C")], tmp_path / "m.dat")


def test_culled_periods_can_be_left_out_and_stay_stored(sqlite_url, tmp_path):
    period_s = np.geomspace(1, 1e4, 27)
    z = two_dimensional(period_s)
    z += 0.03 * np.abs(z[:, :1, 1:]) * circular(np.random.default_rng(0), 27, 2, 2)
    z[11] *= 2.5
    rows = tuple(
        Response(each, output, "good", "", z[n, i], np.eye(2) * (0.03 * np.abs(z[n]).max()) ** 2)
        for n, each in enumerate(period_s.tolist())
        for i, output in enumerate(("ex", "ey"))
    )
    with Store.create(sqlite_url) as store:
        process(store, parse_config({"sites": {"A": {"sample_rate": 1}}}), [])
        with store.writing() as transaction:
            add_sounding(transaction, Sounding("A", START, END, rows))

    def exported_s(*words):
        run("export", "--db", sqlite_url, "--format", "modem", "--out", tmp_path, *words)
        _, found = read_blocks(tmp_path / "modem.dat")["Full_Impedance"]
        return sorted({float(row[0]) for row in found})

    np.testing.assert_allclose(exported_s("--without-culled"), np.delete(period_s, 11))
    np.testing.assert_allclose(exported_s(), period_s)
