"""Text as people save it gives the values of a clean file, or a message with the cause."""

import re
from datetime import timedelta, timezone

import numpy as np
import pytest

from mtwatch.model.errors import InputError
from tests.support.formats import (
    START,
    START_S,
    assert_holds,
    config_of,
    field,
    read,
    saved,
    table_text,
)

VALUES = field(70)
NAMES = "hx,hy,hz,ex,ey"
CLEAN = table_text(VALUES)
HEADING, *ROWS = CLEAN.splitlines()
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
ADELAIDE = timezone(timedelta(hours=9.5))


def timed(heading, time, **timing):
    return table_text(VALUES, f"{heading},{NAMES}", time, **timing)


def headed(*lines):
    return "\n".join([*lines, *ROWS, ""])


def local(at):
    return f"{at.astimezone(ADELAIDE):%F %T}"


def by_line(change, text=CLEAN):
    return "".join(change(line) + "\n" for line in text.splitlines())


SAME = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "Windows-1252": headed("Gelände", "time,hx,hy,hz,ex (µV/m),ey (µV/m)").encode("cp1252"),
    "Windows-1251": headed("Станция", HEADING).encode("cp1251"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "zeros after a power cut": CLEAN + "\0" * 700,
    "decimal commas": GERMAN,
    "thousands points": re.sub(r"(?<=;)(-?\d\d?)(\d{3},)", r"\1.\2", GERMAN),
    "decimal commas in quotes": by_line(lambda line: '"' + line.replace(";", '","') + '"', GERMAN),
    "blanks": CLEAN.replace(",", "   "),
    "blanks after commas": CLEAN.replace(",", ", "),
    "typographic minus": CLEAN.replace(",-", ",\u2212"),
    "title rows": headed("Survey 7, line 2", "Exported,2024-03-15", "", HEADING),
    "a heading in a comment": headed("# logged at 1 Hz", f"# {HEADING}"),
    "blank rows": CLEAN.replace(ROWS[3], f"\n,,,,,\n  \n{ROWS[3]}"),
    "files joined": CLEAN.replace(ROWS[30], f"{HEADING}\n{ROWS[30]}"),
    "newest first": "\n".join([HEADING, *ROWS[::-1], ""]),
    "a row twice": CLEAN + ROWS[5] + "\n",
    "other names": headed("Timestamp,Bx,BY,B_z,EX,Ey"),
    "units in the heading": headed("Time (UTC),Bx [nT],By (nT),Bz_nT,Ex in mV/km,Ey / uV/m"),
    "units without a slash": headed("time,hx,hy,hz,ex_mV_km,ey (mV km-1)"),
    "an observatory's elements": headed("time,H,E,Z,ex,ey"),
    "a row of units": headed(HEADING, "UTC+0,nT,nT,nT,mV/km,mV/km"),
    "other units": table_text(VALUES * [[1000], [1], [1], [1], [1]], "time,hx (pT),hy,hz,ex,ey"),
    "an index column": by_line(lambda line: ("," if line == HEADING else "7,") + line),
    "remarks": by_line(lambda line: line + ',"wet, windy"'),
    "a remark over two lines": by_line(lambda line: line + (',"a\nb"' if line in ROWS else ",x")),
    "stray quotes": by_line(lambda line: line + (',"a' if line in ROWS[2:9:6] else ",b")),
    "date and time apart": timed("Date,Time", "%F,%T"),
    "one heading over both": timed("time", "%F %T").replace(",", " "),
    "day first": timed("time", "%d/%m/%Y %T"),
    "month first": timed("time", "%m/%d/%Y %I:%M:%S %p"),
    "dots": timed("Datum,Uhrzeit", "%d.%m.%y,%T"),
    "month by name": timed("time", "%d-%b-%Y %T"),
    "packed": timed("time", "%Y%m%d%H%M%S"),
    "calendar columns": timed("year,month,day,hour,min,sec", "%Y,%-m,%-d,%H,%-M,%-S"),
    "day of the year": timed("year,doy,hh,mm,ss", "%Y,%-j,%H,%M,%S"),
    "date and clock columns": timed("date,hour,minute,second", "%F,%H,%M,%S"),
    "milliseconds apart": timed("time,ms", "%F %T,0"),
    "epoch seconds": timed("time", lambda at: str(at.timestamp())),
    "epoch milliseconds": timed("epoch", lambda at: f"{at.timestamp():.0f}000"),
    "epoch nanoseconds": timed("time_ns", lambda at: f"{at.timestamp():.0f}000000000"),
    "offset in the cells": timed("time", lambda at: at.astimezone(ADELAIDE).isoformat()),
    "offset in brackets": timed("time (UTC+9:30)", local),
    "offset in the heading": timed('"Date Time, GMT+09:30"', local),
    "offset in a title": "# Time zone: UTC+09:30\n" + timed("time", local),
    "UTC beside another time": timed("time,time_utc", lambda at: f"{local(at)},{at:%F %T}"),
    "elapsed time beside it": timed("time (s),timestamp", "%S,%F %T"),
    "the order in the heading": timed("Date (yy-mm-dd),Time", "%y-%m-%d,%T"),
    "offset in a column": timed("time,tz", lambda at: local(at) + ",+09:30"),
}
REFUSED = {
    "day or month": (timed("time", "03/04/2024 %T"), "--date-order"),
    "day or year": (timed("time", "24-03-14 %T"), "--date-order"),
    "local time": (timed("local time", local), "utc_offset_h"),
    "a zone by name": (timed("time_ACST", local), "utc_offset_h"),
    "a zone in a title": ("Timezone: Adelaide\n" + timed("time", local), "utc_offset_h"),
    "a remark on the zone": ("# All in local time\n" + timed("time", local), "utc_offset_h"),
    "a spreadsheet's days": (timed("time", "45365.5"), "count from an unknown origin"),
    "seconds cut off": (timed("time", "%F %H:%M"), "with all their digits"),
    "year 1": (CLEAN.replace(ROWS[3][:19], "0001-01-01T00:00:00"), "line 5: .* centuries away"),
    "no first time": (CLEAN.replace(ROWS[0][:20], ""), "line 2: '' is not a date"),
    "a word": (CLEAN.replace(ROWS[8], ROWS[8] + " mV"), "line 10: .* is not a number"),
    "a short row": (CLEAN.replace(ROWS[8], ROWS[8][:30]), "line 10: the table has 6 columns"),
    "commas for both": (CLEAN.replace(".", ","), "line 2: the table has 6 columns"),
    "thousands or decimals": ("time;hx\n1710421200;998\n1710421201;1,002\n", "decimal_mark"),
    "no heading": ("\n".join(ROWS), "add a heading"),
    "no direction": (headed("time,hx,hy,hz,E1,E2"), "no channel is known as 'E1'"),
    "an angle": (headed("time,H,D,Z,ex,ey"), "no channel is known as 'H'"),
    "two of a channel": (headed("time,hx,Bx,hz,ex,ey"), "both 'hx' and 'Bx'"),
    "a voltage": (headed("time,hx,hy,hz,ex (mV),ey"), "is in 'mV'.*dipole_m"),
    "an unknown unit": (headed("time,hx (A/m),hy,hz,ex,ey"), "is in 'A/m'"),
    "an endless line": (CLEAN + "1" * 70_000, "a line has over"),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "A.csv"


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_it_reads_as_the_clean_file(content, path, caplog):
    assert_holds(read(saved(path, content), config_of()), VALUES)
    assert not caplog.text


@pytest.mark.parametrize(("content", "cause"), REFUSED.values(), ids=REFUSED)
def test_it_is_refused_with_the_cause(content, cause, path):
    with pytest.raises(InputError, match=cause):
        read(saved(path, content), config_of())


@pytest.mark.parametrize(
    ("content", "source"),
    [
        (timed("time", "24-03-14 %T"), {"date_order": "ymd"}),
        (timed("local time", local), {"utc_offset_h": 9.5}),
        ("\n".join([*ROWS, ""]), {"header": HEADING}),
        (headed("time,hx,hy,hz,E1,E2"), {"channels": {"ex": "E1", "ey": "e2"}}),
    ],
    ids=["date_order", "utc_offset_h", "header", "channels"],
)
def test_the_key_that_a_message_names_settles_it(content, source, path):
    assert_holds(read(saved(path, content), config_of(1, source)), VALUES)


@pytest.mark.parametrize(("mark", "value"), [(",", 1.002), (".", 1002)])
def test_decimal_mark_settles_it(mark, value, path):
    saved(path, REFUSED["thousands or decimals"][0])
    (packet,) = read(path, config_of(1, {"decimal_mark": mark}))
    assert packet.values[0].tolist() == [998, value]


def test_the_decimal_mark_is_found_below_a_long_run_of_empty_cells(path):
    rows = "".join(f"{START_S + second};{'1,250' * (second > 1500)}\n" for second in range(1600))
    (packet,) = read(saved(path, "time;hx\n" + rows))
    assert packet.values[0, -1] == 1.25


def test_consecutive_days_settle_the_order_of_a_date(path):
    start = START.replace(day=4, hour=23, minute=59)
    for order in ("%d/%m/%Y %T", "%m/%d/%Y %T", "%y/%m/%d %T"):
        packets = read(saved(path, timed("time", order, start=start)))
        assert_holds(packets, VALUES, start_s=start.timestamp())


def test_an_early_day_of_the_year_is_not_taken_for_a_month(path):
    start = START.replace(month=1, day=3, hour=5)
    packets = read(saved(path, timed("year,doy,hh,mm,ss", "%Y,%-j,%-H,%M,%S", start=start)))
    assert_holds(packets, VALUES, start_s=start.timestamp())


@pytest.mark.parametrize("marker", ["", "NaN", "n/a", "-", "99999", "-99999.00", "1e32", "inf"])
def test_a_marker_is_a_missing_sample(marker, path):
    values = VALUES.copy()
    values[4, 8] = np.nan
    assert_holds(read(saved(path, table_text(values).replace(",\n", f",{marker}\n"))), values)


def test_units_that_only_a_title_mentions_are_reported(path, caplog):
    assert_holds(read(saved(path, headed("Electric field in V/m", HEADING)), config_of()), VALUES)
    assert "its title mentions V/m" in caplog.text


def test_a_last_row_that_a_power_cut_left_is_reported_and_left_out(path, caplog):
    assert_holds(read(saved(path, CLEAN[:-20])), VALUES[:, :-1])
    assert "line 71" in caplog.text


@pytest.mark.parametrize(("rate_hz", "digits"), [(10, 1), (128, 3), (150, 6)])
def test_rounded_stamps_give_the_rate_and_no_lag(rate_hz, digits, path):
    values = field(600)
    text = table_text(values, time=lambda at: f"{at.timestamp():.{digits}f}", rate_hz=rate_hz)
    assert_holds(read(saved(path, text)), values, rate_hz)
