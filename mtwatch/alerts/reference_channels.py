"""What each channel of a site is compared with, in which bands, and what has been learnt of it."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy.fft import rfft

from mtwatch.alerts.frames import Scale
from mtwatch.kernels.coherence_loss import CELLS_IN_FRAME, judge_cells
from mtwatch.model.arrays import Bools, Complexes, Floats, Ints
from mtwatch.model.samples import CHANNELS, EX, EY, HX, HY
from mtwatch.streams.despike.context import BLOCK
from mtwatch.streams.state import State

CELL = BLOCK // CELLS_IN_FRAME
BINS = CELL // 2 + 1
BAND_EDGES = (2, 4, 8, 16, 27)  # above that, anti-alias filters ring
OWN_ROWS = len(CHANNELS)  # hx and hy of each remote follow them

_TAPER = np.sin(np.pi * (np.arange(CELL) + 0.5) / CELL).astype(np.float32)
# What a steady drift, such as an electrode's, leaks into the lowest bins.
_DRIFT = (rfft(_TAPER) / _TAPER.sum())[: BAND_EDGES[2]]
# With this, the impedance of a half-space is level across a band.
_LEVELLING = (np.maximum(np.arange(BINS), 1) ** -0.5).astype(np.float32)


def cell_spectra(scales: Sequence[Scale], end: int, frames: int, unusable: Bools) -> Complexes:
    """(cells, rows, bins of all scales) for the frames up to `end`.

    Where `unusable` (frames, 5) is set, they are NaN.
    """
    frame = BLOCK * scales[-1].factor
    ends = range(end - (frames - 1) * frame, end + 1, frame)
    steps = np.stack([scale.before_each(ends, BLOCK) for scale in scales], axis=1)
    steps[:OWN_ROWS].transpose(2, 0, 1, 3)[unusable] = np.nan
    return transform(steps.reshape(*steps.shape[:2], -1, CELL), _LEVELLING)


def transform(cells: Floats, levelling: Floats | float = 1.0) -> Complexes:
    """From (rows, scales, cells, CELL) to (cells, rows, bins of all scales)."""
    spectra = rfft((cells * _TAPER).transpose(2, 0, 1, 3))
    spectra[..., : len(_DRIFT)] -= spectra[..., :1] * _DRIFT
    spectra[:, EX : EY + 1] *= levelling
    return np.ascontiguousarray(spectra).reshape(len(spectra), len(cells), -1)


class ReferenceChannels:
    """A channel's references are the site's other field, and each remote's magnetic field."""

    def __init__(
        self,
        remotes: int,
        factors: Sequence[int],
        mains_cycles: Sequence[float],
        band_edges: Sequence[int] = BAND_EDGES,
    ) -> None:
        """`mains_cycles` are the mains frequencies, in cycles for each raw sample."""
        remote = [(OWN_ROWS + 2 * n, OWN_ROWS + 2 * n + 1) for n in range(remotes)]
        triples = [
            (channel, *pair)
            for channel in range(OWN_ROWS)
            for pair in ((EX, EY) if channel in (HX, HY) else (HX, HY), *remote)
        ]
        inputs = [triple[1:] for triple in triples]
        self.relations = np.array([(*triple, inputs.index(triple[1:])) for triple in triples])
        edges = np.array([list(pairwise(band_edges))] * len(factors))
        if any(BAND_EDGES[-1] - 1 < CELL * cycles < CELL / 2 for cycles in mains_cycles):
            edges[0, -1, 1] = CELL // 2  # as for 60 Hz at 128 samples a second
        self.bands = np.concatenate([each + BINS * i for i, each in enumerate(edges)])
        # (bands, 2) the lowest and highest frequency, in cycles for each raw sample
        self.cycles = np.concatenate((edges - 0.5) / (CELL * np.array(factors))[:, None, None])
        shape = len(self.relations), len(self.bands)
        self.learnt, self.usual = np.zeros((*shape, 6), complex), np.zeros((*shape, 5))
        self._room = np.empty_like(self.learnt), np.empty(shape)

    def judge(self, spectra: Complexes) -> Ints:
        """The verdicts on whole frames, up to the first that has a suspect cell."""
        verdicts = np.empty(len(spectra), np.int64)
        model = self.relations, self.bands, self.learnt, self.usual
        return verdicts[: judge_cells(spectra, *model, *self._room, verdicts)]

    def forget(self) -> None:
        self.learnt[:], self.usual[:] = 0, 0

    def state(self) -> State:
        return {"learnt": self.learnt.copy(), "usual": self.usual.copy()}

    def restore(self, state: State) -> None:
        self.learnt, self.usual = state["learnt"].copy(), state["usual"].copy()
