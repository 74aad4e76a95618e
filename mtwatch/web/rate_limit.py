"""Rationing, so that no number of open pages can starve the daemon."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Hashable
from contextlib import asynccontextmanager
from typing import TypeVar

from mtwatch.model.errors import MtwatchError

MOST_WAITING = 32
MOST_KEPT = 32
BURST_CPU_S = 10.0
# An answer is given again for this many times as long as it took, but never longer than the last.
KEEP_FACTOR, LONGEST_KEEP_S = 10, 30.0

T = TypeVar("T")


class BusyError(MtwatchError):
    """Too many questions are waiting already."""


class RateLimiter:
    """Makes one answer at a time, off the event loop, with `share` of a core in the long run."""

    def __init__(self, share: float) -> None:
        self._share = share
        self._lock, self._waiting = asyncio.Lock(), 0
        self._repaid_at_s = 0.0  # when all the time used so far will have been earned
        self._kept: dict[Hashable, tuple[float, bytes]] = {}

    async def answer(self, key: Hashable, make: Callable[[], bytes]) -> bytes:
        if (kept := self._recall(key)) is not None:
            return kept
        async with self._turn():
            return self._recall(key) or await self._keep(key, make)

    async def run(self, make: Callable[[], T]) -> T:
        """For an answer that is too large to keep, or is never asked for twice."""
        async with self._turn():
            return await asyncio.to_thread(self._charged, make)

    def forget(self) -> None:
        """No answer that was begun before now is given again."""
        self._kept = {}

    @asynccontextmanager
    async def _turn(self) -> AsyncIterator[None]:
        if self._waiting >= MOST_WAITING:
            raise BusyError("too many requests are waiting; try again in a few seconds")
        self._waiting += 1
        try:
            async with self._lock:
                await asyncio.sleep(
                    self._repaid_at_s - BURST_CPU_S / self._share - time.monotonic()
                )
                yield
        finally:
            self._waiting -= 1

    def _recall(self, key: Hashable) -> bytes | None:
        until_s, kept = self._kept.get(key, (0.0, None))
        return kept if time.monotonic() < until_s else None

    async def _keep(self, key: Hashable, make: Callable[[], bytes]) -> bytes:
        kept, began_s = self._kept, time.monotonic()
        made = await asyncio.to_thread(self._charged, make)
        now_s = time.monotonic()
        kept.pop(key, None)
        kept[key] = now_s + min(KEEP_FACTOR * (now_s - began_s), LONGEST_KEEP_S), made
        if len(kept) > MOST_KEPT:
            del kept[next(iter(kept))]
        return made

    def _charged(self, make: Callable[[], T]) -> T:
        from_s, cpu_s = max(self._repaid_at_s, time.monotonic()), time.thread_time()
        try:
            return make()
        finally:
            self._repaid_at_s = from_s + (time.thread_time() - cpu_s) / self._share
