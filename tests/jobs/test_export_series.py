"""`mtwatch export` on a database that holds two sites, one of them with coils and a spike."""

import csv
import itertools
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

from mtwatch.config import parse_config
from mtwatch.db.store import Store
from mtwatch.formats.output_files import Folder
from mtwatch.formats.recordings.mth5_writer import write_mth5
from mtwatch.formats.recordings.writers import Trace
from mtwatch.jobs.export_series import export_series
from mtwatch.model.errors import ConfigError
from mtwatch.model.samples import CHANNELS, EX, EY, HX, Stream, assemble
from mtwatch.streams.calibration.series import calibrate_series
from tests.support.drafts import drafted, raw_per_field
from tests.support.fields import START_S, Field, late, packet
from tests.support.formats import config_of, joined, read, saved
from tests.support.product import ask, process, run

COUNT, SPIKE, GAP = 8192, 5000, slice(2000, 2300)
FIELD = Field(COUNT, highest_hz=0.4)


def coil(frequency_hz):
    return 800j * frequency_hz / (0.04 + 1j * frequency_hz)


def config_in(folder):
    frequency_hz = np.geomspace(1e-5, 1, 200)
    value = coil(frequency_hz)
    table = np.column_stack([frequency_hz, value.real, value.imag])
    np.savetxt(folder / "coil.txt", table, header="f real(mV/nT) imaginary")
    coiled = {"units": "mV", "response": "coil.txt"}
    channels = {
        "hx": coiled,
        "hy": coiled,
        "ex": {"units": "mV", "dipole_m": 50},
        "ey": {"gain": -1.0, "delay_s": 0.2},
    }
    sites = {
        "A": {"sample_rate": 1, "channels": channels, "latitude": -31.5, "longitude": 137.25},
        "Far-away_2": {"sample_rate": 1},
    }
    estimate = {"longest_period_s": 200, "intervals_s": []}
    tables = {"sites": sites, "estimate": estimate, "alerts": {"enabled": False}}
    return parse_config(tables, folder=folder)


TRUE = FIELD.record()
UNSPOILT = FIELD.record(hx=coil, hy=coil, ey=late(0.2)) * [[1], [1], [1], [0.05], [-1]]
RAW = UNSPOILT.copy()
RAW[EX, SPIKE] += 300 * np.diff(RAW[EX]).std()
RAW[:, GAP], RAW[EY, 7000] = np.nan, np.nan
REMOTE = np.where(np.arange(5)[:, None] < 2, TRUE, np.nan)


@pytest.fixture(scope="module")
def database(tmp_path_factory):
    """The response file is gone by the time that anything is read."""
    folder = tmp_path_factory.mktemp("survey")
    url = f"sqlite:///{folder}/mtwatch.db"
    with Store.create(url) as store:
        for part in (slice(0, 4000), slice(3000, COUNT)):  # a restart, and a replay of some
            packets = [
                packet(site, values[:, part], after_s=part.start)
                for site, values in (("A", RAW), ("Far-away_2", REMOTE))
            ]
            process(store, config_in(folder), packets)
    (folder / "coil.txt").unlink()
    return url


@pytest.fixture
def export(database, tmp_path):
    return lambda *words: run("export", *words, "--db", database, "--out", tmp_path).split()


def read_csv(path):
    values = np.full((5, COUNT), np.nan)
    with Path(path).open() as file:
        for row in csv.DictReader(file):
            time = np.datetime64(row.pop("time").removesuffix("Z"))
            column = (time - np.datetime64(START_S, "s")) // np.timedelta64(1, "s")
            for name, text in row.items():
                values[CHANNELS.index(name), column] = float(text or "nan")
    return values


def test_after_a_restart_and_a_replay_the_response_is_applied_once(database):
    shown = ask("show", "--db", database)["sites"]["A"]
    period_s, z = np.array(shown["period"]), np.array(shown["z"], float) @ [1, 1j]
    truth = FIELD.impedance(period_s)
    assert len(period_s) >= 10
    assert (np.abs(z - truth).max(axis=(1, 2)) / np.abs(truth[:, 0, 1])).max() < 0.02


def test_raw_csv_is_what_came_in(export):
    own, remote = export("--series", "raw")
    np.testing.assert_array_equal(read_csv(own), RAW)
    np.testing.assert_array_equal(read_csv(remote), REMOTE)
    assert own.endswith("/A.raw.csv")


def test_cleaned_csv_lacks_the_spike_and_keeps_the_long_gap(export):
    span = "--since", "2024-01-01T00:30:00Z", "--until", "2024-01-01T02:00:00Z"
    cleaned = read_csv(*export("A", "--series", "cleaned", *span))
    assert np.flatnonzero(np.isfinite(cleaned[EY]))[[0, -1]].tolist() == [1800, 7199]
    assert np.isnan(cleaned[:, GAP]).all() and np.isfinite(cleaned[EY, 7000])
    assert abs(cleaned[EX, SPIKE] - UNSPOILT[EX, SPIKE]) < 0.02 * np.ptp(
        RAW[EX, SPIKE - 1 : SPIKE + 1]
    )


def test_obspy_reads_the_miniseed(export):
    obspy = pytest.importorskip("obspy")
    traces = obspy.read(*export("A", "--series", "raw", "--format", "mseed")).merge()
    for row, code in enumerate(["LFN", "LFE", "LFZ", "LQN", "LQE"]):
        (trace,) = traces.select(station="A", channel=code)
        assert (trace.stats.starttime.timestamp, trace.stats.sampling_rate) == (START_S, 1)
        np.testing.assert_array_equal(np.ma.filled(trace.data, np.nan), RAW[row])


