"""A first look at the windows of an interval, which is cheap enough to take at every one."""

from functools import cached_property

import numpy as np

from mtwatch.estimation.events import Recording
from mtwatch.kernels.levelling import levelled_products
from mtwatch.kernels.spectra import BANDS
from mtwatch.model.arrays import Complexes
from mtwatch.model.samples import CHANNELS

LEVELS = 4
LEAST_WINDOWS = 20
LEAST_COHERENCE, FAINT_COHERENCE = 0.8, 0.35
MAGNETIC, ELECTRIC = slice(0, 2), slice(3, 5)
_TAPER = BANDS[0].taper[1].astype(np.complex64)  # of the band's middle bin


class Span:
    def __init__(self, local: Recording, remotes: tuple[Recording, ...]) -> None:
        self.recordings = (local, *remotes)
        full = (level for level, windows in local.levels.items() if len(windows) >= LEAST_WINDOWS)
        self.levels = sorted(full)[-LEVELS:]

    @cached_property
    def coefficients(self) -> list[Complexes]:
        """For each level (sites, 5, windows), on the local site's windows; NaN where absent."""
        tables = []
        for level in self.levels:
            index = self.recordings[0].levels[level].index
            table = np.full((len(self.recordings), len(CHANNELS), len(index)), np.nan, complex)
            for rows, recording in zip(table, self.recordings, strict=True):
                if windows := recording.levels.get(level):
                    place = np.minimum(np.searchsorted(windows.index, index), len(windows) - 1)
                    shared = windows.index[place] == index
                    rows[:, shared] = (windows.coefficients[place[shared]] @ _TAPER).T
            tables.append(table)
        return tables

    @cached_property
    def links(self) -> dict[int, list[Complexes]]:
        """By remote: from its magnetic field to the local one, at each level that is coherent."""
        remotes = range(1, len(self.recordings))
        return {n: self._transfers((0, MAGNETIC), (n, MAGNETIC)) for n in remotes}

    def faint_links(self, remote: int) -> list[Complexes]:
        return self._transfers((0, MAGNETIC), (remote, MAGNETIC), FAINT_COHERENCE)

    def shares_field(self) -> bool:
        """Whether the magnetic field of every remote that has one is at all like the local one."""
        remotes = (n for n in self.links if np.isfinite(self.coefficients[0][n, MAGNETIC]).any())
        return all(map(self.faint_links, remotes))

    def impedances(self, site: int) -> list[Complexes]:
        return self._transfers((site, ELECTRIC), (site, MAGNETIC))

    def _transfers(
        self,
        output: tuple[int, slice],
        source: tuple[int, slice],
        coherence: float = LEAST_COHERENCE,
    ) -> list[Complexes]:
        found = (_transfer(table[output], table[source], coherence) for table in self.coefficients)
        return [each for each in found if each is not None]


def _transfer(outputs: Complexes, inputs: Complexes, coherence: float) -> Complexes | None:
    """(2, 2) by least squares in which no window weighs much, if both rows are coherent."""
    products, windows = levelled_products(np.concatenate([outputs, inputs]))
    if windows < LEAST_WINDOWS:
        return None
    (xx, xy), (_, yy) = products[2:, 2:].tolist()
    if not abs(xy) ** 2 < 0.98 * (xx * yy).real:
        return None
    found = products[:2, 2:] @ np.linalg.inv(products[2:, 2:])
    explained = np.sum(found * products[:2, 2:].conj(), axis=1).real
    return found if (explained > coherence * products.diagonal()[:2].real).all() else None


def is_real(transfer: Complexes, within_deg: float = 24.0) -> bool:
    """Between two sites it is nearly so, unless their clocks or their coils' responses differ."""
    return bool(
        np.linalg.norm(transfer.imag)
        < np.tan(np.radians(within_deg)) * np.linalg.norm(transfer.real)
    )
