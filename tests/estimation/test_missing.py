"""Absent and degenerate channels: no warning, no made-up value, and no harm to the rest."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from mtwatch.config import Estimate
from mtwatch.estimation.estimator import fit_rows, responses
from mtwatch.model.samples import EX, EY, HX, HY, HZ
from mtwatch.model.sounding import LOCAL_OUTPUTS
from mtwatch.simulator import Earth, simulate
from mtwatch.streams.buffer import Windows
from tests.support.recordings import cut, estimate, misfit, record, scores

SAMPLES = 8192
METHODS = ("auto", "ss", "rr", "sns-ls-ls", "sns-rr-ls", "sns-rr-rr", "array")


def available(sounding):
    return {row.output for row in sounding.responses if row.available}


def test_one_missing_sample_costs_only_its_own_windows():
    survey = simulate("AB", SAMPLES)
    survey.add_gap("A", 4000, 4001, ["ey"])
    sounding = estimate(survey, record(survey, 5))
    assert all(row.available for row in sounding.responses) and misfit(survey, sounding) < 0.01


@pytest.mark.parametrize(
    ("sites", "absent", "expected"),
    [
        ("A", ("ex", "ey"), {"hz"}),
        ("AB", ("ex", "ey"), {"hz", "hx", "hy"}),
        ("AB", ("ex", "ey", "hz"), {"hx", "hy"}),
        ("A", ("ex", "ey", "hz"), set()),
        ("A", ("ey", "hz"), {"ex"}),
        ("AB", ("hy",), set()),
    ],
)
def test_a_site_gives_what_its_channels_allow(sites, absent, expected):
    survey = simulate(sites, SAMPLES, seed=1)
    survey.add_gap("A", 0, SAMPLES, absent)
    sounding = estimate(survey, record(survey, 3))
    assert available(sounding) == expected
    assert np.nanmax(scores(survey, sounding), initial=0) < 3
    if "hy" in absent:
        assert sounding.responses[0].reason == "hx or hy is absent or flat"


def copy_channel(site, source, target):
    def spoil(values):
        values[site][target] = values[site][source]

    return spoil


def flatten(site, channels, stop=None):
    def spoil(values):
        values[site][channels, :stop] = 7.0

    return spoil


def tone(values):
    values["A"][:] = np.sin(2 * np.pi * np.arange(SAMPLES) / 8 + np.arange(5)[:, None])


def same_sites(values):
    values["B"] = values["A"]


def wild(values):
    values["A"][[HX, EX], 3000:3100:7] = 1e15


DEGENERATE = {
    "hx is hy": (copy_channel("A", HX, HY), None),
    "the remote's hx is hy": (copy_channel("B", HX, HY), "ey"),
    "the remote's ex is ey": (copy_channel("B", EX, EY), "ey"),
    "ex is hy": (copy_channel("A", HY, EX), "ey"),
    "ex is ey": (copy_channel("A", EY, EX), "ey"),
    "flat ex and hz": (flatten("A", [EX, HZ]), "ey"),
    "flat remote": (flatten("B", [HX, HY]), "ey"),
    "flat at first": (flatten("A", [HX, EX], 5000), "ey"),
    "a pure tone": (tone, None),
    "the same file twice": (same_sites, "ey"),
    "huge values": (wild, "ey"),
}


@pytest.mark.parametrize("noise", [0, 0.03])
@pytest.mark.parametrize(("spoil", "sound"), DEGENERATE.values(), ids=DEGENERATE)
def test_degenerate_channels(spoil, sound, noise):
    survey = simulate("AB", SAMPLES, seed=2, noise=noise)
    spoil(survey.values)
    recordings = record(survey, 3)
    for method in METHODS:
        sounding = estimate(survey, recordings, method)
        for row in sounding.responses:
            assert row.reason and np.isfinite(row.value).all() == row.available
            assert not row.available or np.all((row.error > 0) & np.isfinite(row.error))
        if method == "auto" and sound:
            assert np.max(scores(survey, sounding)[:, 1]) < 3.5
        elif not sound:
            local = {row.grade for row in sounding.responses if row.output in LOCAL_OUTPUTS}
            assert not local & {"good", "fair"}


def test_a_vertical_field_that_is_only_noise_gives_a_tipper_of_zero():
    survey = simulate({"A": replace(Earth.half_space(30), anomaly=0)}, SAMPLES, seed=3)
    sounding = estimate(survey, record(survey, 3))
    assert {row.grade for row in sounding.responses} == {"good"}
    assert np.max(np.abs(sounding.tipper) / sounding.tipper_err) < 2.5


def test_a_band_that_is_set_aside_and_levels_that_a_remote_lacks_stop_nothing_else():
    survey = simulate("AB", SAMPLES, seed=4)
    local, remote = record(survey, 4)
    local.levels[1].coefficients[:, :, -1] = np.nan
    levels = {0: remote.levels[0], 1: remote.levels[1], 2: Windows.allocate(0)}
    sounding = estimate(survey, [local, replace(remote, levels=levels)])
    rows = [sounding.response(period_s, "ex") for period_s in sounding.period_s]
    assert [row.method for row in rows] == ["rr", "rr", None, "rr", "ss", "ss", "ss", "ss"]
    assert "set aside" in rows[2].reason and rows[2].needs_s is None


@pytest.mark.parametrize("sites", ["A", "AB"])
def test_a_period_says_how_much_more_recording_it_needs(sites):
    survey = simulate(sites, SAMPLES, rate_hz=4, seed=5)
    recordings = record(survey)

    def longest(stop):
        sounding = estimate(survey, cut(survey, recordings, 0, int(stop)))
        return sounding.response(sounding.period_s[-1], "ex")

    for recorded in (600, 1500):
        waiting = longest(recorded)
        assert np.isnan(waiting.value).all() and waiting.reason.endswith("more recording")
        assert not longest(recorded + 0.6 * 4 * waiting.needs_s).available
        assert longest(recorded + 4 * waiting.needs_s + 600).available


def test_the_same_fits_give_the_same_responses_again():
    survey = simulate("A", SAMPLES, seed=6)
    fitted = fit_rows(*record(survey, 2), [], survey.rate_hz, "auto", Estimate())
    first, second = (responses(fitted, survey.rate_hz, "auto", {}) for _ in range(2))
    assert_array_equal([row.covariance for row in first], [row.covariance for row in second])
