"""The measurements that need no decision, made many blocks at a time."""

from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mtwatch.kernels import activity, hum
from mtwatch.model.arrays import Bools, Floats
from mtwatch.streams.despike.context import BLOCK, HORIZON, LENGTH, ROWS, Context, rows_of
from mtwatch.streams.state import State

HELD = LENGTH - BLOCK  # columns that are kept from one batch to the next
HELD_BLOCKS = HELD // BLOCK
HISTORY_WINDOWS = 192
SEARCH_BLOCKS = 64  # between searches for hum, once the first few have been made


class Measurements:
    """The held columns of a site and its remotes and, until `trim`, a batch of new blocks."""

    _OF_EACH_SITE = ("differences", "absent", "loud", "quiet", "_log_activity", "_last", "_tones")
    _OF_THE_SITE = ("_cleaned", "_hum", "_replaced", "_missing", "_removed", "_blocks")
    # Their names in checkpoints.
    _SAVED_AS = MappingProxyType(
        {"_blocks": "_hops", "differences": "_differences", "quiet": "_quiet"}
    )

    def __init__(self, remotes: int) -> None:
        rows = ROWS * (1 + remotes)
        self.differences: Floats = np.zeros((rows, HELD))
        self.absent: Bools = np.ones((rows, HELD), bool)
        self.loud: Bools = np.zeros((rows, HELD), bool)
        self.quiet: Floats = np.full((rows, HELD_BLOCKS), np.nan)
        self._log_activity: Floats = np.full((rows, HISTORY_WINDOWS), np.nan)
        self._last: Floats = np.tile([np.nan, 0.0], (rows, 1))
        self._tones = hum.no_tones(rows)
        self._cleaned: Floats = np.zeros((ROWS, HELD))
        self._hum: Floats = np.zeros((ROWS, HELD))
        self._removed: Floats = np.zeros((ROWS, HELD))
        self._replaced: Bools = np.zeros((ROWS, HELD), bool)
        self._missing: Bools = np.ones((ROWS, HELD), bool)
        self._blocks = np.array([0, HELD_BLOCKS])  # taken without a break, and at the next search

    @property
    def room_blocks(self) -> int:
        """The longest batch that `extend` can take now."""
        return int(self._blocks[1] - self._blocks[0])

    def extend(self, levels: Floats, first: int, blocks: int) -> Floats:
        """Take in `blocks` blocks of `levels` (rows, n) from column `first` on.

        Gives the site's own new differences, less their hum. `measure` must follow.
        """
        count = blocks * BLOCK
        differences = self.differences = _longer(self.differences, count)
        absent = self.absent = _longer(self.absent, count)
        activity.difference(levels, first, self._last, differences, absent, HELD)
        self._hum = _longer(self._hum, count)
        if self._tones[:, :, hum.FREQUENCY].any():
            self._hum[:, HELD:] = differences[:ROWS, HELD:]
            hum.cancel(differences, absent, HELD, self._tones)
            self._hum[:, HELD:] -= differences[:ROWS, HELD:]
        return differences[:ROWS, HELD:]

    def measure(self, pulses: Floats | None) -> None:
        """What `extend` has taken in, once any `pulses` have been subtracted from it."""
        differences, absent = self.differences, self.absent
        count = differences.shape[1] - HELD
        blocks = count // BLOCK
        self._removed = _longer(self._removed, count)
        if pulses is not None:
            differences[:ROWS, HELD:] -= pulses
            self._removed[:, HELD:] = pulses
        self.loud = _longer(self.loud, count)
        self.quiet = _longer(self.quiet, blocks)
        self._log_activity = _longer(self._log_activity, blocks)
        activity.measure(differences, absent, blocks, self.quiet, self._log_activity, self.loud)
        self._cleaned = np.concatenate([self._cleaned, differences[:ROWS, HELD:]], axis=1)
        self._missing = np.concatenate([self._missing, absent[:ROWS, HELD:]], axis=1)
        self._replaced = _longer(self._replaced, count)

    def subtract_before(self, block: int, pulse: Floats) -> None:
        """The start of a pulse that was recognised only in that block of the batch."""
        stop = HELD + block * BLOCK
        span = slice(stop - pulse.shape[1], stop)
        self.differences[:ROWS, span] -= pulse
        self._cleaned[:, span] -= pulse
        self._removed[:, span] += pulse

    def context(self, block: int, position: int) -> Context:
        """As things stood at the end of that block of the batch, which is at `position`."""
        span = slice(block * BLOCK, block * BLOCK + LENGTH)
        loud = self.loud[:, span].copy()
        loud[:, HORIZON:] = False
        return Context(
            position,
            np.ascontiguousarray(self.differences[:, span]),
            np.ascontiguousarray(self.absent[:, span]),
            loud,
            self.quiet[:, block : block + HELD_BLOCKS + 1],
            self._log_activity[:, block + 1 : block + 1 + HISTORY_WINDOWS],
            self._cleaned[:, span],
            self._replaced[:, span],
            self._missing[:, span],
            self._removed[:, span],
        )

    def trim(self) -> tuple[Floats, Bools, Bools, Floats]:
        """End the batch. Gives the arrays of a `Cleaned`, for the samples that are now final."""
        final = slice(BLOCK, BLOCK - HELD)
        differences = self._cleaned[:, final] + self._hum[:, final]
        replaced, missing = self._replaced[:, final], self._missing[:, final]
        removed = self._removed[:, final]
        for name in ("differences", "absent", "loud", *self._OF_THE_SITE[:-1]):
            setattr(self, name, getattr(self, name)[:, -HELD:].copy())
        self.quiet = self.quiet[:, -HELD_BLOCKS:].copy()
        self._log_activity = self._log_activity[:, -HISTORY_WINDOWS:].copy()
        self._blocks[0] += differences.shape[1] // BLOCK
        if not self.room_blocks:
            hum.add_tones(np.where(self.loud | self.absent, 0.0, self.differences), self._tones)
            self._blocks[1] += min(self._blocks[0], SEARCH_BLOCKS)
        return differences, replaced, missing, removed

    def interrupt(self) -> None:
        """What comes next does not join on to what is held."""
        self.absent[:], self.loud[:], self.quiet[:], self._last[:, 1] = True, False, np.nan, 0.0
        self._tones[:], self._blocks[:] = 0.0, (0, HELD_BLOCKS)

    def _arrays(self, site: int) -> State:
        arrays = {name: getattr(self, name)[rows_of(site)] for name in self._OF_EACH_SITE}
        arrays |= {name: getattr(self, name) for name in self._OF_THE_SITE if site == 0}
        return {self._SAVED_AS.get(name, name): array for name, array in arrays.items()}

    def state(self, site: int) -> State:
        return {name: array.copy() for name, array in self._arrays(site).items()}

    def restore(self, site: int, state: State) -> None:
        for name, array in self._arrays(site).items():
            array[:] = state.get(name, 0)


def _longer(array: NDArray[Any], columns: int) -> NDArray[Any]:
    longer = np.zeros((len(array), array.shape[1] + columns), array.dtype)
    longer[:, : array.shape[1]] = array
    return longer
