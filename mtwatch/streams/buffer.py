"""The bounded store of one site's Fourier coefficients at one decimation level."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from mtwatch.kernels.spectra import BINS
from mtwatch.model.arrays import Bools, Complexes, Floats, Ints
from mtwatch.model.samples import CHANNELS

ALL_WINDOWS = -(2**62)


@dataclass(frozen=True)
class Windows:
    """Never changed once made, so another thread can estimate from them as they are."""

    index: Ints  # (n,) ascending; window w starts at sample 16 w of its level
    coefficients: Complexes  # (n, 5, 7), raw while buffered; NaN where a channel is unusable
    replaced: Floats  # (n, 5) share of samples that the despiker made up

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, which: slice | Ints | Bools) -> "Windows":
        return Windows(self.index[which], self.coefficients[which], self.replaced[which])

    def between(self, first: int, stop: int) -> "Windows":
        return self[slice(*self.index.searchsorted((first, stop)).tolist())]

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

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._store, self._count = Windows.allocate(0), 0
        self.complete_from = ALL_WINDOWS  # windows before this one may have been pushed out

    @property
    def windows(self) -> Windows:
        return self._store[max(self._count - self._capacity, 0) : self._count]

    def extend(self, new: Windows) -> None:
        held = min(self._count, self._capacity)
        if (surplus := held + len(new) - self._capacity) > 0:
            newest_lost = (
                new.index[surplus - held - 1]
                if surplus > held
                else self._store.index[self._count - held + surplus - 1]
            )
            self.complete_from = int(newest_lost) + 1
        start, stop = self._count, self._count + len(new)
        if stop <= len(self._store):
            self._store.index[start:stop] = new.index
            self._store.coefficients[start:stop] = new.coefficients
            self._store.replaced[start:stop] = new.replaced
            self._count = stop
            return
        # Moving to a fresh store leaves the views that were handed out as they are.
        kept, new = self.windows[max(surplus, 0) :], new[-self._capacity :]
        spare = Windows.allocate(min(len(kept), self._capacity // 8) + 4)
        self._store, self._count = Windows.join([kept, new, spare]), len(kept) + len(new)
