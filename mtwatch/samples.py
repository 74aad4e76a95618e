"""Raw samples, and the flags raised on them."""

from dataclasses import dataclass
from fractions import Fraction
from typing import Literal

from mtwatch.arrays import Floats

CHANNELS = ("hx", "hy", "hz", "ex", "ey")
HX, HY, HZ, EX, EY = range(5)
# No instrument gives more, and the squares of larger values would overflow single precision.
LARGEST_VALUE = 1e15

FlagKind = Literal["spike", "step", "gap"]


@dataclass(frozen=True)
class Packet:
    """Consecutive raw samples of one site.

    `values` is (5, n) float64 in the order of CHANNELS, NaN where there is no sample. Column 0 is
    sample `first`, taken `first / rate_hz` seconds after the epoch. `lag` is (5, n), the share of
    an interval by which each sample was stamped later than that; None if all lie on the grid.
    """

    site: str
    rate_hz: Fraction
    first: int
    values: Floats
    lag: Floats | None = None

    @property
    def stop(self) -> int:
        return self.first + int(self.values.shape[1])


@dataclass(frozen=True)
class Reading:
    """A housekeeping value, such as a battery's voltage."""

    site: str
    name: str
    time_s: Fraction
    value: float


@dataclass(frozen=True)
class Flag:
    """Samples `first` to `stop` (exclusive) of one channel were disturbed or absent.

    `basis` names the evidence or, for a gap, the treatment. `found_at` is the despiker's position
    when it raised the flag, so that work done again can replace exactly its own flags.
    """

    channel: str
    first: int
    stop: int
    kind: FlagKind
    replaced: bool
    basis: str
    found_at: int
