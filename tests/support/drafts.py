"""A config as `mtwatch init` drafts it, and what that makes of the field."""

from fractions import Fraction

import numpy as np

from mtwatch.config import load_config
from mtwatch.streams.calibration.sensors import sensitivity
from tests.support.formats import START_S
from tests.support.product import run


def drafted(folder, *words):
    """The config, and its text."""
    path = folder / "mtwatch.toml"
    path.unlink(missing_ok=True)
    run("init", *words, "--config", path)
    return load_config(path), path.read_text()


def raw_per_field(site, channel, frequency_hz, rate_hz=None, time_s=START_S):
    rate_hz = Fraction(rate_hz or site.sample_rate)
    return sensitivity(site, channel, rate_hz, Fraction(time_s), np.array([frequency_hz]))[0]


def coil(frequency_hz, level=100.0, corner_hz=0.25):
    return level * 1j * frequency_hz / (corner_hz + 1j * frequency_hz)
