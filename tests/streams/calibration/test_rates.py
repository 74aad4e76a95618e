"""Unlike rates, bursts, samples off the grid, and mains."""

from fractions import Fraction

import numpy as np
import pytest

from mtwatch.model.samples import CHANNELS, EX, HX
from tests.support.fields import Field, late, packet, plain_config, sound


@pytest.mark.parametrize(
    ("rate", "remote_rate", "duration_s"),
    [(10, 1, 2048), (128, 1, 1024), (150, 100, 64), (1, "1/60", 61440), (1, 10, 2048)],
)
def test_sites_at_unlike_rates_see_one_field(rate, remote_rate, duration_s):
    slower = min(rate, Fraction(remote_rate))
    field = Field(duration_s, max(rate, Fraction(remote_rate)) / 2)
    rates = {"A": rate, "B": remote_rate}
    packets = [packet(site, field.record(Fraction(each)), each) for site, each in rates.items()]
    sites = {"A": {"sample_rate": rate, "remotes": ["B"]}, "B": {"sample_rate": remote_rate}}
    periods = {"shortest_period_s": 3.1 / slower, "longest_period_s": duration_s / 70}
    sounding = sound(packets, sites, "rr", **periods)
    assert len(sounding.period_s) >= 4 and field.misfit(sounding) < 0.015
    assert np.abs(sounding.values("hx", "hy") - np.eye(2)).max() < 0.005


def test_periods_too_short_for_the_remote_are_estimated_without_it():
    field = Field(2048, 5)
    packets = [packet("A", field.record(10), 10), packet("B", field.record(1))]
    sounding = sound(packets, {"A": {"sample_rate": 10}, "B": {}}, "auto", longest_period_s=20)
    assert sounding.period_s[0] == 0.5 and field.misfit(sounding) < 0.015
    assert sounding.response(0.5, "ex").remotes == ()
    assert sounding.response(8.0, "hx").remotes == ("B",)


def test_automatic_remotes_are_those_nearest_in_rate():
    rates = {"A": 10, "B": 10, "C": 128, "D": 1, "E": "1/60"}
    config = plain_config({name: {"sample_rate": rate} for name, rate in rates.items()})
    assert {name: "".join(found) for name, found in config.remotes.items()} == {
        "A": "BC",
        "B": "AC",
        "C": "AB",
        "D": "AB",
        "E": "DA",
    }


def test_bursts_and_the_continuous_rate_give_one_sounding():
    field = Field(512, 75)
    fast = field.record(150, hx=lambda _: 3.0)
    bursts = [packet("A", fast[:, 150 * s : 150 * (s + 12)], 150, s) for s in range(0, 512, 128)]
    response = [{"rates": [150], "factor": 3.0}, {"rates": [10]}]
    site = {"sample_rate": 10, "burst_rates": [150], "channels": {"hx": {"response": response}}}
    sounding = sound([packet("A", field.record(10), 10), *bursts], {"A": site}, longest_period_s=6)
    np.testing.assert_allclose(sounding.period_s, 2 ** (np.arange(-10, 6) / 2))
    assert field.misfit(sounding) < 0.015


@pytest.mark.parametrize("rate", [1, 10])
def test_samples_off_the_grid_give_no_phase_error(rate):
    field = Field(8192 // rate, rate / 2)
    lag = np.array([[0.4], [0.4], [0.4], [-0.3], [0]])
    early = {name: late(-share / rate) for name, (share,) in zip(CHANNELS, lag, strict=True)}
    values = field.record(rate, **early)
    jitter = np.random.default_rng(0).uniform(-0.2, 0.2, values.shape[1])
    sites = {name: {"sample_rate": rate} for name in "AB"}

    def estimate(stated_lag):
        packets = [packet("A", values, rate, lag=stated_lag), packet("B", field.record(rate), rate)]
        return sound(packets, sites, "rr", longest_period_s=50 / rate)

    assert field.misfit(estimate(None)) > 0.5
    sounding = estimate(lag + jitter)
    assert field.misfit(sounding) < 0.01
    assert np.abs(sounding.values("hx", "hy") - np.eye(2)).max() < 0.01


@pytest.mark.parametrize(
    ("rate", "line_hz", "keys"), [(1024, 50, {}), (1000, 60, {}), (128, 16.7, {"mains_hz": 16.7})]
)
def test_mains_and_its_harmonics_are_kept_out(rate, line_hz, keys):
    field = Field(32768 // rate, rate / 2)
    values = field.record(rate)
    time_s = np.arange(values.shape[1]) / rate
    cycles = line_hz * (time_s + 3e-4 * 5 * np.sin(time_s / 5))  # it wanders by 0.03 %
    orders = range(1, int(0.45 * rate / line_hz) + 1)
    hum = sum(np.sin(2 * np.pi * k * cycles + k) / k**2 for k in orders)
    size = 30 * np.diff(values[[HX, EX]]).std(axis=1)
    values += np.outer([size[0], -size[0], 0, size[1], 2 * size[1]], hum)

    def misfit(keys):
        site = {"sample_rate": rate} | keys
        return field.misfit(sound([packet("A", values, rate)], {"A": site}, longest_period_s=0.25))

    assert misfit({"mains_hz": []}) < 0.04  # they are found without being named
    assert misfit(keys) < 0.02
