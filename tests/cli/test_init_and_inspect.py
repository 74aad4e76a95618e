from fractions import Fraction

import numpy as np
import pytest

from mtwatch.config import load_config
from mtwatch.model.errors import ConfigError, InputError
from tests.support import formats
from tests.support.formats import START_S, assert_holds, field, read, saved, table_text
from tests.support.product import ask, run


@pytest.fixture
def init(tmp_path):
    def init(*words):
        run("init", *words, "--config", tmp_path / "mtwatch.toml")
        return load_config(tmp_path / "mtwatch.toml")

    return init


def test_without_files_it_writes_a_config_that_works_and_never_overwrites(init, tmp_path):
    assert_holds(read(saved(tmp_path / "A.csv", table_text(field(9))), init()), field(9))
    with pytest.raises(ConfigError, match="exists already"):
        init()


def test_the_draft_reads_the_files_it_was_made_from(init, tmp_path):
    values = field(40)
    iaga = formats.iaga_text(values, "HEZF", **{"# DECBAS": "5400"})
    paths = [
        saved(tmp_path / "Fast site.csv", table_text(values, time="%FT%T.%fZ", rate_hz=10)),
        saved(tmp_path / "Lemi" / "202403141300.TXT", formats.lemi_text(values)),
        saved(tmp_path / "observatory.sec", iaga),
    ]
    config = init(*paths)
    assert_holds(read(paths[0], config), values, 10)
    assert_holds(read(paths[1], config), values)
    assert_holds(read(paths[2], config), values, rows=range(3))
    assert (config.sites["Lemi"].latitude, config.sites["Lemi"].longitude) == (-34.5, 138.75)
    assert [config.sites["AAA"].azimuth_deg(name, START_S) for name in ("hx", "hy")] == [9, 99]


def test_options_go_into_the_draft_and_serve_later_files(init, tmp_path):
    text = table_text(field(9), time="03/04/2024 %T")
    config = init(saved(tmp_path / "x" / "log_20240403.csv", text), "--site=N", "--date-order=dmy")
    (packet,) = read(saved(tmp_path / "x" / "log_20250101.csv", text), config)
    assert (packet.site, packet.first) == ("N", START_S + 20 * 86400)


def test_a_dipole_that_was_relaid_becomes_a_dated_change(init, tmp_path, caplog):
    layouts = {START_S + 600: (100, 0), START_S: (40, 30)}
    paths = [
        saved(tmp_path / f"{start_s}.ats", formats.ats_bytes(field(9)[3], "Ex", *ends, start_s))
        for start_s, ends in layouts.items()
    ]
    config = init(*paths)
    setups = [config.sites["A"].setup("ex", start_s) for start_s in sorted(layouts)]
    assert [(setup.units, setup.dipole_m, setup.azimuth_deg) for setup in setups] == [
        ("mV", 50, 36.87),
        ("mV", 100, 0),
    ]
    assert all(read(path, config) for path in paths) and not caplog.text


def test_a_coil_gets_the_response_that_lies_beside_its_file(init, tmp_path):
    table = {"f": [0.01, 0.1, 1.0], "a": [2.0, 20.0, 200.0], "p": [90.0, 88.0, 76.0]}
    units = {"units_amplitude": "mV/nT", "units_frequency": "Hz", "units_phase": "degrees"}
    coil = {"sensor": "MFS-06", "serial": 26, "chopper": 1} | table | units
    path = formats.save_atss(tmp_path, field(9)[0], "Hx", units="mV", sensor_calibration=coil)
    config = init(path)
    (response,) = config.sites["A"].setup("hx", START_S).filters(Fraction(1))
    np.testing.assert_allclose(response.at(np.array([0.1])), 20 * np.exp(1j * np.radians(88)))
    assert_holds(read(path, config), field(9), rows=[0])


def test_a_response_that_cannot_be_read_is_left_open(init, tmp_path):
    coil = {"f": [0.1, 1.0], "a": [2.0], "p": []}
    config = init(
        formats.save_atss(tmp_path, field(9)[0], "Hx", units="mV", sensor_calibration=coil)
    )
    assert not config.sites["A"].channels
    assert "To complete: the response of hx" in (tmp_path / "mtwatch.toml").read_text()


@pytest.mark.parametrize(
    ("content", "task", "cause"),
    [
        (formats.ats_bytes(field(9)[0], "Hx"), "MFS06e 26, chopper on", "and a response"),
        (formats.mseed2(field(9), codes=["LQ1"]), 'which channels "LQ1" are', "no channel"),
    ],
    ids=["coil", "direction"],
)
def test_what_the_files_leave_open_is_marked_and_not_guessed(content, task, cause, init, tmp_path):
    config = init(path := saved(tmp_path / "x.dat", content))
    assert task in (tmp_path / "mtwatch.toml").read_text()
    with pytest.raises(InputError, match=cause):
        read(path, config)


def test_inspect_sums_up_each_channel_over_its_files(tmp_path):
    values = field(20)
    values[0, [0, 7]] = np.nan
    later = formats.moments(11)[-1]
    paths = [
        saved(tmp_path / "A.2.csv", table_text(values[:, 10:], start=later)),
        saved(tmp_path / "A.1.csv", table_text(values[:, :10])),
    ]
    streams = ask("inspect", *paths)["streams"]
    assert [stream["samples"] for stream in streams] == [18, 20, 20, 20, 20]
    assert streams[0] == {
        "site": "A",
        "channel": "hx",
        "start": "2024-03-14T13:00:01Z",
        "end": "2024-03-14T13:00:19Z",
        "sample_rate": 1.0,
        "samples": 18,
        "units": None,
        "format": "text",
    }
    rows = [line.split() for line in run("inspect", *paths).splitlines()]
    assert ["18", "1"] in [row[-2:] for row in rows if "hx" in row]
