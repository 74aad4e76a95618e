"""Response tables and Metronix files, as the config reads them."""

import json
from fractions import Fraction

import numpy as np
import pytest

from mtwatch.config import parse_config
from mtwatch.model.errors import ConfigError
from mtwatch.streams.calibration.sensors import sensitivity

TABLE_HZ = np.geomspace(0.1, 5000, 48)
BETWEEN_HZ = np.geomspace(0.11, 4000, 17)


def coil(frequency_hz, corner_hz=4.0):
    """In mV/nT."""
    return 800 * (1j * frequency_hz / corner_hz) / (1 + 1j * frequency_hz / corner_hz)


VALUE = coil(TABLE_HZ)
AMPLITUDE, DEGREES = np.abs(VALUE), np.angle(VALUE, deg=True)
NORMALISED = AMPLITUDE / 1000 / TABLE_HZ


def rows(*columns, delimiter=",", form="{:.7g}"):
    return "".join(
        delimiter.join(map(form.format, row)) + "\n" for row in zip(*columns, strict=True)
    )


def read(folder, content, at_hz=BETWEEN_HZ, **keys):
    """The response in mV/nT."""
    (folder / "coil.txt").write_bytes(content if isinstance(content, bytes) else content.encode())
    channel = {"units": "mV", "response": {"file": "coil.txt"} | keys}
    config = parse_config(
        {"sites": {"A": {"sample_rate": 1, "channels": {"hx": channel}}}}, "c", folder
    )
    return sensitivity(config.sites["A"], "hx", Fraction(1), Fraction(0), np.asarray(at_hz))


HEADER = "Frequency (Hz),Amplitude (mV/nT),Phase (deg)\n"
PLAIN = HEADER + rows(TABLE_HZ, AMPLITUDE, DEGREES)
GERMAN = PLAIN.replace(",", ";").replace(".", ",").replace("deg", "\u00b0")
AS_SAVED = {
    "plain": PLAIN,
    "mark and CRLF": PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16 with tabs": PLAIN.replace(",", "\t").encode("utf-16"),
    "decimal commas": GERMAN.encode("cp1252"),
    "decimal commas and blanks": GERMAN.replace(";", "  "),
    "quoted decimal commas": "".join(
        '"' + line.replace(";", '","') + '"\n' for line in GERMAN.splitlines()
    ),
    "title, blank rows, remark": f"Coil 357,,\n2019\n\n{PLAIN},,\n\nMeasured in the lab,,\n",
    "commas and blanks": PLAIN.replace(",", ", ").upper(),
    "commented header": "# " + PLAIN.replace(",", "   "),
    "units on a row of their own": "FREQ MAG PHASE\nHz V/(nT*Hz) rad\n"
    + rows(TABLE_HZ, NORMALISED, np.radians(DEGREES), delimiter=" ", form="{:+.6E}"),
    "descending periods": "period_s,phase_deg,gain_V_per_nT\n"
    + rows(1 / TABLE_HZ, DEGREES, AMPLITUDE / 1000),
    "a column more": "no,f,Re [mV/nT],Im [mV/nT]\n"
    + rows(range(48), TABLE_HZ, VALUE.real, VALUE.imag),
    "decibels": "f/Hz;gain (dB, V/nT);phase (degrees)\n"
    + rows(TABLE_HZ, 20 * np.log10(AMPLITUDE / 1000), DEGREES - 360, delimiter=";"),
}


@pytest.mark.parametrize("form", AS_SAVED)
def test_a_table_reads_the_same_however_it_is_saved(tmp_path, form):
    np.testing.assert_allclose(read(tmp_path, AS_SAVED[form], TABLE_HZ), VALUE, rtol=1e-5)


def test_between_rows_it_is_close_and_beyond_them_it_is_unknown(tmp_path):
    np.testing.assert_allclose(read(tmp_path, PLAIN), coil(BETWEEN_HZ), rtol=0.004)
    assert np.isnan(read(tmp_path, PLAIN, [0.099, 5010])).all()


def test_a_coil_is_extended_only_as_far_as_the_config_says(tmp_path):
    low_hz = np.array([0.9e-4, 1e-4, 3e-3, 0.05])
    found = read(tmp_path, PLAIN, low_hz, extend_to_hz=1e-4)
    assert np.isnan(found[0])
    np.testing.assert_allclose(found[1:], coil(low_hz[1:]), rtol=1e-3)


def test_bare_numbers_are_read_as_the_config_says(tmp_path):
    text = rows(TABLE_HZ, NORMALISED, np.radians(DEGREES), delimiter="  ")
    keys = {"Columns": ["Frequency", "amplitude", "phase_rad"], "units": "V/(nT Hz)"}
    np.testing.assert_allclose(read(tmp_path, text, TABLE_HZ, **keys), VALUE, rtol=1e-5)


def metronix_rows(corner_hz):
    value = coil(TABLE_HZ, corner_hz)
    return TABLE_HZ, np.abs(value) / 1000 / TABLE_HZ, np.angle(value, deg=True)


