"""Plain transfer functions of a site, in octave bands, from sums that any stretch adds to.

They need no selection and few samples, so they come long before the estimator's.
"""

from collections.abc import Sequence
from fractions import Fraction
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mtwatch.alerts.frames import KEPT, Scale
from mtwatch.alerts.reference_channels import BAND_EDGES, BINS, CELL, OWN_ROWS, transform
from mtwatch.config import Site
from mtwatch.config.site import BEFORE_ALL_S
from mtwatch.kernels.coherence_loss import OO, OX, OY, XX, XY, YY
from mtwatch.kernels.pooled_fit import LOG_RATIO, SQUARES, SUMS, robust_sums
from mtwatch.kernels.whitening import without_lines
from mtwatch.model.arrays import Bools, Complexes, Floats
from mtwatch.model.samples import EX, EY, HX, HY, HZ
from mtwatch.streams.calibration.sensors import to_field

HOP = CELL // 2
CELLS = KEPT // HOP - 2  # that fit into what is kept, wherever the last one ends
LONGEST_PERIOD_S = 3000.0  # beyond it, the daily variation and the sensors' temperature take over
INDEPENDENT_SHARE = 0.7  # of the bins of cells that overlap by half
LEAST_VALUES = 6
# The rows of a fit: those of the local field, and then hx and hy on each remote's field.
ELECTRIC, TIPPER, LOCAL = slice(0, 2), slice(2, 3), slice(0, 3)
_CELL_PLACES = HOP * np.arange(CELLS)[:, None] + np.arange(CELL)


def link(remote: int) -> slice:
    return slice(3 + 2 * remote, 5 + 2 * remote)


class Fit(NamedTuple):
    """Arrays run over (rows, bands), and are NaN where there are too few values."""

    value: Complexes  # (..., 2)
    covariance: Complexes  # (..., 2, 2)
    coherence: Floats  # squared, less what chance gives
    values: Floats  # independent complex ones; 0 where there are too few

    def rows(self, which: slice) -> "Fit":
        return Fit._make(each[which] for each in self)

    def times(self, mixing: Floats) -> "Fit":
        """With inputs that are `mixing` (2, 2) times the true ones put right."""
        return self._replace(
            value=self.value @ mixing, covariance=mixing.T @ self.covariance @ mixing
        )

    @property
    def is_coherent(self) -> Bools:
        """Unrelated channels get this far in about one band of 100."""
        return np.asarray((self.coherence > 0.1) & (self.coherence * self.values > 5))


def solve(sums: Complexes, bins: Floats) -> Fit:
    """Least squares from `sums` (rows, bands, SUMS); `bins` (bands,) are the bands' widths."""
    oo, xx, yy = (sums[..., i].real for i in (OO, XX, YY))
    xy, ox, oy = (sums[..., i] for i in (XY, OX, OY))
    with np.errstate(all="ignore"):
        values = INDEPENDENT_SHARE * bins * oo**2 / sums[..., SQUARES].real
        determinant = xx * yy - np.abs(xy) ** 2
        # A field that is all but polarised fixes only one direction of a row.
        usable = (values >= LEAST_VALUES) & (determinant > 0.02 * xx * yy)
        scale = np.where(usable, 1 / determinant, np.nan)
        inverse = np.stack([yy, -xy, -xy.conj(), xx], axis=-1) * scale[..., None]
        value = ox[..., None] * inverse[..., :2] + oy[..., None] * inverse[..., 2:]
        left = np.maximum(oo - (value[..., 0] * ox.conj() + value[..., 1] * oy.conj()).real, 0)
        variance = left / (values - 2)
        ratio = np.exp(sums[..., LOG_RATIO].real / oo)
        value *= np.sqrt(ratio)[..., None]
        covariance = (inverse.conj() * (variance * ratio)[..., None]).reshape(*oo.shape, 2, 2)
        return Fit(value, covariance, 1 - variance * values / oo, np.where(usable, values, 0))


