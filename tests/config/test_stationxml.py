import json
from fractions import Fraction

import numpy as np
import pytest

from mtwatch.config import parse_config
from mtwatch.model.errors import ConfigError
from mtwatch.model.timebase import parse_time
from mtwatch.streams.calibration.sensors import sensitivity

FREQUENCY_HZ = np.geomspace(1e-4, 0.3, 12)


def tags(**children):
    return "".join(f"<{tag}>{text}</{tag}>" for tag, text in children.items())


def units(given, made):
    return tags(InputUnits=tags(Name=given), OutputUnits=tags(Name=made))


def roots(tag, values):
    return "".join(tags(**{tag: tags(Real=v.real, Imaginary=v.imag)}) for v in values)


def decimation(rate_hz, factor=1, delay_s=0.0, correction_s=0.0):
    keys = tags(InputSampleRate=rate_hz, Factor=factor, Offset=0)
    return tags(Decimation=keys + tags(Delay=delay_s, Correction=correction_s))


def stages(gain=2.0, delay_s=0.0):
    """A coil in hertz, a low-pass in rad/s, a digitiser, a symmetric FIR and a lopsided one."""
    normalised = tags(NormalizationFactor=1, NormalizationFrequency=5)
    taps = "".join(tags(NumeratorCoefficient=tap) for tap in (0.05, 0.25, 0.4))
    digital = tags(CfTransferFunctionType="DIGITAL")
    parts = [
        tags(
            PolesZeros=units("nT", "V")
            + tags(PzTransferFunctionType="LAPLACE (HERTZ)")
            + normalised
            + roots("Zero", [0j])
            + roots("Pole", [-0.04 + 0j])
        ),
        tags(
            PolesZeros=units("V", "V")
            + tags(PzTransferFunctionType="LAPLACE (RADIANS/SECOND)")
            + normalised
            + roots("Pole", [-3 + 4j, -3 - 4j])
        ),
        tags(Coefficients=units("V", "count") + digital) + decimation(4, delay_s=delay_s),
        tags(FIR=units("count", "count") + tags(Symmetry="ODD") + taps)
        + decimation(4, 2, 0.5, 0.5),
        tags(
            Coefficients=units("count", "count")
            + digital
            + "".join(tags(Numerator=tap) for tap in (0.5, 0.3, 0.2))
        )
        + decimation(2, 2, 0.35, 0.35),
    ]
    gains = [(gain, 0.1), (1, 0.1), (4e5, 0), (1, 0), (1, 0)]
    return "".join(
        f'<Stage number="{n}">{part}{tags(StageGain=tags(Value=value, Frequency=hz))}</Stage>'
        for n, (part, (value, hz)) in enumerate(zip(parts, gains, strict=True), 1)
    )


PLACE = tags(Latitude=0, Longitude=0, Elevation=0)


def channel(code="LFN", start="2024-01-01", end=None, azimuth=10, dip=0, rate=1, response=None):
    dates = f'startDate="{start}T00:00:00"' + (f' endDate="{end}T00:00:00Z"' if end else "")
    total = tags(InstrumentSensitivity=tags(Value=8e5, Frequency=0.1) + units("nT", "count"))
    keys = tags(Depth=0, Azimuth=azimuth, Dip=dip, SampleRate=rate)
    keys += tags(Response=total + (stages() if response is None else response))
    return f'<Channel code="{code}" locationCode="" {dates}>{PLACE}{keys}</Channel>'


def write(folder, **stations):
    listed = "".join(
        f'<Station code="{code}">{PLACE}{tags(Site=tags(Name=code))}{channels}</Station>'
        for code, channels in stations.items()
    )
    (folder / "s.xml").write_text(
        '<?xml version="1.0" encoding="ISO-8859-1"?>\n'
        '<FDSNStationXML xmlns="http://www.fdsn.org/xml/station/1" schemaVersion="1.1">'
        f"{tags(Source='test', Created='2024-01-01T00:00:00')}"
        f'<Network code="XX">{listed}</Network></FDSNStationXML>'
    )


def load(folder, name="hx", site=None, **keys):
    channels = {name: {"response": "s.xml"} | keys}
    site = {"sample_rate": 1, "channels": channels} | (site or {})
    return parse_config({"sites": {"A": site}}, folder=folder)


