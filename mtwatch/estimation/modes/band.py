"""One band of a whole array: its sites lined up on common windows, and their modes."""

from collections.abc import Sequence
from functools import cache, cached_property

import numpy as np

from mtwatch.estimation.events import EXPONENT, MOST_REPLACED_SHARE, BandBlocks, Recording
from mtwatch.kernels.modes.solve import Solution, estimate_scores, regress, solve_modes
from mtwatch.kernels.spectra import Band
from mtwatch.model.arrays import Complexes, Ints
from mtwatch.model.samples import CHANNELS, HX, HY

# Modes gain little from more, and their cost grows in step.
FITTED_WINDOWS_A_SITE = 400


@cache
def _mixing(band: Band) -> Complexes:
    """(2, 5, 7, bins) from each channel's untapered bins to its value and its slope."""
    shapes = np.array([band.shapes(-EXPONENT[row]) for row in range(len(CHANNELS))])
    return np.ascontiguousarray(shapes.transpose(1, 0, 2)[..., None] * band.taper.T, complex)


class ArrayBand:
    """Row 5 n + c is channel c of site n. Segments run over windows, and within them over bins.

    Coefficients are tapered, and referred to the band's centre.
    """

    def __init__(self, recordings: Sequence[Recording], level: int, band: Band) -> None:
        self.recordings, self.level, self.band = recordings, level, band
        self.site = np.repeat(np.arange(len(recordings)), len(CHANNELS))
        self._windows = [recording.levels.get(level) for recording in recordings]
        held = [windows.index for windows in self._windows if windows is not None]
        index, sites = np.unique(np.concatenate(held), return_counts=True)
        self.index = index[sites > 1]  # of the windows that two sites or more have
        # A rolling array is thinned less, since each site has only some of the windows.
        most = max(int(np.isin(own, self.index).sum()) for own in held)
        self.fitted = self.index[:: most // FITTED_WINDOWS_A_SITE + 1]

    def _columns(self, site: int, index: Ints) -> tuple[Complexes, Complexes]:
        """Values and their slopes, (5, windows, bins)."""
        shape, windows = (2, len(CHANNELS), len(index), len(self.band.bins)), self._windows[site]
        if not windows:
            found = np.full(shape, complex(np.nan))
            return found[0], found[1]
        there = np.minimum(windows.index.searchsorted(index), len(windows) - 1)
        found = windows.coefficients[there].transpose(1, 0, 2).astype(complex) @ _mixing(self.band)
        is_absent = windows.index[there] != index
        found[:, is_absent | (windows.replaced[there].T > MOST_REPLACED_SHARE)] = np.nan
        return found[0], found[1]

    def matrices(self, index: Ints) -> tuple[Complexes, Complexes]:
        """Values and slopes of the whole array, (channels, segments)."""
        parts = [self._columns(site, index) for site in range(len(self.recordings))]
        values = np.concatenate([part[0] for part in parts])
        slopes = np.concatenate([part[1] for part in parts])
        return values.reshape(len(values), -1), slopes.reshape(len(values), -1)

    @cached_property
    def _fitted_matrices(self) -> tuple[Complexes, Complexes]:
        return self.matrices(self.fitted)

    @cached_property
    def plane_waves(self) -> Solution | None:
        return solve_modes(self._fitted_matrices[0], self.site, 2) if len(self.fitted) else None

    def levelled(self, solution: Solution) -> Complexes:
        """The fitted windows, less the change of each channel's response across the band.

        Sites differ in that change, which in quiet data would pass for a third and fourth mode.
        """
        values, slopes = self._fitted_matrices
        precision = solution.trust * np.nan_to_num(solution.coherent / solution.noise)[:, None]
        tilt = estimate_scores(solution.loadings, np.nan_to_num(slopes), precision)
        design = np.vstack([solution.scores, tilt])
        return values - regress(np.nan_to_num(values), design, solution.trust)[:, 2:] @ tilt

    def field_mixing(
        self, solution: Solution, site: int, references: Sequence[int], blocks: BandBlocks
    ) -> Complexes:
        """(blocks, 4, columns): what `magnetic_field` is of the columns of spectral blocks."""
        names = [recording.site for recording in self.recordings]
        mixing = np.zeros((len(blocks.first), 2, 2, len(blocks.channels), 2), complex)
        held = [
            (place, row)
            for place, (name, channel) in enumerate(blocks.channels)
            if name in names
            and names.index(name) in references
            and solution.coherent[row := names.index(name) * len(CHANNELS) + channel]
        ]
        places, rows = np.array(held, np.intp).reshape(-1, 2).T
        present = blocks.replaced[:, places] <= MOST_REPLACED_SHARE
        own, unit = solution.loadings[self.site == site][[HX, HY]], np.eye(len(rows), dtype=complex)
        for pattern in np.unique(present[present.sum(axis=1) >= 2], axis=0):
            precision = np.repeat((pattern / solution.noise[rows])[:, None], len(rows), axis=1)
            field = own @ estimate_scores(solution.loadings[rows], unit * pattern, precision)
            for block in np.flatnonzero((present == pattern).all(axis=1)):
                mixing[block, 0, ..., 0][:, places] = mixing[block, 1, ..., 1][:, places] = field
        mixing[present.sum(axis=1) < 2] = np.nan
        return mixing.reshape(len(mixing), 4, -1)

    def magnetic_field(
        self,
        solution: Solution,
        site: int,
        references: Sequence[int],
        matrices: tuple[Complexes, Complexes],
    ) -> Complexes:
        """(4, windows, bins): a site's plane-wave hx and hy, then their slopes.

        They are told from the `reference channels` alone, and NaN where none of those runs.
        """
        rows = solution.coherent & np.isin(self.site, references)
        present = np.isfinite(matrices[0][rows])
        precision = present / solution.noise[rows, None]
        loadings, own = solution.loadings[rows], solution.loadings[self.site == site][[HX, HY]]
        field = np.vstack(
            [
                own @ estimate_scores(loadings, np.where(present, part[rows], 0), precision)
                for part in matrices
            ]
        )
        field[:, present.sum(axis=0) < 2] = np.nan
        return field.reshape(4, -1, len(self.band.bins))
