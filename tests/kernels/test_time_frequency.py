import numpy as np
import pytest
from scipy import signal

from mtwatch.kernels.time_frequency import band_pass, coherence, spectrogram

COUNT = 40_000


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal((*shape, COUNT))


def test_the_density_of_a_drifting_red_series_is_that_of_welchs_method():
    series = signal.lfilter([1], [1, -0.95], noise())
    frequency_hz, density = signal.welch(series, fs=8, nperseg=1024)
    found = spectrogram(series + 0.3 * np.arange(COUNT), 8)
    for period_s, values in list(zip(*found, strict=True))[:18]:
        near = np.abs(np.log(frequency_hz[1:] * period_s)) < 0.12
        assert np.mean(values**2) == pytest.approx(density[1:][near].mean(), rel=0.15)


def test_gaps_leave_the_density_of_a_random_walk_as_it_is():
    found = spectrogram(np.where(np.arange(COUNT) % 100 < 30, np.nan, noise().cumsum()), 8)
    exact = [np.sqrt(2 / 8) / (2 * np.sin(np.pi / (8 * each))) for each in found.period_s[:12]]
    assert [np.sqrt(np.mean(v**2)) for v in found.values[:12]] == pytest.approx(exact, rel=0.08)


def test_a_tone_shows_at_its_period_from_the_time_when_it_starts():
    time_s = np.arange(COUNT) / 2
    found = spectrogram(noise() + 5 * np.sin(2 * np.pi * time_s / 15) * (time_s >= 15_000), 2)
    band = int(np.argmax([values[-1] for values in found.values]))
    assert found.period_s[band] == pytest.approx(15, rel=0.1)
    loud = found.values[band] > 8 * np.median(found.values[band])
    assert np.argmax(loud) / len(loud) == pytest.approx(0.75, abs=0.02)
    assert loud[np.argmax(loud) :].all()


@pytest.mark.parametrize("noise_power", [0.01, 1, 3, 1e9])
def test_coherence_is_the_share_of_the_power_that_the_inputs_explain(noise_power):
    inputs = np.array([[1, 0], [0.6, 0.8]]) @ noise(2)
    output = inputs[0] - inputs[1]
    output = output / output.std() + np.sqrt(noise_power) * noise(seed=1)
    found = coherence(output, inputs, 1)
    assert np.concatenate(found.values).mean() == pytest.approx(1 / (1 + noise_power), abs=0.025)


def test_a_gap_or_a_flat_stretch_has_no_coherence_and_spoils_no_other_time():
    inputs = noise(2)
    output = inputs[0] + 2 * inputs[1]
    output[4000:8050], output[20_000:24_000] = np.nan, 7.0
    values = coherence(output, inputs, 1).values[0]
    assert np.isnan(values[20:40]).all() and np.isnan(values[101:119]).all()
    assert np.min(values[40:97]) > 0.99


@pytest.mark.parametrize("series", [[], [1.0], [1.0, 2.0, 0.0], [np.nan] * 500])
def test_too_few_samples_give_no_band(series):
    assert spectrogram(np.array(series), 1) == ([], [])


def test_a_band_pass_keeps_its_band_in_phase_through_drift_and_a_gap():
    time_s = np.arange(20_000) / 2
    wanted = np.sin(2 * np.pi * time_s / 20)
    series = wanted + 25_000 + 0.3 * time_s + 50 * np.sin(time_s / 400) + np.sin(time_s * 4)
    series[12_000:12_500] = np.nan
    (passed,) = band_pass(series[None], 2.0, 8, 50)
    np.testing.assert_array_equal(np.isnan(passed), np.isnan(series))
    np.testing.assert_allclose(passed[500:11_500], wanted[500:11_500], atol=0.02)
