"""The waveforms of man-made sources, and a record as a wrong clock samples it."""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from mtwatch.model.arrays import Floats
from mtwatch.simulator import source

WANDER_CYCLES = 1000  # of a line, over which its frequency and its load stay about the same
_FINE = 16  # steps to a sample, in which a pulse is drawn before the logger's filter
_FILTER_REACH = 12


def line(
    rng: np.random.Generator,
    samples: int,
    cycles_per_sample: float,
    harmonics: Sequence[float],
    wander: float,
    load_swing: float,
) -> Floats:
    """(2, n), the wave and its quadrature. Harmonics above half the rate fold back as aliases."""
    steady = max(round(WANDER_CYCLES / cycles_per_sample), 1)
    cycles = np.cumsum(cycles_per_sample * source.swings(rng, samples, steady, wander))
    wave = np.zeros(samples, complex)
    for order, size in enumerate(harmonics, 1):
        wave += size * np.exp(2j * np.pi * (order * cycles + rng.random()))
    wave *= source.swings(rng, samples, max(steady // 4, 1), load_swing)
    return np.array([wave.real, wave.imag])


def pulses(samples: int, times: Floats, sizes: Floats, decay: float, width: float) -> Floats:
    """(n,) with a pulse at each of `times`, which fall between samples; all lengths are samples.

    A pulse stays at its size for `width`, and then dies away with the time constant `decay`.
    """
    age = np.arange(round((width + 16 * decay + 1) * _FINE)) / _FINE
    offsets = np.arange(-_FILTER_REACH * _FINE, _FILTER_REACH * _FINE + 1) / _FINE
    low_pass = np.sinc(0.9 * offsets) * np.kaiser(len(offsets), 6.0)
    shape = np.convolve(np.exp(-np.maximum(age - width, 0) / decay), low_pass / low_pass.sum())
    shape_at = np.arange(len(shape)) / _FINE - _FILTER_REACH
    series = np.zeros(samples)
    for time, size in zip(times, sizes, strict=True):
        place = np.arange(max(int(time + shape_at[0]), 0), min(int(time + shape_at[-1]), samples))
        series[place] += size * np.interp(place - time, shape_at, shape)
    return series


def sampled_at(values: Floats, places: Floats) -> Floats:
    """(rows, n) with no gap, between its samples. NaN for places outside the record."""
    from scipy.ndimage import map_coordinates

    # A spline is exact enough once the record has twice the rate that it needs.
    count = values.shape[1]
    trend = np.linspace(values[:, 0], values[:, -1], count, axis=1)
    fine = 2 * fft.irfft(fft.rfft(values - trend), 2 * count)
    found = np.array(
        [map_coordinates(row, [2 * places], order=5, mode="grid-wrap") for row in fine]
    )
    found += [np.interp(places, np.arange(count), row, np.nan, np.nan) for row in trend]
    return found
