"""The natural magnetic field. Its time scales are counted in samples, so any rate looks alike."""

import numpy as np

from mtwatch.model.arrays import Complexes, Floats

CHANGE_AT_1_HZ_NT = 0.02  # between samples on a usual day
CORNER_SAMPLES = 20_000  # the spectrum is flat at longer periods
SWING_SAMPLES = 2500
BURST_EVERY_SAMPLES = 6000
STORM_STRENGTH = 10.0


def red_spectrum(drive: Floats, rate_hz: float) -> Complexes:
    """The rfft, in nT, of a field that white `drive` (..., n) of unit size moves each sample."""
    cycles = np.fft.rfftfreq(drive.shape[-1])
    leaky_sum = 1 / (1 - (1 - 2 * np.pi / CORNER_SAMPLES) * np.exp(-2j * np.pi * cycles))
    anti_alias = np.sin(0.5 * np.pi * np.minimum((0.5 - cycles) / 0.08, 1))
    anti_alias[0] = 0.0
    shape = CHANGE_AT_1_HZ_NT / np.sqrt(rate_hz) * leaky_sum * anti_alias
    return np.asarray(np.fft.rfft(drive) * shape)


def swings(rng: np.random.Generator, samples: int, scale_samples: int, spread: float) -> Floats:
    """A log-normal strength that drifts smoothly about 1."""
    place = np.arange(samples) / scale_samples
    knots = rng.normal(0, spread, samples // scale_samples + 2)
    before = place.astype(int)
    ease = np.sin(0.5 * np.pi * (place - before)) ** 2
    return np.asarray(np.exp(knots[before] * (1 - ease) + knots[before + 1] * ease))


def add_bursts(rng: np.random.Generator, strength: Floats) -> list[tuple[int, int]]:
    """Raise `strength` in sudden bursts that die away, and return their spans."""
    spans = []
    for slot in range(0, len(strength) - BURST_EVERY_SAMPLES // 2, BURST_EVERY_SAMPLES):
        length = int(rng.integers(15, 70))
        first = int(rng.integers(slot, min(slot + BURST_EVERY_SAMPLES, len(strength)) - length))
        strength[first : first + length] *= 1 + rng.uniform(6, 20) * np.linspace(1, 0, length) ** 2
        spans.append((first, first + length))
    return spans


def add_storm(strength: Floats, first: int, stop: int) -> None:
    """A sudden commencement, a main phase, and a recovery over the last third."""
    recovery = np.minimum(np.linspace(3, 0, stop - first), 1)
    strength[first:stop] *= STORM_STRENGTH**recovery


def daily_strength(time_s: Floats, noon_over_midnight: float) -> Floats:
    return np.asarray(noon_over_midnight ** (-0.5 * np.cos(2 * np.pi * time_s / 86400)))