def at(day):
    return parse_time(f"{day}T12:00")


def response(config, day="2024-01-05", name="hx", rate=1):
    return sensitivity(config.sites["A"], name, Fraction(rate), at(day), FREQUENCY_HZ)


@pytest.mark.filterwarnings("ignore:The unit 'NT' is not known")
def test_against_evalresp(tmp_path):
    obspy = pytest.importorskip("obspy")
    write(tmp_path, A=channel())
    theirs = obspy.read_inventory(tmp_path / "s.xml")[0][0][0].response
    expected = theirs.get_evalresp_response_for_frequencies(
        FREQUENCY_HZ, "DEF", hide_sensitivity_mismatch_warning=True
    )
    np.testing.assert_allclose(response(load(tmp_path)), expected, rtol=1e-6)


def test_a_delay_that_was_not_corrected_turns_the_phase(tmp_path):
    write(tmp_path, A=channel() + channel("LFE", azimuth=100, response=stages(delay_s=-0.2)))
    ratio = response(load(tmp_path, "hy"), name="hy") / response(load(tmp_path))
    np.testing.assert_allclose(ratio, np.exp(2j * np.pi * FREQUENCY_HZ * 0.2))


def test_epochs_become_changes_which_the_stored_config_keeps(tmp_path):
    later = channel(start="2024-03-01", azimuth=25, response=stages(gain=6))
    write(tmp_path, A=channel(end="2024-02-01") + later)
    loaded = load(tmp_path, changes=[{"at": "2024-04-01", "gain": -1.0}])
    (tmp_path / "s.xml").unlink()
    for config in (loaded, parse_config(json.loads(loaded.model_dump_json(exclude_unset=True)))):
        first = response(config)
        assert np.isnan([response(config, "2023-12-31"), response(config, "2024-02-10")]).all()
        np.testing.assert_allclose(response(config, "2024-03-02") / first, 3)
        np.testing.assert_allclose(response(config, "2024-04-02") / first, -3)
        days = ("2024-01-05", "2024-04-02")
        assert [config.sites["A"].azimuth_deg("hx", at(day)) for day in days] == [10, 25]


def test_the_config_s_own_keys_hold_over_the_file_s(tmp_path):
    write(tmp_path, A=channel(end="2024-02-01") + channel(start="2024-02-01", azimuth="NaN"))
    config = load(tmp_path, azimuth_deg=5, changes=[{"at": "2024-01-20", "ignore": True}])
    assert config.sites["A"].azimuth_deg("hx", at("2024-01-05")) == 5
    assert np.isfinite(response(config)).all() and np.isnan(response(config, "2024-02-10")).all()


def test_station_rate_and_direction_choose_the_channel(tmp_path):
    fast, up = channel("HFN", rate=128, response=stages(gain=8)), channel("LFZ", dip=-90)
    write(tmp_path, A=channel(response=stages(gain=1)), B=channel() + fast + up)
    named = {"file": "s.xml", "code": "B"}
    config = load(tmp_path, site={"burst_rates": [128]}, response=named)
    np.testing.assert_allclose(response(config, rate=128) / response(config), 4)
    np.testing.assert_allclose(response(load(tmp_path, "hz"), name="hz") / response(config), -1)


@pytest.mark.parametrize(
    ("stations", "site", "cause"),
    [
        ({"A": channel(), "B": channel()}, {}, "set code to one of 'XX.A..LFN, XX.B..LFN'"),
        ({"A": channel("LQN")}, {}, "no channel of it is hx"),
        ({"A": channel(rate=8)}, {}, "no hx at 1 Hz"),
        ({"A": channel(response="")}, {}, "level=response"),
        ({"A": channel(azimuth="NaN")}, {}, "no azimuth at 2024-01-01"),
        ({"A": channel(dip=40)}, {}, "dips by 40"),
        ({"A": channel() + channel(start="2024-02-01")}, {}, "overlap at 2024-02-01"),
        ({"A": channel().replace(">nT<", ">m/s<")}, {}, "not the unit of a response"),
        ({"A": channel()}, {"declination_deg": 8}, "remove declination_deg"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(tmp_path, stations, site, cause):
    write(tmp_path, **stations)
    with pytest.raises(ConfigError, match=cause):
        load(tmp_path, site=site)
