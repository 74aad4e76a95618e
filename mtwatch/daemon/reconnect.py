"""The reconnect loop: waiting out a broker or a database that is down."""

import asyncio
import logging
import random
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import TypeVar

from mtwatch.model.timebase import describe_duration

FIRST_DELAY_S, LONGEST_DELAY_S = 0.2, 10.0
REMINDER_S = 600.0

log = logging.getLogger(__name__)

_Result = TypeVar("_Result")


class StoppedError(Exception):
    """Told to stop during an outage. The senders keep what was not acknowledged."""


async def keep_trying(
    attempt: Callable[[], Awaitable[_Result]],
    failure: type[Exception],
    outage: "Outage",
    stopping: asyncio.Event,
) -> _Result:
    """With growing, jittered pauses. It is for the caller to say when the outage has ended."""
    while True:
        try:
            return await attempt()
        except failure as error:
            if stopping.is_set():
                raise StoppedError from error
            delay_s = outage.failed(str(error))
        with suppress(TimeoutError):
            await asyncio.wait_for(stopping.wait(), delay_s)


async def wait_for_any(*events: asyncio.Event) -> None:
    if not any(event.is_set() for event in events):
        waits = [asyncio.create_task(event.wait()) for event in events]
        try:
            await asyncio.wait(waits, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for wait in waits:
                wait.cancel()


class Outage:
    """Says why when it begins or its cause changes, and does not fill the log meanwhile."""

    def __init__(self, consequence: str) -> None:
        self._consequence = consequence
        self._began_s = self._said_s = 0.0
        self._delay_s = FIRST_DELAY_S
        self.cause: str | None = None

    def failed(self, cause: str) -> float:
        """Gives the seconds to wait before the next try."""
        now_s = time.monotonic()
        if self.cause is None:
            self._began_s, self._delay_s = now_s, FIRST_DELAY_S
        if cause != self.cause or now_s - self._said_s > REMINDER_S:
            log.warning("%s; %s", cause, self._consequence)
            self.cause, self._said_s = cause, now_s
        self._delay_s = min(1.5 * self._delay_s, LONGEST_DELAY_S)
        return self._delay_s * random.uniform(0.5, 1.0)

    def ended(self) -> str | None:
        """An account of the outage, if there was one."""
        if self.cause is None:
            return None
        cause, self.cause = self.cause, None
        account = f"back after {describe_duration(time.monotonic() - self._began_s)}: {cause}"
        log.info("%s", account)
        return account
