"""The windows, bins and bands that spectra are made of.

Level k of the cascade runs at the rate of level 0 over 2^k. Its windows are 32 samples long and
overlap by half. Untapered bins 4 to 10 are kept, and the Hann taper is applied later as a sum of
three neighbours. Any factor that depends on frequency can so be applied before the taper blurs it.
"""

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np

from mtwatch.model.arrays import Floats

WINDOW = 32
WINDOW_HOP = 16
BINS = np.arange(4, 11)

# A Kaiser-windowed low-pass filter: all that folds into the bins kept is down by 69 dB. Its droop
# is the same in every channel and cancels, so it can be short, and a disturbance spreads little.
FILTER_REACH = 9
_offsets = np.arange(-FILTER_REACH, FILTER_REACH + 1)
LOW_PASS = np.sinc(0.42 * _offsets) * np.kaiser(len(_offsets), 7.0)
LOW_PASS /= LOW_PASS.sum()


@dataclass(frozen=True)
class Band:
    """Tapered bins that are stacked together, and the frequency that they are referred to."""

    bins: tuple[int, ...]
    centre_bin: float

    def period_s(self, level: int, rate_hz: Fraction) -> float:
        return (WINDOW << level) / (self.centre_bin * float(rate_hz))

    @cached_property
    def taper(self) -> Floats:
        """(bins of the band, 7): the Hann window as a sum over untapered bins."""
        apart = np.abs(np.array(self.bins)[:, None] - BINS)
        return np.asarray(0.5 * (apart == 0) - 0.25 * (apart == 1))

    @cached_property
    def freedom(self) -> float:
        """Independent complex values in one window; neighbouring bins share much."""
        covariance = self.taper @ self.taper.T
        return float(np.trace(covariance) ** 2 / np.sum(covariance**2))

    def shapes(self, exponent: float) -> Floats:
        """(2, 7): across the band a response is modelled as x^exponent (value + slope ln x).

        x is frequency over the centre's. The value is then that at the centre, whatever the
        colour of the source.
        """
        ratio = BINS / self.centre_bin
        return np.stack([ratio**exponent, ratio**exponent * np.log(ratio)])


BANDS = (Band((7, 8, 9), 8.0), Band((5, 6), 8 / np.sqrt(2)))  # shorter period first
