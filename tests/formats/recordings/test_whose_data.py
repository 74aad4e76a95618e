"""Which site a file belongs to, and in which units its values arrive."""

import numpy as np
import pytest

from mtwatch.config import parse_config
from mtwatch.model.errors import InputError
from tests.support import formats
from tests.support.formats import assert_holds, config_of, field, joined, read, saved, table_text

TEXT = table_text(field(10))


def two_sites(*sources):
    return parse_config(
        {"sites": {"A": {"sample_rate": 1}, "B": {"sample_rate": 1, "sources": list(sources)}}}
    )


@pytest.mark.parametrize(
    ("name", "content", "sources", "options"),
    [
        ("B.day1.csv", TEXT, [], {}),
        ("b.csv", TEXT, [], {}),
        ("B/20240314.csv", TEXT, [], {}),
        ("A.csv", "# Station: B\n" + TEXT, [], {}),
        ("A.csv", TEXT, [], {"site": "B"}),
        ("north/A.csv", TEXT, [{"files": "north/*.csv"}], {}),
        ("A.mseed", formats.mseed2(field(10), station="S7"), [{"station": "S7"}], {}),
    ],
    ids=["name", "case", "folder", "title", "option", "files", "station"],
)
def test_the_site_is_found(name, content, sources, options, tmp_path):
    packets = read(saved(tmp_path / name, content), two_sites(*sources), **options)
    assert {packet.site for packet in packets} == {"B"}


def test_a_file_of_no_site_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"no site 'C'.*--site with one of A, B"):
        read(saved(tmp_path / "C.csv", TEXT), two_sites())


def save_table(path, stations):
    texts = [table_text(values, None, f"{station},%FT%TZ") for station, values in stations.items()]
    return saved(path, "site,time,hx,hy,hz,ex,ey\n" + "".join(texts))


def save_records(path, stations):
    return saved(path, b"".join(formats.mseed2(v, station=name) for name, v in stations.items()))


@pytest.mark.parametrize("save", [save_table, save_records, formats.save_mth5])
def test_stations_of_one_file_are_never_mixed(save, tmp_path, caplog):
    path = save(tmp_path / "A.dat", {"C": field(10, 3), "A": field(10, 1), "B": field(10, 2)})
    packets = read(path, two_sites())
    for seed, site in enumerate("AB", 1):
        assert_holds([packet for packet in packets if packet.site == site], field(10, seed))
    assert "no site takes the station 'C'" in caplog.text
    assert_holds(read(path, two_sites(), site="B"), field(10, 2))
    with pytest.raises(InputError, match="several stations"):
        read(path, config_of(names="D"), site="D")


def test_names_in_another_script_stay_apart(tmp_path):
    sites = {read(saved(tmp_path / f"{name}.csv", TEXT))[0].site for name in ("北1", "南1")}
    assert len(sites) == 2


@pytest.mark.parametrize(
    ("keys", "factor"),
    [({}, 1e6), ({"gain": -1.02}, 1e6), ({"gain": 1e6}, 1), ({"units": "V/m"}, 1)],
)
def test_a_stated_unit_is_converted_once(keys, factor, tmp_path):
    path = saved(tmp_path / "A.csv", TEXT.replace("ex", "ex (V/m)"))
    whole = joined(read(path, config_of(channels={"ex": keys})))
    np.testing.assert_allclose(whole.values[3], field(10)[3] * factor)


def test_conversion_follows_a_dated_change_of_units(tmp_path):
    path = saved(tmp_path / "A.csv", TEXT.replace("hx", "hx (nT)"))
    changes = [{"at": "2024-03-14T13:00:04Z", "units": "pT"}]
    whole = joined(read(path, config_of(channels={"hx": {"changes": changes}})))
    np.testing.assert_allclose(whole.values[0], field(10)[0] * np.repeat([1, 1000], [4, 6]))


@pytest.mark.parametrize(
    ("north_m", "east_m", "remark"),
    [(50, 0, ""), (100, 0, "dipole_m = 100"), (40, 30, "azimuth_deg = 36.8699")],
)
def test_a_layout_that_differs_from_the_config_is_reported(
    north_m, east_m, remark, tmp_path, caplog
):
    path = saved(tmp_path / "x.ats", formats.ats_bytes(field(10)[3], "Ex", north_m, east_m))
    read(path, config_of(channels={"ex": {"units": "mV", "dipole_m": 50.0}}))
    assert remark in caplog.text and bool(caplog.text) == bool(remark)


def test_a_mapped_name_that_no_file_has_is_reported(tmp_path, caplog):
    read(saved(tmp_path / "A.csv", TEXT), config_of(1, {"channels": {"ex": "E north"}}))
    assert "no file has 'E north', so A has no ex" in caplog.text


def labelled_table(heading, labels, later_s, in_turns=False):
    """Two stations' rows, the second's `later_s` after the first's."""
    parts = [
        table_text(
            field(10, n), None, f"%FT%TZ,{label}", start=formats.moments(n * later_s + 1)[-1]
        )
        for n, label in enumerate(labels)
    ]
    rows = "".join(parts).splitlines(keepends=True)
    return f"time,{heading},hx,hy,hz,ex,ey\n" + "".join(sorted(rows) if in_turns else rows)


@pytest.mark.parametrize(
    ("heading", "labels", "later_s", "in_turns"),
    [
        ("Station ID", "AB", 10, False),
        ("logger", "AB", 10, False),
        ("Messpunkt", "AB", 0, False),
        ("Messpunkt", "AB", 0, True),
        ("where", ("101", "102"), 500, False),
    ],
)
def test_a_column_of_stations_is_found_whatever_it_is_called(
    heading, labels, later_s, in_turns, tmp_path
):
    packets = read(saved(tmp_path / "x.csv", labelled_table(heading, labels, later_s, in_turns)))
    for n, label in enumerate(labels):
        own = [packet for packet in packets if packet.site == label]
        assert_holds(own, field(10, n), start_s=formats.START_S + n * later_s)


@pytest.mark.parametrize(("heading", "later_s"), [("run", 500), ("Wetter", 10)])
def test_a_column_that_changes_within_one_station_parts_nothing(heading, later_s, tmp_path):
    packets = read(saved(tmp_path / "x.csv", labelled_table(heading, "AB", later_s)))
    assert {packet.site for packet in packets} == {"x"}


def test_tables_of_two_stations_that_were_joined_are_refused(tmp_path):
    with pytest.raises(InputError, match="begins another station, 'B'"):
        read(saved(tmp_path / "x.csv", f"# Site: A\n{TEXT}# Site: B\n{TEXT}"))


def test_one_code_in_two_networks_is_two_stations(tmp_path):
    records = formats.mseed2(field(10)) + formats.mseed2(field(10, 1)).replace(b"XX", b"YY")
    packets = read(saved(tmp_path / "x.mseed", records))
    assert_holds([packet for packet in packets if packet.site == "YY_A"], field(10, 1))
