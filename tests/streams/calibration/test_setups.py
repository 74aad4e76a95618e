"""Units, dipoles, azimuths, delays, responses and dated changes, from samples to Z."""

import numpy as np
import pytest

from mtwatch.model.samples import CHANNELS, EX, EY, HX, HY
from tests.support.fields import START_S, TIPPER, Field, late, packet, sound

FIELD = Field(8192)
LONGEST_S = 100


def sound_one(values, channels, **site):
    sites = {"A": {"channels": channels} | site}
    return sound([packet("A", values)], sites, longest_period_s=LONGEST_S)


def phase_deg(sounding):
    return np.angle(sounding.z[:, 0, 1], deg=True)


def coil(frequency_hz):
    """In V/nT."""
    return 0.8 * (1j * frequency_hz / 0.04) / (1 + 1j * frequency_hz / 0.04)


def coil_table(lowest_hz, highest_hz):
    frequency_hz = np.geomspace(lowest_hz, highest_hz, 60)
    rows = [frequency_hz, np.abs(coil(frequency_hz)), np.angle(coil(frequency_hz), deg=True)]
    return {"units": "V/nT", "table": np.transpose(rows).tolist()}


def test_a_half_space_has_its_resistivity_at_every_level():
    field = Field(65536, ohm_m=(100, 100))
    sounding = sound([packet("A", field.record())], {"A": {}}, longest_period_s=1500)
    assert len(sounding.period_s) == 18
    resistivity = 0.2 * sounding.period_s * np.abs(sounding.z[:, [0, 1], [1, 0]].T) ** 2
    np.testing.assert_allclose(resistivity, 100, rtol=0.02)
    np.testing.assert_allclose(phase_deg(sounding), 45, atol=0.5)


def test_other_units_give_the_same_values_and_errors():
    values = FIELD.record()
    raw = values * np.array([[1e-9], [1e3], [-250], [1e-6], [0.08]])
    channels = {
        "hx": {"units": "T"},
        "hy": {"units": "picotesla"},
        "hz": {"gain": -0.004},
        "ex": {"units": "V/m"},
        "ey": {"units": "mV", "dipole_m": 80},
    }
    found, expected = sound_one(raw, channels), sound_one(values, {})
    np.testing.assert_allclose(found.z, expected.z, atol=1e-4)
    np.testing.assert_allclose(found.tipper, expected.tipper, atol=1e-5)
    np.testing.assert_allclose(found.z_err, expected.z_err, rtol=0.01)


def test_a_changed_dipole_is_no_step_in_resistivity():
    values = FIELD.record()
    values[EX] = (values[EX] + 500) * np.where(np.arange(8192) < 4000, 0.05, 0.1)
    ex = {"units": "mV", "dipole_m": 50}
    assert FIELD.misfit(sound_one(values, {"ex": ex})) > 0.2
    change = {"at": "2024-01-01T01:06:40Z", "dipole_m": 100}
    assert FIELD.misfit(sound_one(values, {"ex": ex | {"changes": [change]}})) < 0.01


def test_a_span_that_is_ignored_does_no_harm():
    values = FIELD.record()
    values[EY, :6000] = 5 * values[HX, :6000]
    ey = {"ignore": True, "changes": [{"at": "2024-01-01T01:40:00Z", "ignore": False}]}
    sounding = sound_one(values, {"ey": ey})
    assert FIELD.misfit(sounding, longest_s=50) < 0.02
    assert sounding.response(4.0, "ey").start.timestamp() > START_S + 6000


@pytest.mark.parametrize(
    "azimuths", [(0, 90, 0, 60), (20, 110, -35, 100), (90, 0, 180, 270)], ids=str
)
def test_any_layout_gives_the_geographic_tensor(azimuths):
    names = ("hx", "hy", "ex", "ey")
    channels = {name: {"azimuth_deg": each} for name, each in zip(names, azimuths, strict=True)}
    sounding = sound_one(FIELD.record(azimuths_deg=azimuths), channels)
    assert FIELD.misfit(sounding) < 0.01
    assert np.abs(sounding.tipper - TIPPER).max() < 0.002


