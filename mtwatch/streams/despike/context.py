"""All that a decision may look at: the last four blocks of a site and its remotes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mtwatch.kernels import activity, stretches
from mtwatch.model.arrays import Bools, Floats
from mtwatch.model.samples import CHANNELS, EX, EY, HX, HY

BLOCK = activity.BLOCK
ROWS = len(CHANNELS)
HORIZONTAL = np.array([HX, HY, EX, EY])

# Columns of a context. Its first block has been handed on, and its second is about to be.
LENGTH = stretches.CONTEXT_BLOCKS * BLOCK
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

    @cached_property
    def has_gaps(self) -> bool:
        return bool(self.absent.any())

    def excess(self, channel: int, deviation: float, span: slice) -> Floats:
        """(rows,) mean power in units of the background, or of the channel's own `deviation`."""
        basis = self.differences, self.absent, self._usual_power
        return stretches.relative_power(*basis, channel, deviation**2, span.start, span.stop)

    @cached_property
    def _usual_power(self) -> Floats:
        return stretches.usual_power(self.differences, self.absent, self.background)


def rows_of(site: int) -> slice:
    return slice(ROWS * site, ROWS * (site + 1))


def any_in_rows(mask: Bools) -> list[bool]:
    return list(np.asarray(mask.any(axis=1)).tolist())


def any_in_columns(mask: Bools) -> Bools:
    return np.asarray(mask.any(axis=0))


def near(mask: Bools, reach: int) -> Bools:
    """Where (n,) has a True within `reach`."""
    return np.correlate(mask, np.ones(2 * reach + 1), "same") > 0 if mask.any() else mask
