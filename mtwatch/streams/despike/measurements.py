"""The measurements that need no decision, made many hops at a time."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mtwatch.kernels import activity, hum
from mtwatch.model.arrays import Bools, Floats
from mtwatch.streams.despike.context import HOP, HORIZON, LENGTH, ROWS, Context, rows_of
from mtwatch.streams.state import State

HELD = LENGTH - HOP  # columns that are kept from one block to the next
HELD_HOPS = HELD // HOP
HISTORY_WINDOWS = 192
SEARCH_HOPS = 64  # between searches for hum, once the first few have been made


class Record:
    """The held columns of a site and its partners and, until `trim`, a block of new hops."""

    _OF_EACH_SITE = ("_differences", "absent", "loud", "_quiet", "_log_activity", "_last", "_tones")
    _OF_THE_SITE = ("_cleaned", "_hum", "_replaced", "_missing", "_hops")

    def __init__(self, partners: int) -> None:
        rows = ROWS * (1 + partners)
        self._differences: Floats = np.zeros((rows, HELD))
        self.absent: Bools = np.ones((rows, HELD), bool)
        self.loud: Bools = np.zeros((rows, HELD), bool)
        self._quiet: Floats = np.full((rows, HELD_HOPS), np.nan)
        self._log_activity: Floats = np.full((rows, HISTORY_WINDOWS), np.nan)
        self._last: Floats = np.tile([np.nan, 0.0], (rows, 1))
        self._tones = hum.no_tones(rows)
        self._cleaned: Floats = np.zeros((ROWS, HELD))
        self._hum: Floats = np.zeros((ROWS, HELD))
        self._replaced: Bools = np.zeros((ROWS, HELD), bool)
        self._missing: Bools = np.ones((ROWS, HELD), bool)
        self._hops = np.array([0, HELD_HOPS])  # taken without a break, and at the next search

    @property
    def room_hops(self) -> int:
        """The longest block that `extend` can take now."""
        return int(self._hops[1] - self._hops[0])

    def extend(self, levels: Floats, first: int, hops: int) -> None:
        """Take in `hops` hops of `levels` (rows, n) from column `first` on."""
        count = hops * HOP
        differences = self._differences = _longer(self._differences, count)
        absent = self.absent = _longer(self.absent, count)
        activity.difference(levels, first, self._last, differences, absent, HELD)
        self._hum = _longer(self._hum, count)
        if self._tones[:, :, hum.FREQUENCY].any():
            self._hum[:, HELD:] = differences[:ROWS, HELD:]
            hum.cancel(differences, absent, HELD, self._tones)
            self._hum[:, HELD:] -= differences[:ROWS, HELD:]
        self.loud = _longer(self.loud, count)
        self._quiet = _longer(self._quiet, hops)
        self._log_activity = _longer(self._log_activity, hops)
        activity.measure(differences, absent, hops, self._quiet, self._log_activity, self.loud)
        self._cleaned = np.concatenate([self._cleaned, differences[:ROWS, HELD:]], axis=1)
        self._missing = np.concatenate([self._missing, absent[:ROWS, HELD:]], axis=1)
        self._replaced = _longer(self._replaced, count)

    def context(self, hop: int, position: int) -> Context:
        """As things stood at the end of that hop of the block, which is at `position`."""
        span = slice(hop * HOP, hop * HOP + LENGTH)
        loud = self.loud[:, span].copy()
        loud[:, HORIZON:] = False
        return Context(
            position,
            np.ascontiguousarray(self._differences[:, span]),
            np.ascontiguousarray(self.absent[:, span]),
            loud,
            self._quiet[:, hop : hop + HELD_HOPS + 1],
            self._log_activity[:, hop + 1 : hop + 1 + HISTORY_WINDOWS],
            self._cleaned[:, span],
            self._replaced[:, span],
            self._missing[:, span],
        )

    def trim(self) -> tuple[Floats, Bools, Bools]:
        """End the block. Gives the differences, `replaced` and `missing` that are now final."""
        final = slice(HOP, HOP - HELD)
        differences = self._cleaned[:, final] + self._hum[:, final]
        replaced, missing = self._replaced[:, final], self._missing[:, final]
        for name in ("_differences", "absent", "loud", "_cleaned", "_hum", "_replaced", "_missing"):
            setattr(self, name, getattr(self, name)[:, -HELD:].copy())
        self._quiet = self._quiet[:, -HELD_HOPS:].copy()
        self._log_activity = self._log_activity[:, -HISTORY_WINDOWS:].copy()
        self._hops[0] += differences.shape[1] // HOP
        if not self.room_hops:
            hum.add_tones(np.where(self.loud | self.absent, 0.0, self._differences), self._tones)
            self._hops[1] += min(self._hops[0], SEARCH_HOPS)
        return differences, replaced, missing

    def interrupt(self) -> None:
        """What comes next does not join on to what is held."""
        self.absent[:], self.loud[:], self._quiet[:], self._last[:, 1] = True, False, np.nan, 0.0
        self._tones[:], self._hops[:] = 0.0, (0, HELD_HOPS)

    def state(self, site: int) -> State:
        state = {name: getattr(self, name)[rows_of(site)].copy() for name in self._OF_EACH_SITE}
        if site == 0:
            state |= {name: getattr(self, name).copy() for name in self._OF_THE_SITE}
        return state

    def restore(self, site: int, state: State) -> None:
        for name in self._OF_EACH_SITE:
            getattr(self, name)[rows_of(site)] = state[name]
        for name in self._OF_THE_SITE if site == 0 else ():
            getattr(self, name)[:] = state[name]


def _longer(array: NDArray[Any], columns: int) -> NDArray[Any]:
    longer = np.zeros((len(array), array.shape[1] + columns), array.dtype)
    longer[:, : array.shape[1]] = array
    return longer
