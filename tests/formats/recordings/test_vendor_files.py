"""Zonge's and Phoenix's files, made to the layouts that mt-io reads."""

import struct

import numpy as np
import pytest

from mtwatch.model.errors import InputError
from tests.support.formats import START_S, assert_holds, config_of, field, joined, read, saved

pytest.importorskip("mt_io")

GPS_AHEAD_S = 18
GPS_WEEK, WEEK_S = divmod(START_S + GPS_AHEAD_S - 315_964_800, 604_800)
VOLTS = {"channels": {"hx": {"gain": 2.0}}}


def z3d_bytes(seconds):
    """`seconds` has the samples that follow each stamp, by its time after the start."""
    records = (
        f"\n\n\nGPS Brd339 Header\nA/D Rate = 256\nLat = 0.5\nLong = -2.0\nGpsWeek = {GPS_WEEK}\n",
        "\n\n\nGPS Brd339 Schedule\nSchedule.Date = 2024-03-14\nSchedule.Time = 13:00:16\n",
        "\n\n\nGPS Brd339 Metadata Record\n|CH.CMP=EX|CH.LENGTH=50|CH.AZIMUTH=0|RX.STN=7|",
    )
    data = b"".join(record.encode().ljust(512, b"\0") for record in records)
    for second, counts in seconds.items():
        stamp = struct.pack("<3i", 2**31 - 1, -(2**31), (WEEK_S + second) * 1024)
        data += stamp.ljust(64, b"\0") + counts.astype("<i4").tobytes()
    return data


def test_z3d_seconds_keep_their_zeros_and_their_gaps(tmp_path, caplog):
    counts = field(5 * 256) * 4
    counts[3, 100] = 0
    parts = counts[3].reshape(5, 256).copy()
    seconds = {-1: parts[0], 0: parts[0], 1: parts[1][:200], 2: parts[2], 4: parts[4], 5: parts[0]}
    counts[3, 256:512] = counts[3, 768:1024] = np.nan
    packets = read(saved(tmp_path / "x.Z3D", z3d_bytes(seconds)))
    assert packets[0].site == "7"
    assert_holds(packets, counts, 256, [3])
    assert "1 seconds have too few" in caplog.text


def save_phoenix(folder, rate_hz, sequence, body, kind=2):
    header, started_s = bytearray(128), START_S + GPS_AHEAD_S - 2 * 360
    struct.pack_into(
        "<BBH8s8sIBIH", header, 0, kind, 3, 128, b"MTU-5C", b"10128", started_s, 0, sequence, 360
    )
    struct.pack_into("<HbB", header, 59, rate_hz, 0, 4)
    name = f"10128_{started_s:X}_0_{sequence:08X}.td_{'24k' if rate_hz > 150 else rate_hz}"
    return saved(folder / "recording" / "0" / name, bytes(header) + body)


def read_phoenix(path, rate_hz):
    config = config_of(rate_hz, {"channels": {"hx": "h1"}}, **VOLTS)
    return read(path, config, site="A")


def test_a_phoenix_file_gives_its_own_samples_and_not_its_neighbours(tmp_path):
    values = field(300)
    save_phoenix(tmp_path, 150, 2, bytes(1200))
    path = save_phoenix(tmp_path, 150, 3, values[0].astype("<f4").tobytes())
    assert_holds(read_phoenix(path, 150), values, 150, [0])


def test_every_burst_of_a_phoenix_file_is_read(tmp_path):
    values = field(100)
    headers = (struct.pack("<2I", START_S + GPS_AHEAD_S + at, 100).ljust(32) for at in (0, 30))
    body = b"".join(header + values[0].astype("<f4").tobytes() for header in headers)
    one, other = read_phoenix(save_phoenix(tmp_path, 24000, 1, body), 24000)
    assert_holds([one], values, 24000, [0])
    assert_holds([joined([other])], values, 24000, [0], START_S + 30)


def test_a_native_phoenix_file_is_refused(tmp_path):
    with pytest.raises(InputError, match="give the decimated ones"):
        read(save_phoenix(tmp_path, 24000, 1, bytes(64), kind=1))
