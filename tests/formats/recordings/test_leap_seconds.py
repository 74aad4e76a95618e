"""Each file counts from 0 at ten seconds before the leap second that ended 2016."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tests.support import formats
from tests.support.formats import config_of, joined, read, saved
from tests.support.loggers import save_imagcdf, save_phoenix

MIDNIGHT = datetime(2017, 1, 1, tzinfo=UTC)
FIRST_S, BEFORE = int(MIDNIGHT.timestamp()) - 10, MIDNIGHT - timedelta(seconds=10)
COUNT = np.arange(21.0)
STAMPS = [(2016, 12, 31, 23, 59, s) for s in range(50, 61)]
STAMPS += [(2017, 1, 1, 0, 0, s) for s in range(10)]


def table(folder, spelling="{}-{:02}-{:02}T{:02}:{:02}:{:02}Z"):
    rows = "".join(f"{spelling.format(*stamp)},{n}\n" for n, stamp in enumerate(STAMPS))
    return saved(folder / "A.csv", "time,hx\n" + rows)


def local_table(folder):
    rows = (f"2017-01-01 {9 - (s[0] == 2016):02}:{s[4]:02}:{s[5]:02}+09:00" for s in STAMPS)
    return saved(folder / "A.csv", "time,hx\n" + "".join(f"{r},{n}\n" for n, r in enumerate(rows)))


def flagged_record(folder):
    record = bytearray(formats.mseed2(COUNT[None], BEFORE))
    record[36] = 0x10
    return saved(folder / "A.mseed", bytes(record))


def record_from_the_leap_second(folder):
    first = formats.mseed2(COUNT[None, :10], BEFORE)
    second = bytearray(formats.mseed2(COUNT[None, 10:], MIDNIGHT - timedelta(seconds=1)))
    second[26] = 60
    return saved(folder / "A.mseed", first + bytes(second))


MAKERS = {
    "table": table,
    "table with a zone": local_table,
    "miniSEED": flagged_record,
    "miniSEED from 60 s": record_from_the_leap_second,
    "ATS": lambda at: saved(at / "x.ats", formats.ats_bytes(COUNT, "Hx", start_s=FIRST_S)),
    "Phoenix": lambda at: save_phoenix(at, COUNT, 1, start_s=FIRST_S + 17 - 360),
    "ImagCDF": lambda at: save_imagcdf(at / "x.cdf", {"X": COUNT}, [[*s, 0, 0, 0] for s in STAMPS]),
}


@pytest.mark.parametrize("name", MAKERS)
def test_only_the_leap_second_is_left_out(name, tmp_path):
    source = {"channels": {"hx": "channel 0"}} if name == "Phoenix" else {}
    config = config_of(1, source, channels={"hx": {"ignore": True}})
    packets = read(MAKERS[name](tmp_path), config, site="A")
    whole = joined(packets)
    assert (whole.first, whole.lag) == (FIRST_S, None)
    assert_array_equal(whole.values[0], np.delete(COUNT, 10))
    assert sum(np.isfinite(packet.values).sum() for packet in packets) == 20


def test_a_sixtieth_second_on_any_other_day_comes_of_rounding(tmp_path):
    text = "time,hx\n2024-03-14T12:59:58Z,0\n2024-03-14T12:59:59Z,1\n2024-03-14T12:59:60Z,2\n"
    assert_array_equal(joined(read(saved(tmp_path / "A.csv", text))).values[0], [0, 1, 2])


def test_a_record_that_states_no_leap_second_has_none(tmp_path):
    path = saved(tmp_path / "A.mseed", formats.mseed2(COUNT[None], BEFORE))
    assert_array_equal(joined(read(path)).values[0], COUNT)
