"""Bands of a series: amplitude and coherence against period and time, by complex demodulation.

One Fourier transform of the whole span is cut into overlapping bands, and each band is transformed
back. Every period so gets the finest cells in time that it allows. The work is done on first
differences, which keeps the red spectrum from leaking and lets a gap count as nothing.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft

from mtwatch.model.arrays import Bools, Complexes, Floats

MOST_CELLS = 200  # along time
AMPLITUDE_BANDS_PER_DECADE, COHERENCE_BANDS_PER_DECADE = 12, 6
# Independent complex values in a cell. With these an amplitude scatters by a quarter, and the
# coherence of unrelated series by 0.1.
AMPLITUDE_VALUES, COHERENCE_VALUES = 4, 16
LEAST_PRESENT = 0.5  # of a cell's samples
_PADDING = 1.25  # so that the end of the span does not wrap on to its start


class Cells(NamedTuple):
    """For each band, shortest period first, values in equal cells that cover the span."""

    period_s: list[float]
    values: list[Floats]


class _Band(NamedTuple):
    frequency: float  # in cycles per sample, as is the width
    width: float
    signals: Complexes  # (rows, points) over the span
    cell_starts: Floats
    present: Floats  # (cells,) the share of samples
    values_per_cell: float

    def mean(self, products: Complexes) -> Complexes:
        """Over each cell, along the last axis."""
        starts = self.cell_starts.astype(int)
        counts = np.diff(starts, append=products.shape[-1])
        return np.asarray(np.add.reduceat(products, starts, axis=-1) / counts)


def spectrogram(series: Floats, rate_hz: float) -> Cells:
    """One-sided amplitude density per root Hz of `series` (n,), which is NaN in gaps."""
    found = Cells([], [])
    for band in _bands(series[None], AMPLITUDE_BANDS_PER_DECADE, AMPLITUDE_VALUES):
        power = band.mean(band.signals[0] * band.signals[0].conj()).real / band.present
        gain = 2 * np.sin(np.pi * band.frequency)  # of a first difference
        found.period_s.append(1 / (band.frequency * rate_hz))
        found.values.append(np.sqrt(2 * power / (band.width * rate_hz)) / gain)
    return found


def coherence(output: Floats, inputs: Floats, rate_hz: float) -> Cells:
    """Squared multiple coherence of `output` (n,) with `inputs` (2, n).

    g = S_oi S_ii^-1 S_io / S_oo. Unrelated series give 2 / N from N independent values, so
    (N g - 2) / (N - 2) is returned: 0 on average for those, and so at times below 0.
    A flat channel has no coherence, and gives NaN.
    """
    found = Cells([], [])
    for band in _bands(np.vstack([output, inputs]), COHERENCE_BANDS_PER_DECADE, COHERENCE_VALUES):
        (oo, ox, oy), (_, xx, xy), (_, _, yy) = band.mean(
            band.signals[:, None] * band.signals.conj()
        )
        explained = abs(ox) ** 2 * yy + abs(oy) ** 2 * xx - 2 * (ox * xy * oy.conj()).real
        whole = (oo * (xx * yy - abs(xy) ** 2)).real
        squared = explained.real / np.where(whole > 1e-12 * (oo * xx * yy).real, whole, np.nan)
        count = band.values_per_cell * band.present
        found.period_s.append(1 / (band.frequency * rate_hz))
        found.values.append((count * squared - 2) / (count - 2))
    return found


def band_pass(series: Floats, rate_hz: float, shortest_s: float, longest_s: float) -> Floats:
    """`series` (rows, n) with no shift of phase, by a Butterworth gain of order 4 at each edge.

    Gaps are closed for the filter, as are the steps across them, and stay NaN.
    """
    steps = np.diff(series, axis=1, prepend=np.nan)
    count = np.maximum(np.isfinite(steps).sum(axis=1, keepdims=True), 1)
    steps -= np.nansum(steps, axis=1, keepdims=True) / count
    # These levels begin and end at 0, so the sine transform's odd extension has no jump.
    levels, length = np.nancumsum(steps, axis=1), fft.next_fast_len(series.shape[1], real=True)
    period_s = 2 * length / np.arange(1, length + 1) / rate_hz
    gain = ((1 + (shortest_s / period_s) ** 8) * (1 + (period_s / longest_s) ** 8)) ** -0.5
    passed = fft.idst(fft.dst(levels, n=length) * gain)[:, : series.shape[1]]
    return np.where(np.isnan(series), np.nan, passed)


def _bands(series: Floats, per_decade: int, least_values: int) -> Iterator[_Band]:
    """A sample that one row lacks is taken from all of them."""
    steps = np.diff(series, axis=1)
    present: Bools = np.asarray(np.isfinite(steps).all(axis=0))
    if not present.any():
        return
    count, ratio = len(present), 10 ** (1 / per_decade)
    length = fft.next_fast_len(int(_PADDING * count) + 1, real=True)
    changes = np.cumsum(np.insert((steps != 0) & present, 0, False, axis=1), axis=1)
    steps = steps - steps[:, present].mean(axis=1, keepdims=True)
    spectra = fft.rfft(np.where(present, steps, 0), length)
    so_far = np.cumsum(np.insert(present, 0, False))
    frequency = 0.5
    while True:
        frequency /= ratio
        bins = np.arange(int(length * frequency / ratio) + 1, int(length * frequency * ratio) + 1)
        weights = np.cos(np.pi / 2 * np.log(bins / length / frequency) / np.log(ratio))
        width = float(np.sum(weights**2)) / length
        values = count * length * width**2 / max(float(np.sum(weights**4)), 1e-30)
        if (cells := min(int(values / least_values), MOST_CELLS)) < 1:
            return
        points = fft.next_fast_len(max(2 * len(bins), 64))  # products have twice the bandwidth
        signals = fft.ifft(spectra[:, bins] * weights, points) * (points / length)
        used = round(points * count / length)
        edges = np.linspace(0, count, cells + 1).astype(int)
        share = np.diff(so_far[edges]) / np.diff(edges)
        # What a flat stretch holds has leaked in from its neighbours.
        is_known = (share >= LEAST_PRESENT) & np.diff(changes[:, edges]).all(axis=0)
        starts = np.linspace(0, used, cells, endpoint=False).round()
        share = np.where(is_known, share, np.nan)
        yield _Band(frequency, width, signals[:, :used], starts, share, values / cells)
