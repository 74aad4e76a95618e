import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.support.drafts import coil, drafted, raw_per_field
from tests.support.formats import START_S, assert_holds, field, read, saved
from tests.support.loggers import z3d_bytes

pytest.importorskip("mt_io")

SECONDS = dict.fromkeys(range(-1, 3), np.arange(256))
COUNTS_PER_MV = 2**31 / 2048
BASES_HZ = 2.0 ** np.arange(-7, 3)


def site_of(folder, *records, gain=1):
    config, text = drafted(folder, saved(folder / "x.Z3D", z3d_bytes(SECONDS, *records, gain=gain)))
    return config.sites["7"], text


def test_seconds_keep_their_zeros_and_their_gaps(tmp_path, caplog):
    counts = field(5 * 256) * 4
    counts[3, 100] = 0
    parts = counts[3].reshape(5, 256).copy()
    seconds = {-1: parts[0], 0: parts[0], 1: parts[1][:200], 2: parts[2], 4: parts[4], 5: parts[0]}
    counts[3, 256:512] = counts[3, 768:1024] = np.nan
    packets = read(saved(tmp_path / "x.Z3D", z3d_bytes(seconds, "|CH.CMP=EX|RX.STN=7|")))
    assert packets[0].site == "7"
    assert_holds(packets, counts, 256, [3])
    assert "1 seconds have too few" in caplog.text


def test_a_dipole_has_the_gains_length_and_azimuth_of_its_header(tmp_path):
    layout = "|CH.CMP=EY|CH.LENGTH=100|Unit.Length=ft|RX.XAZIMUTH=20|RX.STN=7|"
    board = "CAL.BRD,FD08, 1:00000000:0.97:18.7, 2:00000000:0.97:37.4, 1:00000002:0.5:4.7|"
    site, _ = site_of(tmp_path, layout, board, gain=4)
    assert_allclose(raw_per_field(site, "ey", 1), 0.03048 * 0.97 * 4 * COUNTS_PER_MV)
    assert site.azimuth_deg("ey", START_S) == 110


def cells(frequency_hz, separator):
    return f"{abs(coil(frequency_hz)):.5f}{separator}{1000 * np.angle(coil(frequency_hz)):.2f}"


def test_a_coil_has_the_table_of_its_header(tmp_path):
    rows = ", ".join(f"{f:g}:{cells(f, ':')}" for f in 8 * BASES_HZ)
    records = "|CH.CMP=HZ|RX.ZPOSITIVE=UP|RX.STN=7|", f"CAL.VER,021|CAL.ANT=2314, {rows},"
    site, _ = site_of(tmp_path, *records)
    assert_allclose(raw_per_field(site, "hz", 0.25), -coil(0.25) * COUNTS_PER_MV, rtol=1e-4)


def test_a_coil_has_its_own_rows_of_amtant_cal_or_is_left_open(tmp_path):
    record = "|CH.CMP=HX|CH.NUMBER=2314|RX.STN=7|"
    site, text = site_of(tmp_path, record)
    assert site.setup("hx", START_S).ignore and "hx (coil 2314) is in mV" in text
    blocks = (
        f"AMT antenna {f:g}\n2304 1 1 1 1\n2314 {cells(6 * f, ' ')} {cells(8 * f, ' ')}\n\n"
        for f in BASES_HZ
    )
    saved(tmp_path / "amtant.cal", "".join(blocks))
    site, _ = site_of(tmp_path, record)
    for frequency_hz in (0.375, 0.5):
        expected = coil(frequency_hz) * COUNTS_PER_MV
        assert_allclose(raw_per_field(site, "hx", frequency_hz), expected, rtol=1e-4)
