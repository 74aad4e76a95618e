"""Calibration of a span of samples as a whole."""

import logging
import math
from fractions import Fraction
from itertools import pairwise

import numpy as np
from scipy.fft import next_fast_len

from mtwatch.config import Site
from mtwatch.model.arrays import Floats
from mtwatch.model.samples import CHANNELS, Packet
from mtwatch.streams.calibration.sensors import sensitivity, to_north_and_east

log = logging.getLogger(__name__)

# Above this share of the sample rate, undoing an anti-alias filter would raise only noise.
HIGHEST_SHARE_OF_RATE = 0.42


def calibrate_series(site: Site, raw: Packet) -> Floats:
    """(5, n) in nT and mV/km, x north and y east, at the times of the grid. NaN where absent.

    A channel with a response loses its linear trend, and whatever its response does not cover.
    """
    field = np.full(raw.values.shape, np.nan)
    changes = (math.ceil(time_s * raw.rate_hz) for time_s in site.change_times_s)
    edges = [raw.first, *(each for each in changes if raw.first < each < raw.stop), raw.stop]
    for first, stop in pairwise(edges):
        # The baseline may jump at a change; with one sample left out, no difference spans it.
        part, time_s = raw.between(first + (first > raw.first), stop), first / raw.rate_hz
        along = np.array([_along_sensor(site, part, row, time_s) for row in range(len(CHANNELS))])
        for row, weights in enumerate(to_north_and_east(site, time_s)):
            used = weights != 0
            field[row, part.first - raw.first : stop - raw.first] = weights[used] @ along[used]
    return field


def _along_sensor(site: Site, raw: Packet, row: int, time_s: Fraction) -> Floats:
    channel, values = CHANNELS[row], raw.values[row]
    setup, present = site.setup(channel, time_s), ~np.isnan(values)
    if setup.ignore or not present.any():
        return np.full(len(values), np.nan)
    scale = setup.raw_per_field(channel, raw.rate_hz)
    lag = 0.0 if raw.lag is None else float(raw.lag[row, present].mean())
    if not (setup.response or setup.delay_s or lag):
        return np.asarray(values / scale)

    # Without the line through its ends, the series joins smoothly on to the padding.
    count, places = len(values), np.arange(len(values))
    filled = np.interp(places, places[present], values[present])
    trend, length = np.linspace(filled[0], filled[-1], count), next_fast_len(2 * count, real=True)
    cycles = np.fft.rfftfreq(length)
    cycles[0] = cycles[1] / 2
    response = sensitivity(site, channel, raw.rate_hz, time_s, cycles * float(raw.rate_hz))
    wanted = (cycles <= HIGHEST_SHARE_OF_RATE) | (not setup.response)
    known = wanted & np.isfinite(response)
    if (wanted & ~known).any():
        log.warning("%s %s: frequencies beyond its response table are left out", raw.site, channel)
    factor = np.zeros(len(cycles), complex)
    factor[known] = np.exp(-2j * np.pi * cycles[known] * lag) / response[known]
    factor[0] = 0.0 if setup.response else 1 / scale
    found = np.fft.irfft(np.fft.rfft(filled - trend, length) * factor, length)[:count]
    shift = round(setup.delay_s * raw.rate_hz)
    present &= np.interp(places + shift, places, present, left=0, right=0) > 0
    return np.where(present, found if setup.response else found + trend / scale, np.nan)
