"""One band of a whole array: its sites lined up on common windows, and their modes."""

from collections.abc import Collection, Sequence
from functools import cached_property

import numpy as np

from mtwatch.arrays import Complexes, Floats, Ints
from mtwatch.kernels.modes.solve import Solution, estimate_scores, regress, solve_modes
from mtwatch.kernels.spectra import Band
from mtwatch.samples import CHANNELS
from mtwatch.streams.estimate.events import EXPONENT, MOST_REPLACED_SHARE, Recording

# Modes gain little from more, and their cost grows in step.
FITTED_WINDOWS_A_SITE = 400


class ArrayBand:
    """Row 5 n + c is channel c of site n. Segments run over windows, and within them over bins.

    Coefficients are calibrated, tapered, and referred to the band's centre.
    """

    def __init__(
        self,
        recordings: Sequence[Recording],
        level: int,
        band: Band,
        first_window: int | None = None,
    ) -> None:
        self.recordings, self.level, self.band = recordings, level, band
        self.site = np.repeat(np.arange(len(recordings)), len(CHANNELS))
        self._windows = [recording.levels.get(level) for recording in recordings]
        held = [windows.index for windows in self._windows if windows is not None]
        index, sites = np.unique(np.concatenate(held), return_counts=True)
        shared = (sites > 1) & (True if first_window is None else index >= first_window)
        self.index = index[shared]  # of the windows that two sites or more have
        # A rolling array is thinned less, since each site has only some of the windows.
        most = max(int(np.isin(own, self.index).sum()) for own in held)
        self.fitted = self.index[:: most // FITTED_WINDOWS_A_SITE + 1]

    def columns(self, site: int, index: Ints) -> tuple[Complexes, Complexes, Floats]:
        """Values and their slopes (5, windows, bins), and replaced shares (5, windows)."""
        shape = (len(CHANNELS), len(index))
        found = np.full((2, *shape, len(self.band.bins)), np.nan, complex)
        replaced, windows = np.ones(shape), self._windows[site]
        if windows is not None:
            _, here, there = np.intersect1d(index, windows.index, True, return_indices=True)
            replaced[:, here] = windows.replaced[there].T
            raw = windows.coefficients[there].transpose(1, 0, 2).astype(complex)
            shapes = np.array([self.band.shapes(-EXPONENT[row]) for row in range(len(CHANNELS))])
            mixing = shapes.transpose(1, 0, 2)[..., None] * self.band.taper.T
            gains = np.array(self.recordings[site].gains)[:, None, None]
            found[:, :, here] = raw @ (gains * mixing)
            found[:, replaced > MOST_REPLACED_SHARE] = np.nan
        return found[0], found[1], replaced

    def matrices(self, index: Ints) -> tuple[Complexes, Complexes]:
        """Values and slopes of the whole array, (channels, segments)."""
        parts = [self.columns(site, index) for site in range(len(self.recordings))]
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

    def scores_without(
        self, solution: Solution, sites: Collection[int], matrices: tuple[Complexes, Complexes]
    ) -> Complexes:
        """(windows, bins, 4): plane-wave scores and their slopes; NaN where no other site runs."""
        rows = solution.coherent & ~np.isin(self.site, list(sites))
        present = np.isfinite(matrices[0][rows])
        precision = present / solution.noise[rows, None]
        loadings = solution.loadings[rows]
        scores = np.vstack(
            [estimate_scores(loadings, np.where(present, m[rows], 0), precision) for m in matrices]
        )
        scores[:, present.sum(axis=0) < 2] = np.nan
        return scores.T.reshape(-1, len(self.band.bins), 4)
