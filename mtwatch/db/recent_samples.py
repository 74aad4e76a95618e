"""A stream's newest samples in memory, so that live work reads each chunk from disk only once."""

import math

import numpy as np

from mtwatch.model.arrays import Floats
from mtwatch.model.samples import CHANNELS, Packet, Stream

HELD_S = 6
LEAST_SAMPLES, MOST_SAMPLES = 512, 65_536


class RecentSamples:
    """It must be given every sample from `first` on. Older ones leave as newer ones come."""

    def __init__(self, stream: Stream, first: int) -> None:
        self._stream, self._first = stream, first
        self._least = min(max(math.ceil(HELD_S * stream.rate_hz), LEAST_SAMPLES), MOST_SAMPLES)
        self._values: Floats = np.full((len(CHANNELS), 2 * self._least), np.nan)
        self._lag: Floats | None = None

    def add(self, packet: Packet) -> None:
        if packet.stop - self._first > 2 * self._least:
            self._move_to(packet.stop - self._least)
        if packet.first < self._first:
            packet = packet.between(self._first, packet.stop)
        span = slice(packet.first - self._first, packet.stop - self._first)
        # No two chunks hold the same sample, so one of each pair is NaN.
        np.fmax(self._values[:, span], packet.values, out=self._values[:, span])
        if packet.lag is not None:
            self._lag = np.zeros(self._values.shape) if self._lag is None else self._lag
            np.copyto(self._lag[:, span], packet.lag, where=~np.isnan(packet.values))

    def read(self, first: int, stop: int) -> Packet | None:
        """None if it does not hold the whole span."""
        if first < self._first or stop - self._first > 2 * self._least:
            return None
        span = slice(first - self._first, stop - self._first)
        lag = None if self._lag is None else self._lag[:, span].copy()
        return Packet(*self._stream, first, self._values[:, span].copy(), lag)

    def _move_to(self, first: int) -> None:
        shift, self._first = min(first - self._first, 2 * self._least), first
        for array, blank in ((self._values, np.nan), (self._lag, 0.0)):
            if array is not None:
                array[:, :-shift] = array[:, shift:]
                array[:, -shift:] = blank
