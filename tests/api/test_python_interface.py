import inspect
import re
import runpy
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pytest import approx

import mtwatch
from mtwatch.formats.transfer_functions.reader import read_impedance
from mtwatch.jobs.processes import cores_for_a_library
from mtwatch.model.samples import CHANNELS, EX
from mtwatch.simulator.earth import Earth
from tests.support import product
from tests.support.campaigns import HOUR, as_dataset, half_spaces, time_at, write_csv, z_of

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def arrays(survey):
    return {site: as_dataset(survey, site) for site in survey.values}


@pytest.fixture(scope="module")
def sounding(arrays):
    return mtwatch.process(arrays, {"sites": {"A": {"latitude": -30.5, "longitude": 137.0}}})["A"]


def test_importing_loads_nothing_heavy():
    code = "import sys, mtwatch; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "mtwatch" in loaded.split() and not re.search(r"numpy|xarray|pydantic|mtwatch\.", loaded)


def test_sites_that_are_shared_among_cores_get_the_same_soundings(arrays, monkeypatch):
    found = {}
    for cores in (1, 2):
        monkeypatch.setattr("mtwatch.api.methods.cores_for_a_library", lambda cores=cores: cores)
        found[cores] = mtwatch.process(arrays)
    assert list(found[2]) == list(found[1]) == list(arrays)
    for site in arrays:
        xr.testing.assert_identical(found[2][site], found[1][site])


def test_a_program_with_threads_is_not_forked():
    with ThreadPoolExecutor() as pool:
        assert pool.submit(cores_for_a_library).result() == 1


def test_the_manual_gives_every_name_with_its_parameters():
    manual = (ROOT / "docs" / "python.md").read_text()
    stub = runpy.run_path(str(ROOT / "mtwatch" / "__init__.pyi"))
    assert sorted(stub["__all__"]) == mtwatch.__all__
    functions = [getattr(mtwatch, name) for name in mtwatch.__all__ if name[0] != "_"]
    functions += [each for name, each in vars(mtwatch.Survey).items() if name[0] != "_"]
    for function in filter(inspect.isfunction, functions):
        names = [name for name in inspect.signature(function).parameters if name != "self"]
        assert f"{function.__name__}({', '.join(names)})" in manual


def test_the_example_goes_from_arrays_to_an_edi_and_a_plot(tmp_path):
    runpy.run_path(str(ROOT / "examples" / "arrays_to_edi.py"))["main"](tmp_path)
    read = read_impedance(tmp_path / "LOCAL.edi")
    truth = Earth.half_space(100).impedance(read.period_s)
    np.testing.assert_allclose(read.z[:10, 0, 1], truth[:10, 0, 1], rtol=0.05)
    assert read.latitude == approx(-30.5)
    assert (tmp_path / "LOCAL.png").read_bytes().startswith(b"\x89PNG")


