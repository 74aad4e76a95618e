"""The recent samples of a site and its partners, and what is known of their activity."""

import numpy as np

from mtwatch.arrays import Bools, Floats
from mtwatch.kernels import activity
from mtwatch.samples import CHANNELS
from mtwatch.streams.state import State

ACTIVITY_WINDOW = 256  # the paper's L
HOP = 192  # L less its overlap V
LENGTH = 4 * HOP
HISTORY_WINDOWS = 192
ROWS = len(CHANNELS)


class Context:
    """Arrays with five rows a site, the site's own first; the last column is the newest."""

    _SAVED = ("differences", "absent", "loud", "last", "quiet", "log_activity")

    def __init__(self, partners: int) -> None:
        rows = ROWS * (1 + partners)
        self.differences: Floats = np.zeros((rows, LENGTH))
        self.absent: Bools = np.ones((rows, LENGTH), bool)
        self.loud: Bools = np.zeros((rows, LENGTH), bool)
        self.last: Floats = np.tile([np.nan, 0.0], (rows, 1))
        self.quiet: Floats = np.full((rows, LENGTH // HOP), np.nan)  # the deviation in each hop
        self.log_activity: Floats = np.full((rows, HISTORY_WINDOWS), np.nan)
        self.background: Floats = np.full(rows, np.nan)

    def push(self, levels: Floats) -> None:
        """Take in one hop, (rows, HOP) with NaN where there is no sample."""
        differences, absent = np.empty(levels.shape), np.empty(levels.shape, bool)
        activity.difference(levels, self.last, differences, absent)
        shift_in(self.differences, differences)
        shift_in(self.absent, absent)
        shift_in(self.loud, absent)
        first = LENGTH - HOP
        shift_in(
            self.quiet, activity.quiet_deviation(self.differences, self.absent, first)[:, None]
        )
        # The quietest recent hop, so that a spike as long as a window cannot hide itself.
        self.background = np.fmin.reduce(self.quiet, axis=1)
        activity.mark_loud(self.differences, self.absent, self.background, first, self.loud)
        window = activity.activity(self.differences, self.absent, LENGTH - ACTIVITY_WINDOW, LENGTH)
        shift_in(self.log_activity, np.log10(window)[:, None])

    def interrupt(self) -> None:
        """What comes next does not join on to what is held."""
        self.absent[:], self.loud[:], self.quiet[:], self.last[:, 1] = True, False, np.nan, 0.0

    def excess(self, first: int, stop: int) -> Floats:
        """(rows,) mean power over first:stop in units of the background; NaN if all absent."""
        span = np.where(self.absent[:, first:stop], 0.0, self.differences[:, first:stop])
        count = (~self.absent[:, first:stop]).sum(axis=1)
        return np.asarray(
            (span**2).sum(axis=1) / np.where(count, count, np.nan) / self.background**2
        )

    def state(self, site: int) -> State:
        return {name: getattr(self, name)[rows_of(site)].copy() for name in self._SAVED}

    def restore(self, site: int, state: State) -> None:
        for name in self._SAVED:
            getattr(self, name)[rows_of(site)] = state[name]


def rows_of(site: int) -> slice:
    return slice(ROWS * site, ROWS * (site + 1))


def shift_in(array: Floats | Bools, newest: Floats | Bools) -> None:
    count = newest.shape[1]
    array[:, :-count] = array[:, count:]
    array[:, -count:] = newest


def runs(mask: Bools, bridge: int = 0) -> list[tuple[int, int]]:
    """(first, stop) of each run of True, joining runs that are at most `bridge` apart."""
    where = np.flatnonzero(mask)
    if not len(where):
        return []
    breaks = np.flatnonzero(where[1:] - where[:-1] > bridge + 1)
    firsts, lasts = [where[0], *where[breaks + 1]], [*where[breaks], where[-1]]
    return [(int(first), int(last) + 1) for first, last in zip(firsts, lasts, strict=True)]