CORNERS_HZ = {"on": 4.0, "off": 6.0}
METRONIX_TEXT = (
    "Calibration\r\n  Magnetometer: 12    Date: 01/02/03    Time: 10:20:30\r\n"
    + "".join(
        f"\r\n FREQUENCY  MAGNITUDE  PHASE\r\n  Hz    deg\r\nChopper {state.title()}\r\n"
        + rows(*metronix_rows(corner_hz), delimiter="  ", form="{:+.6E}")
        for state, corner_hz in CORNERS_HZ.items()
    )
)
METRONIX_XML = (
    '<measurement><channel id="2"><channel_type>Hx</channel_type></channel><calibration_sensors>'
    '<channel id="3"><caldata chopper="on"/></channel><channel id="2">'
    + "".join(
        f'<caldata chopper="{state}"><c1 unit="Hz">{f}</c1><c2 unit="V/(nT*Hz)">{a}</c2>'
        f'<c3 unit="deg">{p}</c3></caldata>'
        for state, corner_hz in CORNERS_HZ.items()
        for f, a, p in zip(*metronix_rows(corner_hz), strict=True)
    )
    + "</channel></calibration_sensors></measurement>"
)


def atss_json(amplitude):
    curve = {"f": TABLE_HZ.tolist(), "a": amplitude.tolist(), "p": DEGREES.tolist(), "chopper": 1}
    units = {"units_amplitude": "mV/nT", "units_frequency": "Hz", "units_phase": "degrees"}
    return json.dumps({"sensor_calibration": curve | units})


@pytest.mark.parametrize("content", [METRONIX_TEXT, METRONIX_XML], ids=["text", "xml"])
@pytest.mark.parametrize("chopper", CORNERS_HZ)
def test_metronix_files_give_the_chopper_s_curve(tmp_path, content, chopper):
    found = read(tmp_path, content, TABLE_HZ, chopper=chopper)
    np.testing.assert_allclose(found, coil(TABLE_HZ, CORNERS_HZ[chopper]), rtol=1e-5)


def test_the_json_of_an_atss(tmp_path):
    np.testing.assert_allclose(read(tmp_path, atss_json(AMPLITUDE), TABLE_HZ), VALUE)
    mislabelled = read(tmp_path, atss_json(NORMALISED), TABLE_HZ, units="V/(nT Hz)")
    np.testing.assert_allclose(mislabelled, VALUE)


BARE = rows(TABLE_HZ, AMPLITUDE, DEGREES)
COLUMNS = {"columns": ["frequency", "amplitude", "phase_deg"]}
TOO_LOW_AT_FIRST = HEADER + rows(TABLE_HZ, AMPLITUDE / np.where(TABLE_HZ < 0.3, 10, 1), DEGREES)
REFUSALS = {
    "no header says what its columns are": (BARE, {}),
    "it states no units": (BARE, COLUMNS),
    "degrees or in radians": (PLAIN.replace(" (deg)", ""), {}),
    "its header has 'kHz'": (PLAIN.replace("Hz", "kHz"), {}),
    "factor of 10 from line 6 to line 7": (TOO_LOW_AT_FIRST, {}),
    "divided by frequency": (atss_json(NORMALISED), {}),
    "already rise with frequency": (PLAIN, {"units": "V/(nT Hz)"}),
    "line 50: '3O' is not a number": (PLAIN + "6000,3O,1\n", {}),
    "line 50 has 2 cells": (PLAIN + "6000,800\n", {}),
    "line 50 needs a frequency and an amplitude": (PLAIN + "6000,,1\n", {}),
    "line 2 and line 50 give two values": (PLAIN + "0.1,5,80\n", {}),
    "it has 4 columns": (rows(range(48), TABLE_HZ, AMPLITUDE, DEGREES), COLUMNS),
    'add chopper = "on" or "off"': (METRONIX_TEXT, {}),
    "no curve with the chopper off": (atss_json(AMPLITUDE), {"chopper": "off"}),
    "chopper has no meaning": (PLAIN, {"chopper": "on"}),
    "needs a coil": (HEADER + "1,5,0\n2,5,-1\n", {"extend_to_hz": 0.1}),
    "it has no rows": (HEADER, {}),
    "it is empty": ("", {}),
    "line 2 needs a frequency": (PLAIN.replace("\n0.1,", "\nNaN,"), {}),
    "line 2: '#VALUE!' is not a number": (PLAIN.replace("\n0.1,", "\n#VALUE!,"), {}),
    "line 1 is not valid JSON": ("{,}", {}),
    "not a text file": (bytes(range(256)), {}),
    "not valid XML": ("<measurement>", {}),
    "neither StationXML nor": ("<html/>", {}),
    "not the JSON of": ('{"sensor_calibration": 3}', {}),
    "No such file": (PLAIN, {"file": "other.txt"}),
    "did you mean chopper": (PLAIN, {"choper": "on"}),
    "columns must be a frequency": (BARE, {"columns": ["frequency", "amplitude"]}),
    "is not the unit of a response": (PLAIN, {"units": "mV"}),
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_what_is_unclear_or_wrong_is_refused_with_its_cause(tmp_path, cause):
    content, keys = REFUSALS[cause]
    with pytest.raises(ConfigError, match=r"sites\.A\.channels: hx: ") as error:
        read(tmp_path, content, **keys)
    assert cause in str(error.value) and "\n" not in str(error.value)
