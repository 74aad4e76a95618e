"""What a site's sensors make of the field at a given time, and the way back."""

import math
from fractions import Fraction

import numpy as np

from mtwatch.config import Site
from mtwatch.config.site import PAIRS
from mtwatch.model.arrays import Complexes, Floats
from mtwatch.model.samples import CHANNELS


def sensitivity(
    site: Site, channel: str, rate_hz: Fraction, time_s: Fraction, frequency_hz: Floats
) -> Complexes:
    """The raw value of 1 nT or 1 mV/km along the sensor. NaN where it is unknown, or nil."""
    setup = site.setup(channel, time_s)
    if setup.ignore:
        return np.full(frequency_hz.shape, complex(np.nan))
    value = np.exp(-2j * np.pi * frequency_hz * setup.delay_s)
    value *= setup.raw_per_field(channel, rate_hz)
    with np.errstate(all="ignore"):
        for each in setup.filters(rate_hz):
            value *= each.at(frequency_hz)
    return np.where(np.isfinite(value) & (value != 0), value, np.nan)


def delays_s(site: Site, rate_hz: Fraction, time_s: Fraction) -> Floats:
    """(5,) by how much each channel is late. A digital filter's `delay_s` only undoes its own."""
    setups = (site.setup(channel, time_s) for channel in CHANNELS)
    return np.array(
        [
            setup.delay_s + sum(f.delay_s for f in setup.filters(rate_hz) if not f.input_rate_hz)
            for setup in setups
        ]
    )


def to_north_and_east(site: Site, time_s: Fraction) -> Floats:
    """(5, 5) from what the sensors see, each along its azimuth, at any angle to its remote."""
    matrix = np.eye(len(CHANNELS))
    for pair in PAIRS:
        x, y = (math.radians(site.azimuth_deg(channel, time_s)) for channel in pair)
        apart = math.sin(y - x)
        rows = slice(CHANNELS.index(pair[0]), CHANNELS.index(pair[1]) + 1)
        if abs(apart) > 1e-3:  # the config lets a pair be in line only while one is ignored
            matrix[rows, rows] = [[math.sin(y), -math.sin(x)], [-math.cos(y), math.cos(x)]]
            matrix[rows, rows] /= apart
        else:
            matrix[rows, rows] = 1.0
    # An exact zero lets a channel that points north do without its remote.
    return matrix.round(12)


def to_field(site: Site, rate_hz: Fraction, time_s: Fraction, frequency_hz: Floats) -> Complexes:
    """(frequencies, 5, 5) from raw values to the field. NaN where a sensor's part is unknown."""
    found = [sensitivity(site, channel, rate_hz, time_s, frequency_hz) for channel in CHANNELS]
    matrix = to_north_and_east(site, time_s)
    with np.errstate(invalid="ignore"):
        return np.where(matrix != 0, matrix / np.stack(found, axis=-1)[..., None, :], 0)