def test_a_remote_in_another_frame_sees_the_same_field():
    turned = FIELD.record(azimuths_deg=(12, 102, 12, 102))
    packets = [packet("A", FIELD.record()), packet("B", turned)]
    sounding = sound(packets, {"A": {}, "B": {"declination_deg": 12}}, "rr", longest_period_s=50)
    assert FIELD.misfit(sounding) < 0.01
    assert np.abs(sounding.values("hx", "hy") - np.eye(2)).max() < 0.002


def test_one_dipole_serves_only_if_it_points_along_an_axis():
    values = FIELD.record()
    values[EY] = np.nan
    along = sound_one(values, {"ey": {"azimuth_deg": 60}})
    np.testing.assert_allclose(phase_deg(along), 45, atol=0.5)
    oblique = sound_one(values, {}, declination_deg=8)
    assert np.isnan(oblique.z).all()
    assert "ey is absent" in oblique.response(4.0, "ex").reason


def test_a_late_channel_turns_the_phase_unless_its_delay_is_set():
    values = FIELD.record(ex=late(0.2), ey=late(0.2))
    wrong = sound_one(values, {})
    np.testing.assert_allclose(phase_deg(wrong), 45 - 72 / wrong.period_s, atol=0.3)
    assert FIELD.misfit(sound_one(values, {"ex": {"delay_s": 0.2}, "ey": {"delay_s": 0.2}})) < 0.01


def test_a_delay_too_long_for_a_window_gives_a_reason_and_no_value():
    sounding = sound_one(FIELD.record(ex=late(9)), {"ex": {"delay_s": 9}})
    assert "out of step" in sounding.response(4.0, "ex").reason
    assert np.isnan(sounding.z[:2, 0]).all() and np.isfinite(sounding.z[:2, 1]).all()
    assert FIELD.misfit(sounding, shortest_s=8) < 0.03


@pytest.mark.parametrize("offset_s", [18, -1000.3])
def test_a_clock_offset_is_undone(offset_s):
    values = FIELD.record(**dict.fromkeys(CHANNELS, late(offset_s)))
    sites = {"A": {"channels": {name: {"delay_s": offset_s} for name in CHANNELS}}, "B": {}}
    packets = [packet("A", values), packet("B", FIELD.record())]
    sounding = sound(packets, sites, "rr", longest_period_s=50)
    assert FIELD.misfit(sounding) < 0.02
    assert np.abs(sounding.values("hx", "hy") - np.eye(2)).max() < 0.06


POLES = {"units": "V/nT", "factor": 0.8, "zeros": [[0, 0]], "poles": [[-2 * np.pi * 0.04, 0]]}


@pytest.mark.parametrize("response", [coil_table(1e-3, 1), POLES], ids=["table", "poles"])
def test_a_coil_and_a_digitiser_are_taken_out(response):
    values = FIELD.record(hx=coil, hy=coil)
    values[[HX, HY]] *= 4e5
    channel = {"response": [response, {"units": "counts/mV", "factor": 400}]}
    assert FIELD.misfit(sound_one(values, {"hx": channel, "hy": channel})) < 0.01


def test_a_table_is_never_extrapolated():
    channel = {"units": "V", "response": [coil_table(0.03, 0.3)]}
    sounding = sound_one(FIELD.record(hy=coil), {"hy": channel})
    known = (sounding.period_s > 5) & (sounding.period_s < 25)
    assert np.isnan(sounding.z[~known]).all() and FIELD.misfit(sounding, 5, 25) < 0.01
    for period_s in sounding.period_s[~known]:
        assert "hy is known from 0.03 to 0.3 Hz" in sounding.response(period_s, "ex").reason
    assert sounding.settings["site"]["channels"]["hy"]["response"][0]["table"].startswith("crc32")
