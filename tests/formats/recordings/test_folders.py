from datetime import timedelta

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mtwatch.formats.recordings import ReadOptions, read_files
from mtwatch.formats.recordings.playlist import Playlist
from mtwatch.model.errors import InputError
from tests.support import formats
from tests.support.drafts import coil, drafted, raw_per_field
from tests.support.formats import START, START_S, assert_holds, field, read, saved, table_text

VALUES = field(20)
HARMLESS = {
    "empty.csv": "",
    "A_20240316.csv": "time,hx,hy,hz,ex,ey\n",
    "notes.txt": "Laid out in the rain.\nEx and Ey swapped at first.\n",
    "system.log": "Logger 7\n2024-03-14 13:00:00 started\n2024-03-14 13:00:07 GPS locked\n",
    "checks.log": "time Ex Ey\n2024-03-14T13:00:00 good poor\n",
    "battery.csv": "time,battery,temperature\n2024-03-14T13:00:00Z,12.5,21\nlater,low,\n",
    "A_status.csv": "time,state\n2024-03-14T13:00:00Z,ok\n2024-03-14T13:07:00Z,ok\n",
    "header.json": '{"site": "A"}',
    "photo.jpg": bytes(range(256)),
    "A.VEP.mseed": formats.mseed2(VALUES[:1], codes=["VEP"], station="DAS7"),
    "A.edi": ">HEAD\n",
    ".hidden/B.csv": table_text(VALUES),
}


@pytest.fixture
def card(tmp_path):
    for name, content in HARMLESS.items():
        saved(tmp_path / "card" / name, content)
    for day, part in enumerate(np.split(VALUES, 2, axis=1)):
        text = table_text(part, start=START + timedelta(seconds=10 * day))
        saved(tmp_path / "card" / "data" / f"A_2024031{4 + day}.csv", text)
    return tmp_path / "card"


def test_harmless_files_get_one_line_and_stop_nothing(card, tmp_path, caplog):
    config, _ = drafted(tmp_path, card)
    assert list(config.sites) == ["A"]
    for readings in (
        read_files([card], config, ReadOptions()),
        read_files(sorted(card.glob("[!.]*")), config, ReadOptions()),
    ):
        caplog.clear()
        assert_holds(list(readings), VALUES)
        (line,) = caplog.messages
        assert line.startswith("passed over 11 files") and "battery.csv" in line
    assert_holds(list(Playlist([card], config, ReadOptions(), 5)), VALUES)


def test_a_folder_without_samples_is_refused(card):
    for path in (card / "data").iterdir():
        path.unlink()
    with pytest.raises(InputError, match="no file holds time series; passed over 11 files"):
        read(card)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("day2.zip", b"PK\3\4\x14\0", "a zip archive"),
        ("x.B01", b"L417" + bytes(range(256)), "a LEMI-417 file"),
        ("1234A01.TSH", bytes(range(256)), "a Phoenix V5-2000 file"),
        ("A_20240317.csv", table_text(VALUES[:2], "time,E1,E2"), "no channel is known as 'E1'"),
        ("A.log", "time Ex Ey\n2024-03-14T13:00:00 1.2 1.3\nnew battery\n", "line 3"),
        ("B.csv", table_text(VALUES), "the config has no site 'B'"),
    ],
    ids=lambda value: value[:12],
)
def test_what_may_hold_samples_is_named_and_stops_only_if_it_was_asked_for(
    name, content, cause, card, caplog
):
    path, config = saved(card / name, content), formats.config_of()
    assert_holds(read(card, config), VALUES)
    assert f"left out: {path}" in caplog.text and cause in caplog.text
    with pytest.raises(InputError, match=cause):
        list(read_files([card, path], config, ReadOptions()))


@pytest.mark.parametrize(
    ("name", "site"),
    [
        ("ST62_20090616.csv", "ST62"),
        ("ST62-2009-06-16T1200.csv", "ST62"),
        ("20090616_ST62.csv", "ST62"),
        ("ST62_2009_167.csv", "ST62"),
        ("ST62_16-06-2009.csv", "ST62"),
        ("ST62_day3.csv", "ST62"),
        ("ST62/20090616.csv", "ST62"),
        ("ST62/2009-06-16/data.csv", "ST62"),
        ("L1_2009.csv", "L1_2009"),
        ("ST_100101.csv", "ST_100101"),
    ],
)
def test_a_date_in_a_name_is_no_part_of_the_site(name, site, tmp_path):
    saved(tmp_path / "card" / name, table_text(VALUES))
    config, text = drafted(tmp_path, tmp_path / "card")
    assert list(config.sites) == [site] and "sources" not in text
    assert_holds(read(tmp_path / "card", config), VALUES)


