"""Samples that follow each other at a steady rate from a stated start."""

from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction

from mtwatch.formats.leap_seconds import between_leaps
from mtwatch.formats.series import LONGEST_SERIES, Column, Position, Series
from mtwatch.formats.time_grid import Grid, steady_lag
from mtwatch.model.arrays import Floats


@dataclass(frozen=True)
class EvenRun:
    """A logger samples on through a leap second, so its start is given in GPS time. A file that
    software laid on the grid of UTC has no such second, and gives it in UTC.
    """

    columns: tuple[Column, ...]
    rate_hz: Fraction
    start_s: Fraction
    station: str | None = None
    position: Position | None = None
    is_gps_time: bool = True

    def series(self, values: Floats, skipped: int = 0) -> Iterator[Series]:
        """Of `values` (columns, n), which begin `skipped` samples after the start."""
        parts = [(skipped, skipped + values.shape[1], self.start_s)]
        if self.is_gps_time:
            parts = list(between_leaps(self.start_s, self.rate_hz, *parts[0][:2]))
        for first, stop, start_s in parts:
            zero, lag = Grid(self.rate_hz).place_start(start_s)
            for start in range(first, stop, LONGEST_SERIES):
                part = values[:, start - skipped : min(stop, start + LONGEST_SERIES) - skipped]
                lags = steady_lag(lag, part.shape[1])
                yield Series(
                    self.columns,
                    self.rate_hz,
                    zero + start,
                    part,
                    lags,
                    self.station,
                    self.position,
                )
