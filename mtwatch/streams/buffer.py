"""The bounded store of one site's Fourier coefficients at one decimation level."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from mtwatch.arrays import Bools, Complexes, Floats, Ints
from mtwatch.kernels.spectra import BINS
from mtwatch.samples import CHANNELS


@dataclass(frozen=True)
class Windows:
    """Never changed once made, so another thread can estimate from them as they are."""

    index: Ints  # (n,) ascending; window w starts at sample 16 w of its level
    coefficients: Complexes  # (n, 5, 7) in raw units, NaN where a channel is unusable
    replaced: Floats  # (n, 5) share of samples that the despiker made up

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, which: slice | Ints | Bools) -> "Windows":
        return Windows(self.index[which], self.coefficients[which], self.replaced[which])

    def between(self, first: int, stop: int) -> "Windows":
        return self[slice(*np.searchsorted(self.index, (first, stop)))]

    @classmethod
    def allocate(cls, count: int) -> Self:
        return cls(
            np.empty(count, np.int64),
            np.empty((count, len(CHANNELS), len(BINS)), np.complex64),
            np.empty((count, len(CHANNELS)), np.float32),
        )

    @classmethod
    def join(cls, parts: Sequence["Windows"]) -> Self:
        parts = [cls.allocate(0), *parts]
        return cls(
            np.concatenate([part.index for part in parts]),
            np.concatenate([part.coefficients for part in parts]),
            np.concatenate([part.replaced for part in parts]),
        )


class WindowBuffer:
    """The newest `capacity` windows. Gaps take no room, so an outage pushes nothing out."""

    def __init__(self, capacity: int, windows: Windows | None = None) -> None:
        self._capacity = capacity
        self._store = Windows.allocate(0) if windows is None else windows
        self._count = len(self._store)

    @property
    def windows(self) -> Windows:
        return self._store[max(self._count - self._capacity, 0) : self._count]

    @property
    def is_full(self) -> bool:
        return self._count >= self._capacity

    def extend(self, new: Windows) -> None:
        if self._count + len(new) > len(self._store):
            # Moving to a fresh store leaves the views that were handed out as they are.
            kept = self.windows
            spare = Windows.allocate(len(new) + min(len(kept), self._capacity // 8) + 4)
            self._store, self._count = Windows.join([kept, spare]), len(kept)
        room = self._store[self._count : self._count + len(new)]
        room.index[:], room.coefficients[:] = new.index, new.coefficients
        room.replaced[:] = new.replaced
        self._count += len(new)

    def copy(self, stop: int | None = None) -> "WindowBuffer":
        """An independent buffer with the windows before `stop`; it shares memory until extended."""
        kept = self.windows
        return WindowBuffer(self._capacity, kept if stop is None else kept[kept.index < stop])
