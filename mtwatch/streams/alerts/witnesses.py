"""What each channel of a site is compared with, in which bands, and what has been learnt of it."""

from collections.abc import Sequence

import numpy as np

from mtwatch.arrays import Bools, Complexes, Ints
from mtwatch.kernels.relations import CELLS_IN_TURN, judge_cells
from mtwatch.samples import CHANNELS, EX, EY, HX, HY
from mtwatch.streams.alerts.turns import Scale
from mtwatch.streams.despike.context import HOP
from mtwatch.streams.state import State

CELL = HOP // CELLS_IN_TURN
BINS = CELL // 2 + 1
BAND_EDGES = (2, 4, 8, 16, 32)
OWN_ROWS = len(CHANNELS)  # hx and hy of each partner follow them

_TAPER = np.sin(np.pi * (np.arange(CELL) + 0.5) / CELL).astype(np.float32)
# With this, the impedance of a half-space is level across a band.
_LEVELLING = (np.maximum(np.arange(BINS), 1) ** -0.5).astype(np.float32)


def cell_spectra(scales: Sequence[Scale], end: int, turns: int, unusable: Bools) -> Complexes:
    """(cells, rows, bins of all scales) for the turns up to `end`, from first differences.

    Where `unusable` (turns, 5) is set, they are NaN.
    """
    rows, coarsest = len(scales[0].values), scales[-1].factor
    cells = np.empty((turns, CELLS_IN_TURN, rows, len(scales), CELL), np.float32)
    for i, scale in enumerate(scales):
        stride = HOP * coarsest // scale.factor
        span = scale.before(end, (turns - 1) * stride + HOP + 1)
        windows = np.lib.stride_tricks.sliding_window_view(span, HOP + 1, axis=1)[:, ::stride]
        shape = rows, turns, CELLS_IN_TURN, CELL
        later, earlier = windows[..., 1:].reshape(shape), windows[..., :-1].reshape(shape)
        np.subtract(later, earlier, out=cells[..., i, :].transpose(2, 0, 1, 3), casting="same_kind")
    cells *= _TAPER
    cells.transpose(0, 2, 1, 3, 4)[:, :OWN_ROWS][unusable] = np.nan
    with np.errstate(all="ignore"):
        spectra = np.fft.rfft(cells)
        spectra[:, :, EX : EY + 1] *= _LEVELLING
    return spectra.reshape(turns * CELLS_IN_TURN, rows, -1)


class Witnesses:
    """A channel has the site's other field as a witness, and each partner's magnetic field."""

    def __init__(self, partners: int, factors: Sequence[int]) -> None:
        remote = [(OWN_ROWS + 2 * n, OWN_ROWS + 2 * n + 1) for n in range(partners)]
        self.relations = np.array(
            [
                (channel, *pair)
                for channel in range(OWN_ROWS)
                for pair in ((EX, EY) if channel in (HX, HY) else (HX, HY), *remote)
            ]
        )
        edges = np.array([BAND_EDGES[:-1], BAND_EDGES[1:]]).T
        self.bands = np.concatenate([edges + BINS * i for i in range(len(factors))])
        # (bands, 2) the lowest and highest frequency, in cycles for each raw sample
        self.cycles = np.concatenate([(edges - 0.5) / (CELL * factor) for factor in factors])
        shape = len(self.relations), len(self.bands)
        self.learnt, self.usual = np.zeros((*shape, 6), complex), np.zeros((*shape, 5))
        self._room = np.empty_like(self.learnt), np.empty(shape)

    def judge(self, spectra: Complexes) -> Ints:
        """The verdicts on whole turns, up to the first that has a suspect cell."""
        verdicts = np.empty(len(spectra), np.int64)
        model = self.relations, self.bands, self.learnt, self.usual
        return verdicts[: judge_cells(spectra, *model, *self._room, verdicts)]

    def forget(self) -> None:
        self.learnt[:], self.usual[:] = 0, 0

    def state(self) -> State:
        return {"learnt": self.learnt.copy(), "usual": self.usual.copy()}

    def restore(self, state: State) -> None:
        self.learnt, self.usual = state["learnt"].copy(), state["usual"].copy()
