"""Which of a batch's loud stretches need the classifier.

Lightning brings several a second in every channel, and nearly all are plainly natural. A kernel
passes over those that the classifier would keep at its first test, many blocks at a time.
"""

from bisect import bisect_left
from collections.abc import Sequence

import numpy as np

from mtwatch.kernels import stretches, wiener
from mtwatch.kernels.activity import find_runs
from mtwatch.model.arrays import Bools, Floats, Ints
from mtwatch.streams.despike.classifier import CERTAIN_RATIO, OTHER_FIELD, allowed_misfit
from mtwatch.streams.despike.context import BLOCK, CLOSED, LONGEST_SPIKE, ROWS
from mtwatch.streams.despike.filters import FilterBank
from mtwatch.streams.despike.measurements import Measurements
from mtwatch.streams.despike.repair import LOUD_BRIDGE


def closing_runs(mask: Bools, bridge: int, longest: int) -> Ints:
    """(n, 4): channel, first, stop, and the block at which it is known to be over, in that order.

    Of the runs in a batch that are short enough.
    """
    runs = find_runs(mask, bridge)
    if not len(runs):
        return np.empty((0, 4), np.int64)
    runs = runs[runs[:, 2] - runs[:, 1] <= longest]
    blocks = -((CLOSED - runs[:, 2:]) // BLOCK)
    return np.concatenate([runs, blocks], axis=1)[blocks[:, 0].argsort(kind="stable")]


class Screening:
    """Of one batch, whose blocks are asked about in order."""

    def __init__(self, measurements: Measurements, banks: Sequence[FilterBank]) -> None:
        self._measurements, self._banks = measurements, banks
        self._runs = closing_runs(measurements.loud[:ROWS], LOUD_BRIDGE, LONGEST_SPIKE)
        self._blocks: list[int] = self._runs[:, 3].tolist()
        self._known_to, self._in_doubt = 0, 0  # only the last block that is known can have any

    def channels_in_doubt(self, block: int, stop: int, settled: Ints) -> list[int]:
        """Nothing but a repair changes the filters or the samples before the block `stop`.

        `settled` (5,) is the column at which each channel's last repair ended.
        """
        if block >= self._known_to:
            self._known_to, self._in_doubt = stop, 0
            runs = self._runs[bisect_left(self._blocks, block) : bisect_left(self._blocks, stop)]
            if len(runs):
                self._screen(runs, settled)
        if not self._in_doubt or block + 1 < self._known_to:
            return []
        return [row for row in range(ROWS) if self._in_doubt >> row & 1]

    def forget(self) -> None:
        """What was found of later blocks, since a repair has changed its basis."""
        self._known_to = 0

    def _screen(self, runs: Ints, settled: Ints) -> None:
        measured, (own, *others) = self._measurements, self._banks
        remotes = np.array([bank.rows[ROWS:] for bank in others], np.intp).reshape(-1, 4)
        basis = measured.differences, measured.absent, measured.quiet, runs, settled
        block, self._in_doubt = stretches.first_in_doubt(
            *basis, _from_other_field(own), remotes, CERTAIN_RATIO
        )
        if self._in_doubt:
            self._known_to = block + 1


def _from_other_field(bank: FilterBank) -> tuple[Ints, Floats, Floats]:
    """As the kernel takes them. A channel that has no filter is allowed no misfit."""
    rows, misfits = np.zeros((ROWS, 2), np.intp), np.zeros(ROWS)
    taps = np.zeros((ROWS, 2, wiener.TAPS))
    for channel, others in OTHER_FIELD.items():
        if found := bank.filter(channel, others):
            rows[channel], misfits[channel] = found.rows, allowed_misfit(found)
            taps[channel, : len(found.rows)] = found.taps
    return rows, taps, misfits
