import numpy as np
import pytest

from mtwatch.model.errors import InputError
from tests.support.drafts import drafted
from tests.support.formats import (
    START,
    START_S,
    assert_holds,
    config_of,
    field,
    read,
    rows_text,
    saved,
    usgs_text,
)

VALUES = field(12)
VALUES[1, 3] = np.nan
NAMES = "hx,hy,hz,ex,ey"
FROM_START = config_of(4, {"start": START})


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (rows_text(VALUES), ["--start", START.isoformat(), "--rate", 4, "--header", NAMES]),
        (f"{NAMES}\n" + rows_text(VALUES, ","), ["--start", "2024-03-14T14:00+01", "--rate", 4]),
        (
            "# Start: 14.03.2024 13:00\n# Sample rate = 4 Hz\nHx Hy Hz Ex Ey\n" + rows_text(VALUES),
            [],
        ),
    ],
    ids=["bare", "headed", "titled"],
)
def test_what_init_is_told_serves_process(text, options, tmp_path):
    config, _ = drafted(tmp_path, path := saved(tmp_path / "A.asc", text), *options)
    assert_holds(read(path, config), VALUES, 4)


def test_semicolons_decimal_commas_and_a_row_of_units(tmp_path):
    text = "hx;hy;hz;ex;ey\nnT;nT;nT;mV/m;mV/km\n" + rows_text(VALUES, ";").replace(".", ",")
    packets = read(saved(tmp_path / "A.csv", text), FROM_START)
    assert_holds(packets, VALUES * np.array([[1], [1], [1], [1000], [1]]), 4)


def test_large_counts_are_no_times(tmp_path):
    counts = np.abs(field(12)) * 4 + 1_500_000_000
    text = f"{NAMES}\n" + rows_text(counts, ",")
    assert_holds(read(saved(tmp_path / "A.csv", text), FROM_START), counts, 4)


def test_an_earth_data_logger_names_the_start_and_the_channel(tmp_path):
    for day in (14, 15):
        saved(tmp_path / "card" / f"A_2403{day}130000.BX", rows_text(VALUES[:1]))
    config, text = drafted(tmp_path, tmp_path / "card", "--rate", 4)
    one, other = read(tmp_path / "card", config)
    assert_holds([one], VALUES, 4, [0])
    assert other.first == 4 * (START_S + 86400) and "hx is in counts" in text


@pytest.mark.parametrize(
    ("row", "cause"), [(",,,,", "line 3: a row is empty"), ("1,2,3", "line 3: .* this row 3")]
)
def test_no_row_is_passed_over(row, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        read(saved(tmp_path / "A.csv", f"{NAMES}\n1,2,3,4,5\n{row}\n1,2,3,4,5\n"), FROM_START)


def test_without_a_start_it_is_refused(tmp_path):
    with pytest.raises(InputError, match="--start and --rate"):
        read(saved(tmp_path / "A.csv", f"{NAMES}\n" + rows_text(VALUES, ",")), config_of(4))


def test_usgs_ascii_gives_its_layout_and_marks_what_is_missing(tmp_path, caplog):
    path = saved(tmp_path / "x.asc", usgs_text(VALUES, frame="geomagnetic"))
    config, text = drafted(tmp_path, path)
    site = config.sites["A"]
    assert_holds(read(path, config), VALUES)
    assert [site.azimuth_deg(name, START_S) for name in ("hx", "ey")] == [9, 99]
    assert site.latitude == -34.5 and site.setup("ex", START_S).dipole_m is None
    assert "from magnetic north" in text
    read(saved(path, path.read_text().replace("AcqNumSmp: 12", "AcqNumSmp: 13")))
    assert "it has 12 rows, and its header says 13" in caplog.text
