"""Decimation and short Fourier transforms.

Level k of the cascade runs at the sample rate over 2^k. Its windows are 32 samples long and
overlap by half. Untapered bins 4 to 10 are kept, and the Hann taper is applied later as a sum of
three neighbours. Any factor that depends on frequency can so be applied before the taper blurs it.
"""

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np

from mtwatch.arrays import Complexes, Floats
from mtwatch.kernels.jit import kernel, summing_kernel

WINDOW = 32
WINDOW_HOP = 16
BINS = np.arange(4, 11)

# A Kaiser-windowed low-pass filter: all that folds into the bins kept is down by 70 dB. Its droop
# is the same in every channel and cancels, so it can be short, and a disturbance spreads little.
FILTER_REACH = 9
_offsets = np.arange(-FILTER_REACH, FILTER_REACH + 1)
LOW_PASS = np.sinc(0.42 * _offsets) * np.kaiser(len(_offsets), 7.0)
LOW_PASS /= LOW_PASS.sum()
SPREAD = np.abs(LOW_PASS) / np.abs(LOW_PASS).sum()  # how far a sample's flaws are carried

_angles = 2 * np.pi * BINS[:, None] * np.arange(WINDOW) / WINDOW
_COSINES, _SINES = np.cos(_angles), -np.sin(_angles)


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


@kernel
def decimate(series: Floats, taps: Floats) -> Floats:
    """Filter each row of (rows, n) and keep every second value: out[j] = sum taps[i] x[2j + i].

    The order of each sum is fixed, so the result does not depend on how a stream is cut up.
    """
    count = max((series.shape[1] - len(taps)) // 2 + 1, 0)
    out = np.empty((len(series), count))
    for row in range(len(series)):
        for j in range(count):
            total = 0.0
            for i in range(len(taps)):
                total += taps[i] * series[row, 2 * j + i]
            out[row, j] = total
    return out


def window_spectra(series: Floats) -> Complexes:
    """(windows, rows, 7) untapered Fourier coefficients of (rows, n), under exp(+iwt)."""
    windows = max((series.shape[1] - WINDOW) // WINDOW_HOP + 1, 0)
    out = np.empty((windows, len(series), len(BINS)), np.complex64)
    _transform(series, _COSINES, _SINES, out)
    return out


@summing_kernel
def _transform(series: Floats, cosines: Floats, sines: Floats, out: Complexes) -> None:
    for window in range(len(out)):
        for row in range(len(series)):
            samples = series[row, window * WINDOW_HOP :]
            for k in range(len(cosines)):
                real = imaginary = 0.0
                for i in range(WINDOW):
                    real += cosines[k, i] * samples[i]
                    imaginary += sines[k, i] * samples[i]
                out[window, row, k] = complex(real, imaginary)
