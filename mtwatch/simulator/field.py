"""Records as they come from the field: signal and noise each have a spectrum in physical units.

Densities are one-sided amplitudes, in nT or mV/km per root hertz. They are round figures for a
quiet day at middle latitudes, and put the dead bands near 1 Hz and 2 kHz.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np
from scipy import fft

from mtwatch.model.arrays import Complexes, Floats
from mtwatch.simulator import source
from mtwatch.simulator.earth import Earth
from mtwatch.simulator.recording import DEFAULT_START_S, ELECTRODE_OFFSET_MV_KM, MAIN_FIELD_NT
from mtwatch.simulator.survey import Span, Survey

# Pairs of frequency in Hz and density, joined by straight lines on logarithmic axes.
_MAGNETOSPHERE = ((1e-5, 150), (1e-4, 40), (1e-2, 0.25), (0.1, 4e-3), (1, 6e-5), (1e5, 1e-14))
_LIGHTNING = ((1e-2, 1e-8), (1, 6e-5), (5, 4e-4), (60, 3e-4), (500, 4e-5), (2e3, 1e-6), (1e4, 2e-5))
_COIL_NOISE = ((1e-4, 2), (1, 1e-4), (10, 2e-5), (1e3, 2e-6))
_FLUXGATE_NOISE = ((1e-5, 0.3), (2e-2, 8e-3), (1, 6e-3))
_ELECTRODE_NOISE = ((1e-5, 2), (1e-2, 0.03), (1, 2e-3), (10, 1e-3))
SCHUMANN_HZ, SCHUMANN_QUALITY = (7.8, 14.3, 20.8, 27.3, 33.8), 5.0
LEAST_COIL_RATE_HZ = 16
ACTIVITY_SWING_S = 2400
DISTANT_STORMS = 0.3  # the steady part of the lightning's amplitude
_RESPONSE_KNOTS = 1500


def simulate_field(
    sites: Sequence[str] | Mapping[str, Earth],
    duration_s: float,
    *,
    rate_hz: Fraction | int = Fraction(1),
    seed: int = 0,
    first: int | None = None,
    noise: float = 1.0,
    strokes_per_s: float = 4.0,
    active: Sequence[Span] = (),
    active_strength: float = 20.0,
) -> Survey:
    """As `simulate`, in nT and mV/km; `Survey.record_with_coils` turns a site's field into volts.

    Magnetic noise is a coil's from 16 Hz up and a fluxgate's below, and `noise` scales that of all
    sensors. The source is `active_strength` times stronger in the spans `active`, given in samples.
    """
    rate, samples = float(rate_hz), round(duration_s * rate_hz)
    first = round(DEFAULT_START_S * rate_hz) if first is None else first
    source_rng, survey_rng, *site_rngs = np.random.default_rng(seed).spawn(2 + len(sites))
    length = fft.next_fast_len(samples, real=True)
    frequency_hz = np.maximum(np.arange(length // 2 + 1), 1) * rate / length

    strength = source.swings(source_rng, length, max(round(ACTIVITY_SWING_S * rate), 8), 0.5)
    for start, stop in active:
        edge = np.minimum(np.arange(stop - start), np.arange(stop - start)[::-1]) / (stop - start)
        strength[start:stop] *= active_strength ** np.minimum(10 * edge, 1)
    slow = source_rng.standard_normal((2, length)) * strength
    fast = _strokes(source_rng, length, strokes_per_s / rate) * strength
    regional = fft.rfft(slow) * _density(_MAGNETOSPHERE, frequency_hz)
    regional += fft.rfft(fast) * _density(_LIGHTNING, frequency_hz) * _cavity(frequency_hz)

    magnetic = _COIL_NOISE if rate >= LEAST_COIL_RATE_HZ else _FLUXGATE_NOISE
    floors = [_density(each, frequency_hz) for each in (magnetic, _ELECTRODE_NOISE)]
    floor = noise * np.repeat(floors, (3, 2), axis=0)
    # Unit white noise has a density of one over this; the logger's filter closes from 0.42 on.
    scale = np.sqrt(rate / 2) * np.sin(
        np.pi / 2 * np.minimum((0.5 - frequency_hz / rate) / 0.08, 1)
    )
    scale[0] = 0.0
    earths, values = {}, {}
    for name, rng in zip(sites, site_rngs, strict=True):
        earths[name] = sites[name] if isinstance(sites, Mapping) else _random_earth(rng, rate)
        spectrum = _induced(earths[name], regional, frequency_hz)
        spectrum += fft.rfft(rng.standard_normal((5, length))) * floor
        baseline = [*rng.normal(MAIN_FIELD_NT, 150.0), *rng.normal(0, ELECTRODE_OFFSET_MV_KM, 2)]
        values[name] = fft.irfft(spectrum * scale, length)[:, :samples] + np.c_[baseline]
    return Survey(Fraction(rate_hz), first, values, earths, list(active), survey_rng)


def _density(table: Sequence[tuple[float, float]], frequency_hz: Floats) -> Floats:
    return np.asarray(np.exp(np.interp(np.log(frequency_hz), *np.log(table).T)))


def _cavity(frequency_hz: Floats) -> Complexes:
    """The Schumann resonances, as damped oscillators that ring after each stroke."""
    gain = np.ones(len(frequency_hz), complex)
    for order, mode_hz in enumerate(SCHUMANN_HZ, 1):
        detuning = frequency_hz / mode_hz - mode_hz / frequency_hz
        gain += 1.5 / np.sqrt(order) / (1 + 1j * SCHUMANN_QUALITY * detuning)
    return gain


def _strokes(rng: np.random.Generator, samples: int, per_sample: float) -> Floats:
    """(2, n) of unit variance. Each stroke has a bearing of its own and a log-normal size."""
    drive = rng.standard_normal((2, samples))
    if per_sample >= 1:  # they merge
        return drive
    count = rng.poisson(per_sample * samples)
    size = rng.lognormal(-1, 1, count) * np.sqrt(2 * (1 - DISTANT_STORMS**2) / (per_sample or 1))
    field = size * np.exp(2j * np.pi * rng.random(count))
    drive *= DISTANT_STORMS
    np.add.at(drive.T, rng.integers(samples, size=count), np.c_[field.real, field.imag])
    return drive


def _random_earth(rng: np.random.Generator, rate_hz: float) -> Earth:
    """With layers as thin as the shortest periods can tell apart."""
    earth, thinner = Earth.random(rng), max(rate_hz, 1) ** -0.4
    return replace(earth, thicknesses_m=tuple(thinner * each for each in earth.thicknesses_m))


def _induced(earth: Earth, regional: Complexes, frequency_hz: Floats) -> Complexes:
    """(5, frequencies). Responses are smooth, so they are worked out at some and interpolated."""
    period_s = 1 / np.geomspace(frequency_hz[0], frequency_hz[-1], _RESPONSE_KNOTS)
    local = np.concatenate([earth.tipper(period_s)[:, None], earth.impedance(period_s)], axis=1)
    magnetic = earth.magnetic(period_s)
    response = np.concatenate([magnetic, local @ magnetic], axis=1).transpose(1, 2, 0)
    at, knots = np.log(frequency_hz), -np.log(period_s)
    return np.array(
        [
            np.interp(at, knots, x) * regional[0] + np.interp(at, knots, y) * regional[1]
            for x, y in response
        ]
    )
