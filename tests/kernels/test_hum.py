import numpy as np
import pytest

from mtwatch.kernels import activity, hum
from mtwatch.kernels.activity import BLOCK

SEARCHED = 3 * BLOCK


def mains(blocks, cycles, harmonics=(1, 3, 5), wander=0.0):
    """(1, n) each: the hum, and unit noise."""
    place = np.arange(blocks * BLOCK)
    phase = 2 * np.pi * cycles * np.cumsum(1 + wander * np.sin(place / 9000))
    tones = sum(300 / k**2 * np.sin(k * phase + k) for k in harmonics)
    return tones[None], np.random.default_rng(1).normal(size=(1, len(place)))


def cancelled(series, absent=None):
    tones, left = hum.no_tones(1), series.copy()
    hum.add_tones(series[:, :SEARCHED], tones)
    hum.cancel(left, np.zeros(series.shape, bool) if absent is None else absent, SEARCHED, tones)
    return left, tones[0][tones[0, :, hum.FREQUENCY] > 0]


def twin_block(residual, tones):
    """One block in complex numbers. Each tone is [frequency, phasor]."""
    waves = [np.exp(1j * frequency * np.arange(BLOCK)) for frequency, _ in tones]
    residual -= sum((phasor * wave).real for (_, phasor), wave in zip(tones, waves, strict=True))
    used = np.abs(residual) < 4 * activity.quiet_deviation(residual, np.zeros(BLOCK, bool))
    for tone, wave in zip(tones, waves, strict=True):
        basis = np.stack([wave.real, -wave.imag], axis=1)
        more = complex(*np.linalg.lstsq(basis[used], residual[used])[0])
        residual -= (more * wave).real
        frequency, phasor = tone[0], tone[1] + more
        gained = 0.7 * np.angle(phasor / tone[1]) if abs(more / phasor) ** 2 < 0.9 else 0
        tone[:] = frequency + gained / BLOCK, phasor * np.exp(1j * (BLOCK * frequency + gained / 2))


def test_tracking_equals_its_twin():
    series = sum(mains(12, 50 / 1024, wander=1e-3))
    series[0, 1500:1530] += 5000
    start, wanted = hum.no_tones(1), series[0].copy()
    hum.add_tones(series[:, :SEARCHED], start)
    tones = [[frequency, 0j] for frequency in start[0, :3, hum.FREQUENCY]]
    for first in range(SEARCHED, len(wanted), BLOCK):
        twin_block(wanted[first : first + BLOCK], tones)
    np.testing.assert_allclose(cancelled(series)[0][0], wanted, atol=1e-6)


@pytest.mark.parametrize("cycles", [50 / 1024, 60 / 4096, 16.7 / 256, 50 / 128, 60 / 512])
def test_wandering_mains_falls_to_the_noise(cycles):
    tones, noise = mains(60, cycles, wander=2e-4)
    left, found = cancelled(tones + noise)
    assert len(found) == 3
    assert np.std((left - noise)[:, 10 * BLOCK :]) < 0.6


def test_tones_run_on_through_a_spike_and_a_gap():
    tones, noise = mains(30, 50 / 1024)
    noise[0, 4000:4060] += 3000 * np.cos(0.3 * np.arange(60))
    absent = np.zeros(noise.shape, bool)
    absent[0, 4600:4750] = True
    left, _ = cancelled(np.where(absent, 0, tones + noise), absent)
    assert np.abs(left - np.where(absent, -tones, noise))[:, 3900:].max() < 2


def test_a_tone_that_stops_is_given_up():
    tones, noise = mains(40, 50 / 1024)
    tones[:, 10 * BLOCK :] = 0
    left, found = cancelled(tones + noise)
    assert len(found) == 0
    assert np.array_equal(left[:, -BLOCK:], noise[:, -BLOCK:])


def test_white_and_red_noise_hold_no_tones():
    white, tones = np.random.default_rng(0).normal(size=(50, SEARCHED)), hum.no_tones(100)
    hum.add_tones(np.vstack([white, white.cumsum(axis=1)]), tones)
    assert not tones.any()