def test_any_number_of_rates(tmp_path):
    for rate_hz in (1, 2, 4, 8, 16, 32, 64):
        saved(tmp_path / "card" / f"{rate_hz}.mseed", formats.mseed2(VALUES, rate_hz=rate_hz))
    config, _ = drafted(tmp_path, tmp_path / "card")
    assert len({packet.rate_hz for packet in read(tmp_path / "card", config)}) == 7


def test_a_metronix_coil_gets_the_curve_of_its_number_for_each_chopper(tmp_path, caplog):
    def section(state, corner_hz):
        rows = ((f, coil(f, 0.8, corner_hz)) for f in np.geomspace(1e-3, 1e3, 61))
        lines = (f"{f:.6e} {abs(v) / f:.6e} {np.angle(v, deg=True):.4f}\n" for f, v in rows)
        return f"Chopper {state}\n" + "".join(lines)

    saved(tmp_path / "card/cal/MFS06e026.txt", section("On", 4) + section("Off", 5))
    saved(tmp_path / "card/cal/MFS06e260.txt", section("On", 9) + section("Off", 9))
    for run, (rate_hz, chopper) in enumerate([(1, 1), (512, 0), (1, 1)]):
        data = bytearray(formats.ats_bytes(VALUES[0], "Hx", 0, 0, START_S + 100 * run))
        data[8:12], data[37] = np.float32(rate_hz).tobytes(), chopper
        saved(tmp_path / f"card/A/meas_{run}/x.ats", bytes(data))
    config, text = drafted(tmp_path, tmp_path / "card")
    for rate_hz, corner_hz in ((1, 4), (512, 5)):
        found = raw_per_field(config.sites["A"], "hx", 1.0, rate_hz)
        assert_allclose(found, coil(1.0, 800, corner_hz), rtol=1e-4)
    assert read(tmp_path / "card", config) and "differs" not in caplog.text
    assert "changes" not in text and "To complete" not in text


def test_a_stationxml_beside_miniseed_gives_directions_and_responses(tmp_path, caplog):
    channels = "".join(
        f'<Channel code="{code}" locationCode=""><Azimuth>{azimuth}</Azimuth><Response><Stage>'
        "<Coefficients><InputUnits><Name>nT</Name></InputUnits><OutputUnits><Name>count</Name>"
        "</OutputUnits></Coefficients><StageGain><Value>100</Value></StageGain></Stage></Response>"
        "</Channel>"
        for code, azimuth in (("LF1", 80), ("LF2", 170))
    )
    station = f'<Network code="XX"><Station code="A">{channels}</Station></Network>'
    saved(tmp_path / "card/station.xml", f"<FDSNStationXML>{station}</FDSNStationXML>\n")
    path = saved(tmp_path / "card/A.mseed", formats.mseed2(VALUES, codes=["LF1", "LF2"]))
    config, _ = drafted(tmp_path, tmp_path / "card")
    assert_holds(read(path, config), VALUES, rows=[0, 1])
    assert raw_per_field(config.sites["A"], "hy", 0.1) == 100 and "differs" not in caplog.text
    assert config.sites["A"].azimuth_deg("hx", START_S) == 80
    read(path, formats.config_of(1, {"channels": {"hx": "LF1"}}))
    assert "states a gain, delay or response for sites.A.channels.hx" in caplog.text


def test_one_name_at_two_places_is_reported(tmp_path, caplog):
    for day, latitude in enumerate(("45.0", "45.1")):
        place = {"Geodetic Latitude": latitude, "Geodetic Longitude": "10.0"}
        saved(tmp_path / "card" / f"{day}.sec", formats.iaga_text(VALUES, **place))
    config, text = drafted(tmp_path, tmp_path / "card")
    read(tmp_path / "card", config)
    assert "up to 11 km apart" in text and "1.sec: it was recorded 11 km from AAA" in caplog.text
