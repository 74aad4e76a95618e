"""What holds for every format of file."""

import gzip
import os
import sys
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given

from mtwatch.formats.recordings import ReadOptions, lines
from mtwatch.formats.recordings.reader import format_of
from mtwatch.formats.recordings.recording import Recording
from mtwatch.model.errors import InputError
from tests.support import formats
from tests.support.damage import damaged
from tests.support.formats import assert_holds, config_of, field, joined, read, saved

# By name: how to save values in a folder, and the rows that the file then holds.
MAKERS = {
    "text": (lambda at, v: saved(at / "A.dat", formats.table_text(v)), range(5)),
    "miniSEED": (lambda at, v: saved(at / "x.dat", formats.mseed2(v)), range(5)),
    "miniSEED 3": (lambda at, v: saved(at / "x.dat", formats.mseed3(v)), range(5)),
    "IAGA-2002": (lambda at, v: saved(at / "x.dat", formats.iaga_text(v)), range(3)),
    "LEMI-424": (lambda at, v: saved(at / "A/202403141300.TXT", formats.lemi_text(v)), range(5)),
    "Metronix ATS": (lambda at, v: saved(at / "x.dat", formats.ats_bytes(v[3])), [3]),
    "Metronix ATSS": (lambda at, v: formats.save_atss(at, v[3]), [3]),
    "USGS ASCII": (lambda at, v: saved(at / "x.dat", formats.usgs_text(v)), range(5)),
    "MTH5": (lambda at, v: formats.save_mth5(at / "x.dat", {"A": v}), range(5)),
}
RESUMING = [name for name in MAKERS if name != "MTH5"]


@pytest.mark.parametrize("name", MAKERS)
def test_a_file_is_recognised_by_content_and_gives_its_values(name, tmp_path):
    (save, rows), values = MAKERS[name], field(300)
    path = save(tmp_path, values)
    assert name.startswith(format_of(Recording(path, None, ReadOptions())).name)
    packets = read(path)
    assert packets[0].site in ("A", "AAA")
    assert_holds(packets, values, rows=rows)


@pytest.mark.parametrize("name", RESUMING)
def test_gzip_changes_nothing_unless_it_is_cut(name, tmp_path):
    (save, rows), values = MAKERS[name], field(300)
    path = save(tmp_path, values)
    packed = saved(path.with_name(path.name + ".gz"), gzip.compress(path.read_bytes()))
    assert_holds(read(packed), values, rows=rows)
    with pytest.raises(InputError, match="damaged or cut short"):
        read(saved(packed, packed.read_bytes()[:-20]))


@pytest.mark.parametrize("name", RESUMING)
def test_a_growing_file_gives_each_sample_once_wherever_it_is_cut(name, tmp_path):
    (save, rows), values = MAKERS[name], field(120)
    path = save(tmp_path, values)
    whole, offset, packets = path.read_bytes(), 0, []
    config = config_of(names=["A", "AAA"], channels={"ex": {"gain": 2.0}})
    for size in [*np.sort(np.random.default_rng(0).integers(1, len(whole), 25)), len(whole)]:
        recording = Recording(saved(path, whole[:size]), config, ReadOptions(), offset, True)
        recording.growing = True
        with suppress(InputError):  # while there is not yet a whole header
            for series in format_of(recording).read(recording):
                packets.append(recording.route(series.station).packet(series))
        offset = recording.offset
    assert_holds(packets, values, rows=rows)
    assert sum(np.isfinite(packet.values).sum() for packet in packets) == 120 * len(rows)


@pytest.mark.parametrize("name", RESUMING)
def test_a_damaged_file_raises_only_our_error_which_names_it(name, tmp_path):
    path = MAKERS[name][0](tmp_path, field(8))

    @given(damaged(path.read_bytes()))
    def feed(data):
        try:
            assert all(packet.values.shape[0] == 5 for packet in read(saved(path, data)))
        except InputError as error:
            assert str(error).startswith(str(path)) and "\n" not in str(error)

    feed()


def test_a_large_table_is_read_block_by_block(tmp_path, monkeypatch):
    monkeypatch.setattr(lines, "BLOCK_BYTES", 4096)
    values = field(1000)
    text = formats.table_text(values)
    packets = read(saved(tmp_path / "A.csv", text.encode("utf-16")))
    assert max(packet.values.shape[1] for packet in packets) < 50
    assert_holds(packets, values)
    with pytest.raises(InputError, match="line 1002: 'X' is not a date"):
        read(saved(tmp_path / "A.csv", text + "x,1,2,3,4,5\n"))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "the file is empty"),
        (b"PK\3\4\x14\0", "zip archive or a spreadsheet"),
        (b'<?xml version="1.0"?>', "this is XML"),
        (b" >HEAD\n", "EDI file"),
        (b"1e-4 1.0 90.0\n1e-3 1.0 89.0\n", "a response table"),
        (bytes(range(256)) * 4, "unknown format"),
        (b"time,hx\n", "holds no samples"),
    ],
)
def test_a_file_of_another_kind_is_named_for_what_it_is(content, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        read(saved(tmp_path / "A.csv", content))


def test_what_is_no_file_is_refused(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for name, cause in {"": "is a folder", "absent": "No such file", "pipe": "a pipe"}.items():
        with pytest.raises(InputError, match=cause):
            read(tmp_path / name)


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(InputError, match=r"formats extra \(pip install '.\[formats\]'"):
        read(saved(tmp_path / "A.h5", b"\x89HDF\r\n\x1a\n"))


def test_a_cut_miniseed_file_keeps_its_whole_records(tmp_path, caplog):
    path = saved(tmp_path / "A.mseed", formats.mseed2(field(200)[:1])[:-10])
    assert_holds(read(path), field(200)[:, :112], rows=[0])
    assert "cut short" in caplog.text


def test_iaga_declination_is_in_minutes_and_markers_are_missing(tmp_path):
    text = formats.iaga_text(np.array([[2e4, 2e4, 2e4], [1800, 1800, np.nan], [5, 5, 5]]), "HDZF")
    found = joined(read(saved(tmp_path / "x.min", text))).values
    np.testing.assert_allclose(found[:3].T, [[3**0.5 * 1e4, 1e4, 5]] * 2 + [[np.nan, np.nan, 5]])


def test_an_atss_file_without_its_json_is_refused(tmp_path):
    path = formats.save_atss(tmp_path, field(5)[3])
    path.with_suffix(".json").unlink()
    with pytest.raises(InputError, match=r"json, which is missing"):
        read(path)
