import numpy as np
import pytest

from mtwatch.kernels.spectra import BANDS
from mtwatch.model.corrections import describe
from mtwatch.model.samples import HX
from mtwatch.simulator import Earth, simulate, simulate_field
from mtwatch.streams.corrections import summarise
from tests.support.offline import run_offline
from tests.support.pipelines import config_of, run_pipeline, tapered

SAMPLES = 300 * 192
EARTHS = dict.fromkeys("AB", Earth.half_space(100))


def unspiked(survey, **sites):
    return config_of(survey, sites, despike={"mode": "off"})


def likeness(survey, config, level):
    """The complex coherence of hx at the two sites, once B's windows are on A's clock."""
    own, remote = (run_pipeline(survey, site, config=config)[0] for site in "AB")
    ours = own.buffers[level].windows
    theirs = own.clocks["B"].aligned(level, remote.buffers[level].windows)
    assert (np.diff(theirs.index) > 0).all()
    _, here, there = np.intersect1d(ours.index, theirs.index, return_indices=True)
    a, b = (np.nan_to_num(tapered(each, BANDS[1])[HX]) for each in (ours[here], theirs[there]))
    return np.vdot(a, b) / np.linalg.norm(a) / np.linalg.norm(b), summarise([own])


@pytest.mark.parametrize(
    ("rate_hz", "site", "gain_s_per_day", "offset_s", "first", "level"),
    [
        (1, "B", 20, 0, 0, 3),
        (1, "A", 0, 37.4, 0, 3),
        (1, "B", -8, -200, 9000, 3),
        (150, "B", 0, 1, 0, 0),
        (256, "A", 8, -0.31, 0, 0),
    ],
)
def test_offset_and_drift_are_undone_and_stated(
    rate_hz, site, gain_s_per_day, offset_s, first, level
):
    survey = simulate_field(EARTHS, SAMPLES / rate_hz, rate_hz=rate_hz, first=0)
    survey.drift_clock(site, gain_s_per_day, offset_s, first)
    coherence, corrections = likeness(survey, unspiked(survey), level)
    assert abs(coherence) > 0.9
    assert abs(np.angle(coherence)) < 0.15
    (clock,) = corrections["clocks"]
    end_s = np.datetime64(clock["end"][:-1]).astype(float)
    sign = 1 if site == "B" else -1
    expected_s = sign * (offset_s + gain_s_per_day * (end_s - first / rate_hz) / 86400)
    assert clock["offset_s"] == pytest.approx(expected_s, abs=0.7 / rate_hz)
    if rate_hz == 1:
        assert (clock["drift_s_per_day"] or 0) == pytest.approx(sign * gain_s_per_day, abs=1.5)
    assert ("later" if expected_s > 0 else "earlier") in describe(corrections)[-1]


def test_the_leap_seconds_of_gps_are_found_at_a_high_rate():
    survey = simulate_field(EARTHS, 1200, rate_hz=128, first=0)
    survey.drift_clock("B", 0, 18)
    coherence, corrections = likeness(survey, unspiked(survey), 0)
    assert corrections["clocks"][0]["offset_s"] == pytest.approx(18, abs=0.002)
    assert coherence.real > 0.9


@pytest.mark.parametrize("rate_hz", [1, 256])
def test_true_clocks_over_unlike_earths_are_left_alone(rate_hz):
    survey = simulate_field("AB", SAMPLES / rate_hz, rate_hz=rate_hz, first=0, seed=4)
    pipeline = run_pipeline(survey, config=unspiked(survey))[0]
    windows = pipeline.buffers[0].windows
    assert pipeline.clocks["B"].aligned(0, windows) is windows
    assert summarise([pipeline]) == {}


def test_a_rhythm_of_the_loggers_is_no_offset():
    survey = simulate("AB", SAMPLES, first=0, noise=3)
    rhythm = np.resize(np.random.default_rng(0).normal(size=(5, 600)), (96, 5, 600))
    rhythm = np.hstack(rhythm).cumsum(axis=1) * 0.1
    survey.values["A"] += rhythm
    survey.values["B"] += np.roll(np.diff(rhythm, prepend=0), 250, axis=1).cumsum(axis=1)
    assert "clocks" not in summarise([run_pipeline(survey, config=unspiked(survey))[0]])


def test_a_delay_in_the_config_is_not_undone_twice():
    survey = simulate(EARTHS, SAMPLES, first=0)
    survey.drift_clock("B", 0, 25)
    stated = unspiked(survey, B={"channels": {name: {"delay_s": 25} for name in ("hx", "hy")}})
    assert summarise([run_pipeline(survey, config=stated)[0]]) == {}

    # Nor when the config is mended after the offset has been measured.
    measured = run_pipeline(survey, config=unspiked(survey))[0]
    mended = type(measured).restored(stated, measured.stream, measured.state())
    assert summarise([measured])["clocks"][0]["offset_s"] == pytest.approx(25, abs=0.1)
    assert summarise([mended])["clocks"][0]["offset_s"] == pytest.approx(0, abs=0.1)
    windows = measured.buffers[0].windows
    np.testing.assert_array_equal(mended.clocks["B"].aligned(0, windows).index, windows.index)


def test_cuts_restarts_and_later_samples_change_no_correction():
    survey, rng = simulate(EARTHS, SAMPLES, first=0), np.random.default_rng(0)
    survey.drift_clock("B", 30, -12)
    survey.add_gap("A", 14_000, 19_000)
    survey.add_gap("B", 30_000, 31_000)
    config = unspiked(survey)
    whole, cut = (
        run_pipeline(survey, "A", cuts, config)[0] for cuts in ((), rng.integers(0, 300, 80))
    )
    assert len(whole.clocks["B"].knots) > 1
    np.testing.assert_array_equal(whole.clocks["B"].knots, cut.clocks["B"].knots)

    survey.samples //= 2
    half = run_pipeline(survey, config=config)[0]
    early, late = (each.clocks["B"].aligned(0, half.buffers[0].windows) for each in (half, whole))
    np.testing.assert_array_equal(early.coefficients, late.coefficients)


def test_remote_reference_holds_over_the_whole_record_and_the_sounding_says_why():
    survey = simulate(EARTHS, SAMPLES, noise=0.01)
    survey.add_noise("A", ["hx", "hy"], 0.4)
    survey.drift_clock("B", 25, 30)
    estimate = {"method": "rr", "intervals_s": [], "buffer_windows": 512, "longest_period_s": 16}
    config = config_of(survey, estimate=estimate, alerts={"enabled": False})
    sounding = run_offline(config, survey.packets(SAMPLES), ["A"]).best("A")
    truth = EARTHS["A"].impedance(sounding.period_s)
    errors = np.linalg.norm(sounding.z - truth, axis=(1, 2)) / np.linalg.norm(truth, axis=(1, 2))
    assert errors.max() < 0.04
    assert sounding.corrections["clocks"][0]["drift_s_per_day"] == pytest.approx(25, abs=1)
