"""Raw samples, and the flags raised on them."""

from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from typing import Literal, NamedTuple

import numpy as np

from mtwatch.model.arrays import Floats

CHANNELS = ("hx", "hy", "hz", "ex", "ey")
HX, HY, HZ, EX, EY = range(5)
# No instrument gives more, and the squares of larger values would overflow single precision.
LARGEST_VALUE = 1e15

FlagKind = Literal["spike", "step", "gap", "train"]


class Stream(NamedTuple):
    """All that a site records at one rate."""

    site: str
    rate_hz: Fraction

    def __hash__(self) -> int:
        return hash(self.site)  # a Fraction is slow to hash, and a site has few rates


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

    @property
    def stream(self) -> Stream:
        return Stream(self.site, self.rate_hz)

    def between(self, first: int, stop: int) -> "Packet":
        """The part that lies within first:stop, which shares memory with the whole."""
        first = max(first, self.first)
        span = slice(first - self.first, max(stop, first) - self.first)
        lag = None if self.lag is None else self.lag[:, span]
        return Packet(self.site, self.rate_hz, first, self.values[:, span], lag)


def assemble(stream: Stream, first: int, stop: int, packets: Iterable[Packet]) -> Packet:
    """Samples first:stop from packets in any order. Of two values for a sample, the last holds."""
    values = np.full((len(CHANNELS), stop - first), np.nan)
    lag, reached = None, first
    for packet in packets:
        inside = packet.between(first, stop)
        span = slice(inside.first - first, inside.stop - first)
        is_untouched, reached = reached <= inside.first, max(reached, inside.stop)
        if is_untouched and inside.lag is None:
            values[:, span] = inside.values
            continue
        present = ~np.isnan(inside.values)
        np.copyto(values[:, span], inside.values, where=present)
        if inside.lag is not None:
            lag = np.zeros(values.shape) if lag is None else lag
            np.copyto(lag[:, span], inside.lag, where=present)
    return Packet(*stream, first, values, lag)


@dataclass(frozen=True)
class Extent:
    """Where a stream has samples, of the channels whose bits are set in `channels`."""

    stream: Stream
    first: int
    stop: int
    channels: int
    serial: int = 0  # rises in the order of arrival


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
    A train of pulses is flagged again as it grows, and each such flag supersedes the last.
    """

    channel: str
    first: int
    stop: int
    kind: FlagKind
    replaced: bool
    basis: str
    found_at: int