def test_arrays_files_and_a_database_give_what_the_command_gives(
    survey, arrays, sounding, processed, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    shown = product.ask("show", "--db", processed)["sites"]["A"]
    files = [write_csv(tmp_path / f"{site}.csv", survey, site) for site in "AB"]
    # In another zone, with other names, out of order and with no rows in its gaps.
    frames = {
        site: table.to_pandas().dropna(how="all").tz_localize("UTC").tz_convert("Asia/Tokyo")
        for site, table in arrays.items()
    }
    frames["A"] = frames["A"].rename(columns={"hx": "Bx"})[::-1]
    with mtwatch.open(processed) as opened:
        stored = opened.sounding("A")
    for found in (sounding, stored, mtwatch.process(files)["A"], mtwatch.process(frames)["A"]):
        assert found["period"].values.tolist() == shown["period"]
        np.testing.assert_allclose(found["z"], z_of(shown), rtol=1e-6)
        np.testing.assert_allclose(found["z_err"], np.array(shown["z_err"], float), rtol=1e-6)
    assert sorted(tmp_path.iterdir()) == files


def test_a_survey_gives_history_series_spectra_flags_and_alerts(store, database_url, survey):
    product.process(store, product.config_for(survey), survey.packets(survey.samples))
    product.run("mask", "B", "--until", "2001-01-01", "--reason", "why", "--db", database_url)
    product.run("note", "B", "what", "--at", "2024-03-01", "--db", database_url)
    with mtwatch.open(database_url) as opened:
        assert opened.sites == ["A", "B"]
        history = opened.history("A", since=date(2001, 1, 1))
        assert history.sizes["time"] == 3 and not history["out_of_date"].any()
        truth = survey.earths["A"].impedance(history["period"].values[:4])
        np.testing.assert_allclose(history["z"][:, :4, 0, 1], [truth[:, 0, 1]] * 3, rtol=0.1)

        raw = opened.series("A", time_at(survey, 100), np.datetime64(time_at(survey, 9000)[:-1]))
        xr.testing.assert_equal(raw, as_dataset(survey, "A", 100, 9000))
        spikes = opened.flags("A").query("kind == 'spike'")
        assert len(spikes) >= 12 and str(spikes["start"].dt.tz) == "UTC"
        steps = [np.diff(opened.series("A", kind=kind).to_array()) for kind in ("raw", "cleaned")]
        errors = [np.nanstd(each - np.diff(survey.clean["A"])) for each in steps]
        assert errors[1] < errors[0] / 20

        spectra = opened.spectra("A", kind="cleaned").sel(period=slice(4, 100))
        z = np.abs(survey.earths["A"].impedance(spectra["period"].values))
        predicted = np.hypot(z[:, 0, 0] * spectra["hx"], z[:, 0, 1] * spectra["hy"])
        assert float((spectra["ex"] / predicted).median()) == approx(1, rel=0.2)
        assert len(opened.alerts()) == len(product.ask("alerts", "--db", database_url)["alerts"])
        assert opened.masks()["reason"].tolist() == ["why"] and opened.masks("A").empty
        assert opened.notes("B")["time"][0] == pd.Timestamp("2024-03-01", tz="UTC")
        with pytest.raises(mtwatch.MtwatchError, match="has no samples at 1 Hz from 2031"):
            opened.series("A", "2031-01-01")


def test_a_sounding_converts_to_mt_metadata_with_the_callers_changes(sounding):
    shifted = sounding.sel(period=slice(5, 100))
    shifted = shifted.assign(z=2 * shifted["z"], z_err=2 * shifted["z_err"])
    converted = mtwatch.to_tf(shifted)
    order = np.argsort(converted.period)
    assert (converted.station, converted.latitude) == ("A", -30.5)
    np.testing.assert_allclose(converted.period[order], shifted["period"], rtol=1e-6)
    np.testing.assert_allclose(converted.impedance[order], shifted["z"], rtol=1e-6)
    np.testing.assert_allclose(converted.impedance_error[order], shifted["z_err"], rtol=1e-5)
    np.testing.assert_allclose(converted.tipper[order, 0], shifted["tipper"], rtol=1e-6)


def test_despiking_alone_finds_what_was_put_in(survey, arrays):
    cleaned, flags = mtwatch.despike(arrays)
    starts_s = flags["start"].map(pd.Timestamp.timestamp)
    for each in (each for each in survey.implanted if each.kind == "spike"):
        near = (flags["site"] == each.site) & (abs(starts_s - each.first) < 20)
        assert each.channel in flags["channel"][near].tolist()
    clean = np.diff(survey.clean["B"])
    assert np.nanstd(np.diff(cleaned["B"].to_array()) - clean) < 0.2 * np.std(clean)


def test_separation_and_modes_alone_find_a_noise_source():
    survey = half_spaces(3 * HOUR, A=100, B=10, C=30)
    survey.add_near_field("A", 1.0)
    data = {site: as_dataset(survey, site) for site in survey.values}
    natural, noise = mtwatch.separate(data, "A")
    true = np.diff(survey.clean["A"][EX])
    assert np.nanstd(np.diff(natural["ex"]) - true) < 0.3 * np.nanstd(
        np.diff(data["A"]["ex"]) - true
    )
    assert set(noise) == set(CHANNELS)
    modes = mtwatch.modes(data)
    strong = modes["eigenvalues"].sel(period=10, method="nearest").values
    assert strong[1] > 30 * strong[3] and modes["maps"].dims == ("period", "mode", "channel")


def test_the_selections_alone_reject_a_cluster_and_a_direction():
    rng = np.random.default_rng(0)
    rows, hx, hy = rng.normal(size=(3, 400, 2)) + 1j * rng.normal(size=(3, 400, 2))
    rows[:100] += 20
    rows[-1] = np.nan
    kept = mtwatch.select_by_distance(rows)["kept"].values
    assert not kept[:100].any() and kept[100:].mean() > 0.93 and not kept[-1]

    hy[:100] = hx[:100] * np.tan(np.radians(30.5))
    found = mtwatch.select_by_polarisation(hx, hy)
    np.testing.assert_allclose(found["direction"][:100], 30.5)
    assert not found["kept"][:100].any() and found["kept"][100:].mean() > 0.95


def test_inversion_alone_takes_plain_arrays_and_culls_an_outlier():
    period_s = np.logspace(-1, 3, 25)
    z = Earth.half_space(50).impedance(period_s)
    z[12] *= 3
    tensor = "period", "row", "column"
    errors = 0.02 * np.abs(z[:, :1, 1:]) * np.ones((2, 2))
    given = xr.Dataset({"z": (tensor, z), "z_err": (tensor, errors)}, {"period": period_s})
    model = mtwatch.invert(given)
    np.testing.assert_allclose(model["resistivity"], 50, rtol=0.05)
    assert set(model["period"][model["culled"]].values) == {period_s[12]}


def test_bad_input_names_its_cause(arrays, sounding, tmp_path):
    table = arrays["A"].isel(time=slice(600))
    cases = {
        "name the site": lambda: mtwatch.process(table),
        "coordinate `time`": lambda: mtwatch.process({"A": table.drop_vars("time")}),
        "has no channel": lambda: mtwatch.process({"A": table[["hx"]].rename(hx="north")}),
        "real numbers": lambda: mtwatch.process({"A": table * 1j}),
        "sample rate is 1 Hz": lambda: mtwatch.process({"A": table.assign_attrs(sample_rate=8)}),
        "config does not expect": lambda: mtwatch.process(
            {"A": table.assign(ex=table["ex"].assign_attrs(units="mV"))}
        ),
        "no instrument gives": lambda: mtwatch.process({"A": table * np.inf}),
        "too few samples": lambda: mtwatch.process({"A": table.isel(time=slice(9))}),
        "no samples of 'a'": lambda: mtwatch.process({"A": table}, {"sites": {"a": {}}}),
        "did you mean estimate": lambda: mtwatch.process({"A": table}, {"estimates": {}}),
        "no such database": lambda: mtwatch.open(tmp_path / "absent.db"),
        "end it with .edi": lambda: mtwatch.write(sounding, tmp_path / "A.txt"),
        "needs z_err": lambda: mtwatch.invert(sounding.drop_vars("z_err")),
        "two sites": lambda: mtwatch.modes({"A": table}),
    }
    for message, case in cases.items():
        with pytest.raises(mtwatch.MtwatchError, match=message):
            case()
