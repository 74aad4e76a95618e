"""Clean records with random disturbances in part of them, and the rows that these make wrong."""

import numpy as np

from mtwatch.model.samples import CHANNELS
from mtwatch.simulator import simulate

MAGNETIC, ELECTRIC = ("hx", "hy"), ("ex", "ey")


def _size(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _span(survey, rng, most):
    length = int(rng.uniform(0.05, most) * survey.samples)
    first = int(rng.choice([0, survey.samples - length, rng.integers(survey.samples - length)]))
    return first, first + length


def _site(survey, rng):
    return str(rng.choice(["A", *survey.values]))


def _scale(survey, site, channels, matrix, span):
    rows = [CHANNELS.index(channel) for channel in channels]
    change = np.diff(survey.values[site][rows], prepend=survey.values[site][rows, :1])
    change[:, slice(*span)] = matrix @ change[:, slice(*span)]
    survey.values[site][rows] = change.cumsum(axis=1)


def near_field(survey, rng, most=0.8):
    direction_deg = rng.uniform(-90, 90) if rng.random() < 0.5 else None
    spans = [_span(survey, rng, most)] if rng.random() < 0.5 else None
    options = {"share": rng.uniform(0.1, most), "impulsive": rng.random() < 0.3}
    survey.add_near_field("A", _size(rng, 0.3, 50), spans, direction_deg=direction_deg, **options)


def far_source(survey, rng):
    """Correlated noise with a phase that an earth could have."""
    before = survey.values["A"].copy()
    survey.add_near_field("A", _size(rng, 0.5, 30), [_span(survey, rng, 0.3)])
    spectrum = np.fft.rfft(survey.values["A"] - before)
    spectrum[3:] *= (16j * np.fft.rfftfreq(survey.samples)) ** rng.uniform(0.2, 0.5)
    survey.values["A"] = before + np.fft.irfft(spectrum)


def sensor_noise(survey, rng, most=0.9):
    channels = rng.choice(CHANNELS, rng.integers(1, 5), replace=False).tolist()
    survey.add_noise(_site(survey, rng), channels, _size(rng, 0.2, 30), _span(survey, rng, most))


def gain(survey, rng):
    """For under a fifth of the record: of two gains, only the majority can tell the right one."""
    factor = rng.choice([_size(rng, 0.02, 0.9), _size(rng, 1.1, 10), -1])
    channel = str(rng.choice(MAGNETIC + ELECTRIC))
    _scale(survey, _site(survey, rng), [channel], np.array([[factor]]), _span(survey, rng, 0.2))


def turned_sensors(survey, rng):
    angle = rng.uniform(0.1, 1.5)
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    pair = (MAGNETIC, ELECTRIC)[rng.integers(2)]
    _scale(survey, _site(survey, rng), pair, turn, _span(survey, rng, 0.2))


def spikes(survey, rng):
    survey.add_spikes(_site(survey, rng), int(rng.integers(3, 15)), span=_span(survey, rng, 0.6))


def line(survey, rng):
    frequency_hz = float(survey.rate_hz) / _size(rng, 4, 100)
    survey.add_line("A", frequency_hz, _size(rng, 0.3, 10), span=_span(survey, rng, 0.4))


def clock(survey, rng):
    site, span = _site(survey, rng), slice(*_span(survey, rng, 0.4))
    change = np.diff(survey.values[site], prepend=survey.values[site][:, :1])
    change[:, span] = np.roll(change, rng.integers(1, 30), axis=1)[:, span]
    survey.values[site] = change.cumsum(axis=1)


DISTURBANCES = (near_field, far_source, sensor_noise, gain, turned_sensors, spikes, line, clock)


def disturbed_survey(seed, samples=32768):
    """One to three sites with one or two disturbances, and the names of those."""
    rng = np.random.default_rng(seed)
    rate_hz, noise = int(rng.choice([1, 8, 128])), _size(rng, 0.01, 0.2)
    survey = simulate("ABC"[: rng.integers(1, 4)], samples, rate_hz=rate_hz, seed=seed, noise=noise)
    chosen = rng.choice(DISTURBANCES, rng.integers(1, 3), replace=False)
    for disturb in chosen:
        # Two together must leave more clean time than either makes wrong without a trace.
        shorter = len(chosen) > 1 and disturb in (near_field, sensor_noise)
        disturb(survey, rng, *[0.35] * shorter)
    return survey, [disturb.__name__ for disturb in chosen]


def trusted_but_wrong(survey, sounding):
    """The rows of Z that are graded good or fair, and over four errors and 3 % off."""
    truth = survey.earths[sounding.site].impedance(sounding.period_s)
    apart, size = np.abs(sounding.z - truth), np.linalg.norm(truth, axis=(1, 2), keepdims=True)
    wrong = ((apart > 4 * sounding.z_err) & (apart > 0.03 * size)).any(axis=2)
    rows = (sounding.response(sounding.period_s[n], ELECTRIC[i]) for n, i in np.argwhere(wrong))
    return [row for row in rows if row.grade in ("good", "fair")]
