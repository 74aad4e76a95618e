"""Messages that have come, and wait to be committed and only then acknowledged."""

import asyncio
import math
import time
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

# Room for a batch to gather while the one before is committed. Beyond it no socket is read.
FULL_BYTES = 32_000_000
BATCH_MESSAGES, BATCH_BYTES = 2000, 16_000_000
OVERHEAD_BYTES = 4000  # charged for each message, so that small ones are a few batches at most
LINGER_S, MOST_LINGERS = 0.001, 25
CROWD_MESSAGES = 300  # in one batch; a small array's live messages never come near it


class Received(NamedTuple):
    topic: str
    payload: bytes
    acknowledge: Callable[[], None]  # it reaches only the connection that brought the message


class Inbox:
    """It refuses nothing: whoever fills it stops reading while it has no room."""

    def __init__(self) -> None:
        self._messages: deque[Received] = deque()
        self._bytes, self._crowded_at_s = 0, -math.inf
        self.has_room, self.has_messages = asyncio.Event(), asyncio.Event()
        self.has_room.set()

    def __len__(self) -> int:
        return len(self._messages)

    def is_crowded(self) -> bool:
        """Whether messages came as fast as they could be committed, in the last second."""
        return time.monotonic() - self._crowded_at_s < 1

    def put(self, message: Received) -> None:
        self._messages.append(message)
        self._bytes += len(message.payload) + OVERHEAD_BYTES
        self.has_messages.set()
        if self._bytes > FULL_BYTES:
            self.has_room.clear()

    def put_back(self, messages: list[Received]) -> None:
        """What was taken and could not be committed."""
        later = list(self._messages)
        self._messages, self._bytes = deque(), 0
        for message in (*messages, *later):
            self.put(message)

    async def take(self) -> list[Received]:
        """The oldest, up to a batch.

        It waits a moment while more keep coming, since a commit costs as much as twenty messages.
        """
        for _ in range(MOST_LINGERS):
            held = len(self)
            await asyncio.sleep(LINGER_S)
            if not held < len(self) < BATCH_MESSAGES:
                break
        taken: list[Received] = []
        least_left = self._bytes - BATCH_BYTES
        while self._messages and len(taken) < BATCH_MESSAGES and self._bytes > least_left:
            taken.append(self._messages.popleft())
            self._bytes -= len(taken[-1].payload) + OVERHEAD_BYTES
        if not self._messages:
            self.has_messages.clear()
        if self._bytes <= FULL_BYTES:
            self.has_room.set()
        if len(taken) >= CROWD_MESSAGES:
            self._crowded_at_s = time.monotonic()
        return taken
