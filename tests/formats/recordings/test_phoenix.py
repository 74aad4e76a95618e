import struct

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mtwatch.config import parse_config
from mtwatch.model.errors import ConfigError, InputError
from tests.support.drafts import coil, drafted, raw_per_field
from tests.support.formats import START_S, assert_holds, config_of, field, joined, read, saved
from tests.support.loggers import (
    GPS_S,
    SOCKETS,
    phoenix_calibration,
    save_mtu5a,
    save_phoenix,
    save_recmeta,
    three_bytes,
)
from tests.support.product import ask

ROWS = {"H1": 0, "H2": 1, "H3": 2, "E1": 3, "E2": 4}


def read_as_hx(path, rate_hz):
    config = config_of(rate_hz, {"channels": {"hx": "channel 0"}}, channels={"hx": {"gain": 2.0}})
    return read(path, config, site="A")


@pytest.mark.parametrize(
    ("version", "sequence", "stamp_s"), [(3, 3, -720), (2, 3, -721), (3, 1, -1), (2, 1, -2)]
)
def test_a_file_starts_at_its_true_time(version, sequence, stamp_s, tmp_path):
    values = field(300)
    path = save_phoenix(tmp_path, values[0], 150, 0, sequence, version, start_s=GPS_S + stamp_s)
    assert_holds(read_as_hx(path, 150), values, 150, [0])


@pytest.mark.parametrize(("version", "early_s"), [(3, 0), (2, 1)])
def test_every_burst_is_read_at_its_true_time(version, early_s, tmp_path):
    values = field(100)
    headers = (struct.pack("<2I", GPS_S + at - early_s, 100).ljust(32) for at in (0, 30))
    body = b"".join(header + values[0].astype("<f4").tobytes() for header in headers)
    one, other = read_as_hx(save_phoenix(tmp_path, body, 24000, version=version), 24000)
    assert_holds([one], values, 24000, [0])
    assert_holds([other], values, 24000, [0], START_S + 30)


@pytest.mark.parametrize(("first_number", "sequence"), [(0, 1), (1, 1), (1, 2)])
def test_native_frames_are_volts_at_the_input_and_keep_their_gaps(first_number, sequence, tmp_path):
    pytest.importorskip("mt_io")
    counts, first = field(100) * 4 * np.resize([1, -1], 100), 360 * 1200 + first_number
    frames = [
        three_bytes(part, ">").tobytes() + struct.pack("<I", first + n | 1 << 28)  # one saturated
        for n, part in enumerate(counts[0].reshape(5, 20))
    ]
    del frames[2]
    counts[0, 40:60] = np.nan
    path = save_phoenix(tmp_path, b"".join(frames), 24000, 0, sequence, version=4, kind=1)
    assert_holds(read_as_hx(path, 24000), counts * 5 / 2**23 / 4, 24000, [0])
    with pytest.raises(InputError, match="not numbered"):
        read_as_hx(save_phoenix(tmp_path, b"".join(frames), 24000, 0, 7, kind=1), 24000)


@pytest.mark.parametrize("other", [None, {"instid": "10999"}, {"start": GPS_S - 86400}])
def test_without_its_own_recmeta_a_channel_has_only_a_number(other, tmp_path, caplog):
    if other:
        save_recmeta(tmp_path, **other)
    path = save_phoenix(tmp_path, field(9)[0])
    with pytest.raises(InputError, match="no channel is known as 'channel 0'"):
        read(path)
    assert "no recmeta.json of its recording" in caplog.text


def low_pass(corner_hz):
    return lambda frequency_hz: 1 / (1 + 1j * frequency_hz / corner_hz)


RECEIVER = phoenix_calibration(
    "receiver",
    {
        tag: [(10240, low_pass(10000 + row)), (2048, low_pass(1000 + row))]
        for tag, row in ROWS.items()
    },
    inst_serial="10128",
)


def test_a_card_gives_a_whole_config(tmp_path, caplog):
    values, folder = field(300), tmp_path / "card" / "10128_2024-03-14-125418"
    save_recmeta(folder)
    saved(folder / "backend.log", "2024-03-14 12:54:18 recording started\n")
    saved(tmp_path / "card" / "calibrations" / "receiver.json", RECEIVER)
    for number, tag in enumerate(SOCKETS):
        save_phoenix(folder, values[ROWS[tag]], channel=number)
        save_phoenix(folder, b"", channel=number, sequence=3)
    for n in (1, 2):  # the vertical coil has none
        tables = {"H3": [(10240, lambda f, n=n: coil(f, 25.0 + n))]}
        text = phoenix_calibration("sensor", tables, sensor_serial=str(500 + n))
        saved(tmp_path / "card" / "calibrations" / f"{n}.scal.json", text)
    config, text = drafted(tmp_path, folder)
    site = config.sites["A"]
    assert_allclose(raw_per_field(site, "ex", 30), 50e-6 * low_pass(1003)(30), rtol=1e-3)
    for name, level in (("hx", 0.026), ("hy", 0.027)):
        assert_allclose(raw_per_field(site, name, 0.1), coil(0.1, level), rtol=3e-3)
    assert site.setup("hz", START_S).ignore and "To complete: hz (MTC-150 503)" in text
    caplog.clear()
    assert_holds(read(folder, config), values, 150)
    assert "the config differs" not in caplog.text and "hz is stored, but ignored" in caplog.text
    names = [stream["channel"] for stream in ask("inspect", folder)["streams"]]
    assert names == [tag.lower() for tag in SOCKETS]


@pytest.mark.parametrize(
    ("keys", "cause"), [({}, "set code"), ({"code": "e1"}, "lowpass_hz .*: 10000, 1000")]
)
def test_a_receivers_table_is_never_guessed(keys, cause, tmp_path):
    response = {"file": str(saved(tmp_path / "rxcal.json", RECEIVER))} | keys
    with pytest.raises(ConfigError, match=cause):
        parse_config(
            {"sites": {"A": {"sample_rate": 1, "channels": {"ex": {"response": response}}}}}
        )


def test_an_mtu5a_has_the_gains_of_its_table_and_the_time_of_each_burst(tmp_path):
    mtu = pytest.importorskip("mt_io.phoenix.readers.mtu")
    counts = field(30) * 4
    in_file = counts[[3, 4, 0, 1, 2]]
    path = save_mtu5a(tmp_path / "card", {0: in_file[:, :15], 60: in_file[:, 15:]})
    config, text = drafted(tmp_path, path.parent)
    site, table = config.sites["A"], mtu.MTUTable(path.with_suffix(".TBL"))
    assert_allclose(1 / raw_per_field(site, "ey", 1), table.ey_calibration)
    assert_allclose(site.setup("hx", START_S).gain / 1000, table.magnetic_calibration)
    assert [site.azimuth_deg(name, START_S) for name in ("ex", "ey", "hy")] == [10, 100, 90]
    assert (site.latitude, site.longitude) == (-34.5, 138.75)
    assert "hx (coil COIL1693) is in mV" in text and "a declination of 7 degrees" in text
    one, other = read(path, config)
    assert_holds([one], counts[:, :15], 15)
    assert_holds([joined([other])], counts[:, 15:], 15, start_s=START_S + 60)
    path.with_suffix(".TBL").unlink()
    with pytest.raises(InputError, match=r"1690C16C\.TBL; put that beside it"):
        read(path, config)
