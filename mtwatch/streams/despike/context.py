"""All that a decision may look at: the last four blocks of a site and its remotes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mtwatch.kernels import activity
from mtwatch.model.arrays import Bools, Floats
from mtwatch.model.samples import CHANNELS, EX, EY, HX, HY

BLOCK = activity.BLOCK
ROWS = len(CHANNELS)
HORIZONTAL = np.array([HX, HY, EX, EY])

# Columns of a context. Its first block has been handed on, and its second is about to be.
LENGTH = 4 * BLOCK
LONGEST_SPIKE = 256  # anything longer is lasting noise, which is left to selection
LONGEST_MARGIN = 16  # of a splice
LEAD_IN = 160  # before a disturbance, on which a filter is tried
EARLIEST = BLOCK + LONGEST_MARGIN  # a repair starts no sooner
CLOSED = EARLIEST + LONGEST_SPIKE + BLOCK  # what has ended by here is dealt with now
HORIZON = LENGTH - activity.GROUP  # the next block may yet mark later samples as loud
LATEST = HORIZON - LONGEST_MARGIN  # a repair ends no later


@dataclass(frozen=True)
class Context:
    """Arrays have five rows a site, the site's own first, and the newest column last."""

    position: int  # the sample after the last column
    differences: Floats  # less their hum
    absent: Bools
    loud: Bools
    quiet: Floats  # the deviation in each block
    log_activity: Floats  # of a long history of windows
    # What will be handed on, of the site's own rows. Repairs write to these.
    cleaned: Floats
    replaced: Bools
    missing: Bools
    removed: Floats

    @property
    def origin(self) -> int:
        """The sample in the first column."""
        return self.position - LENGTH

    @cached_property
    def background(self) -> Floats:
        """(rows,) the deviation in the quietest block; NaN if flat or absent throughout."""
        return np.asarray(np.fmin.reduce(self.quiet, axis=1))

    @cached_property
    def spoilt(self) -> Bools:
        return self.loud | self.absent

    def excess(self, channel: int, span: slice) -> Floats:
        """(rows,) mean power in units of the background; NaN for a row that is no reference."""
        power = activity.mean_power(self.differences, self.absent, channel, span.start, span.stop)
        excess = power / self._usual_power
        excess[channel] = power[channel] / self.background[channel] ** 2
        return excess

    @cached_property
    def _usual_power(self) -> Floats:
        """The background is that of samples that move, and a coarse digitiser's seldom do."""
        moving = np.count_nonzero(self.differences, axis=1)
        present = LENGTH - np.count_nonzero(self.absent, axis=1)
        return np.asarray(self.background**2 * np.minimum((moving + 1) / (present + 1), 1.0))

    def deviation(self, channel: int, span: slice) -> float:
        return activity.quiet_deviation(self.differences[channel, span], self.absent[channel, span])


def rows_of(site: int) -> slice:
    return slice(ROWS * site, ROWS * (site + 1))


def any_in_rows(mask: Bools) -> list[bool]:
    return list(np.asarray(mask.any(axis=1)).tolist())


def any_in_columns(mask: Bools) -> Bools:
    return np.asarray(mask.any(axis=0))


def near(mask: Bools, reach: int) -> Bools:
    """Where (n,) has a True within `reach`."""
    return np.correlate(mask, np.ones(2 * reach + 1), "same") > 0 if mask.any() else mask