@pytest.mark.parametrize("file_format", ["csv", "mseed"])
def test_mtwatch_reads_its_own_series(export, file_format):
    streams = ask("inspect", *export("--series", "raw", "--format", file_format))["streams"]
    assert sum(each["samples"] for each in streams) == np.isfinite([RAW, REMOTE]).sum()


@pytest.mark.parametrize("file_format", ["csv", "mseed", "mth5"])
def test_a_series_read_back_by_init_gives_the_same_sounding(export, file_format, tmp_path, caplog):
    if file_format == "mth5":
        pytest.importorskip("mth5")
    export("A", "--series", "raw", "--format", file_format)
    saved(tmp_path / ("cleaned.h5" if file_format == "mth5" else "A.cleaned.csv"), "the same times")
    config, _ = drafted(tmp_path, tmp_path)
    packets = read(tmp_path, config)
    assert "the config differs" not in caplog.text and "left out, as other series" in caplog.text
    np.testing.assert_array_equal(joined(packets).values, RAW)
    original = config_in(tmp_path).sites["A"]
    assert config.sites["A"].latitude == original.latitude
    for name, frequency_hz in itertools.product(CHANNELS, (1e-3, 0.03, 0.25)):
        found, expected = (
            raw_per_field(s, name, frequency_hz) for s in (config.sites["A"], original)
        )
        np.testing.assert_allclose(found, expected, rtol=1e-3)
    read(tmp_path, config_of(channels={name: {"gain": 2.0} for name in CHANNELS}))
    assert "the config differs" in caplog.text


def test_a_long_name_comes_back_from_miniseed_3_which_is_announced(database, tmp_path, caplog):
    with Store.open(database) as store:
        list(export_series(store, ["Far-away_2"], "raw", (None, None), "mseed", Folder(tmp_path)))
    assert "which ObsPy cannot read" in caplog.text
    assert list(drafted(tmp_path, tmp_path)[0].sites) == ["Far-away_2"]


@pytest.mark.parametrize("delay_s", [0.5, 40.0])
def test_mth5_keeps_a_delay_of_any_length_and_the_axes(delay_s, tmp_path):
    pytest.importorskip("mth5")
    site = config_of(declination_deg=-90.0, channels={"ex": {"delay_s": delay_s}}).sites["A"]
    one = packet("A", np.where(np.arange(5)[:, None] < 3, np.nan, TRUE[:, :9]))
    write_mth5([Trace("raw", one.stream, site, [EX, EY], [one])], tmp_path / "raw.h5")
    again = drafted(tmp_path, tmp_path)[0].sites["A"]
    np.testing.assert_allclose(raw_per_field(again, "ex", 0.21), late(delay_s)(0.21), rtol=1e-3)
    assert [again.azimuth_deg(name, START_S) for name in ("ex", "ey")] == [270, 0]


def test_mth5_has_runs_without_gaps_and_the_whole_response(export):
    mth5 = pytest.importorskip("mth5.mth5")
    (path,) = export("A", "--series", "raw", "--format", "mth5", "--until", "2024-01-01T01:00:00Z")
    frequency_hz = np.array([1e-3, 0.03, 0.3])
    expected = {"hx": coil(frequency_hz), "ex": 0.05, "ey": -late(0.2)(frequency_hz)}
    with mth5.MTH5() as file:
        file.open_mth5(path, "r")
        summary = file.channel_summary.to_dataframe()
        assert sorted(summary.n_samples) == [1300] * 5 + [2000] * 5
        assert set(summary.latitude) == {-31.5}
        for name, response in expected.items():
            channel = file.get_channel("A", "sr1_0002", name, "mtwatch")
            assert channel.start == "2024-01-01T00:38:20+00:00"
            np.testing.assert_array_equal(
                channel.hdf5_dataset, RAW[CHANNELS.index(name), 2300:3600]
            )
            found = channel.channel_response.complex_response(frequency_hz)
            np.testing.assert_allclose(found, response, rtol=2e-3)


def test_the_separated_parts_are_in_field_units(export):
    natural, noise = map(read_csv, export("A", "--series", "separated"))
    inner = slice(2600, 6900)
    for row in (HX, EX, EY):
        size = np.diff(TRUE[row]).std()
        assert np.diff(natural[row, inner] - TRUE[row, inner]).std() < 0.1 * size
        assert np.diff(noise[row, inner]).std() < 0.1 * size


def test_a_span_is_calibrated_across_a_change_and_a_turn():
    values = FIELD.record(azimuths_deg=(30, 120, 30, 120), **dict.fromkeys(CHANNELS, late(-0.3)))
    values[EX, 4000:] *= 2
    channels = {"ex": {"changes": [{"at": "2024-01-01T01:06:40Z", "gain": 0.5}]}}
    table = {"sample_rate": 1, "declination_deg": 30, "channels": channels}
    site, stream = parse_config({"sites": {"A": table}}).sites["A"], Stream("A", Fraction(1))
    raw = assemble(stream, START_S, START_S + COUNT, [packet("A", values, lag=0.3)])
    error = np.abs(calibrate_series(site, raw) - TRUE) / np.diff(TRUE).std(axis=1, keepdims=True)
    assert np.isnan(error).sum() == 5 and np.nanquantile(error, 0.99) < 0.02


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--format mth5", "add --series"),
        ("--series raw --format edi", "give --format csv"),
        ("--series raw --rotate 30", "not for --series"),
        ("--series raw --since 2025-01-01", "no series to export"),
        ("B --series raw", "is not a site"),
        ("--format modem --interval 3600", "remove --interval"),
    ],
)
def test_refusals(export, tmp_path, words, cause):
    with pytest.raises(ConfigError, match=cause):
        export(*words.split())
    assert not list(tmp_path.iterdir())