class Pooling:
    """Turns the newest cells of every scale into sums, in nT and mV/km, north and east."""

    def __init__(self, sites: Sequence[Site], rate_hz: Fraction, factors: Sequence[int]) -> None:
        """`sites` are this one and its remotes."""
        self._sites, self._rate_hz = sites, rate_hz
        bands: list[tuple[int, int]] = []
        periods_s, longest_s = [], 0.0
        for n, factor in enumerate(factors):
            for low, high in reversed(list(pairwise(BAND_EDGES))):
                period_s = CELL * factor / float(rate_hz) / np.sqrt((low - 0.5) * (high - 0.5))
                # Scales overlap, and a band is taken from the finest that has it.
                if period_s > 1.4 * longest_s and (period_s < LONGEST_PERIOD_S or len(bands) < 4):
                    bands.append((low + BINS * n, high + BINS * n))
                    periods_s.append(longest_s := period_s)
        self._bands, self.period_s = np.array(bands), np.array(periods_s)
        self._scale_of_band = self._bands[:, 0] // BINS
        self._factors = tuple(factors[: self._scale_of_band[-1] + 1])
        self.bins = np.diff(self._bands)[:, 0].astype(float)
        triples = [(EX, HX, HY, 0), (EY, HX, HY, 0), (HZ, HX, HY, 0)]
        for n in range(len(sites) - 1):
            x = OWN_ROWS + 2 * n
            triples += [(HX, x, x + 1, 3 + 2 * n), (HY, x, x + 1, 3 + 2 * n)]
        self._relations = np.array(triples)
        # With this, the impedance of a half-space is level across a band, and true at its centre.
        self._levelling = np.ones(BINS * len(self._factors), np.float32)
        for low, high in bands:
            bins = np.arange(low, high) % BINS
            self._levelling[low:high] = ((bins[0] - 0.5) * (bins[-1] + 0.5) / bins**2) ** 0.25

    def empty(self) -> Complexes:
        return np.zeros((len(self._relations), len(self._bands), SUMS), complex)

    def sums(
        self, scales: Sequence[Scale], first: int, done: int, end: int, unusable: Bools
    ) -> Complexes:
        """Of the cells that end after raw sample `done` and by `end`, and start from `first` on."""
        time_s = Fraction(end - 1) / self._rate_hz
        setups_s = [
            max((t for t in site.change_times_s if t <= time_s), default=BEFORE_ALL_S)
            for site in self._sites
        ]
        first = max(first, int(max(setups_s) * self._rate_hz) + 1)
        cells, first_new = [], []
        for scale in scales[: len(self._factors)]:
            hop = HOP * scale.factor
            last = end - end % hop
            own = without_lines(scale.before(last, (CELLS + 1) * HOP))[:, _CELL_PLACES]
            own[:, : max(CELLS + 1 - (last - first - scale.factor) // hop, 0)] = np.nan
            cells.append(own)
            first_new.append(max(CELLS - (last // hop - done // hop), 0))
        steps = np.stack(cells, axis=1)
        steps[:OWN_ROWS][unusable] = np.nan
        spectra = transform(steps)
        for n, (site, setup_s) in enumerate(zip(self._sites, setups_s, strict=True)):
            if site.channels or site.declination_deg:
                rows = slice(OWN_ROWS + 2 * n - 2, OWN_ROWS + 2 * n) if n else slice(0, OWN_ROWS)
                _calibrate(spectra[:, rows], _to_field(site, self._rate_hz, setup_s, self._factors))
        spectra[:, EX : EY + 1] *= self._levelling
        sums = self.empty()
        firsts = np.array(first_new)[self._scale_of_band]
        robust_sums(spectra, self._relations, self._bands, firsts, sums)
        return sums


@lru_cache(maxsize=4096)
def _to_field(
    site: Site, rate_hz: Fraction, time_s: Fraction, factors: tuple[int, ...]
) -> Complexes:
    """(5, 5, bins of all scales)"""
    bins = np.maximum(np.arange(BINS), 1)
    frequency_hz = np.outer(float(rate_hz) / CELL / np.array(factors), bins).ravel()
    return to_field(site, rate_hz, time_s, frequency_hz).transpose(1, 2, 0).astype(np.complex64)


def _calibrate(spectra: Complexes, matrix: Complexes) -> None:
    """In place. A channel is spoilt only by those that have a part in it."""
    raw = spectra.copy()
    for row, takes in enumerate((matrix != 0).any(axis=2)[: raw.shape[1]]):
        spectra[:, row] = sum(raw[:, each] * matrix[row, each] for each in np.flatnonzero(takes))
