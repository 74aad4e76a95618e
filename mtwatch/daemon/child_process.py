"""An object in a process of its own, for work that would otherwise share one interpreter's lock.

Unlike the workers of the standard pools, the process ends when its parent does, however that ends.
"""

import gc
import logging
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from logging.handlers import QueueHandler
from multiprocessing.connection import Connection
from typing import Any, Generic, NamedTuple, TypeVar, cast

from mtwatch.jobs.processes import end_with_parent, outcome, terminal_signals_blocked
from mtwatch.model.errors import MtwatchError

_Held = TypeVar("_Held")
_Result = TypeVar("_Result")

log = logging.getLogger("mtwatch")


class ChildError(MtwatchError):
    """The process has died, or could not be started."""


class InProcess(Generic[_Held]):
    """As a ChildProcess, where a process is not worth its memory."""

    def __init__(self, make: Callable[[], _Held]) -> None:
        self._held = make()

    def call(self, function: Callable[..., _Result], *arguments: Any) -> _Result:
        return function(self._held, *arguments)

    def close(self) -> None:
        del self._held


class _Settings(NamedTuple):
    niceness: int
    log_level: int
    gc_thresholds: tuple[int, int, int]
    switch_interval_s: float


class ChildProcess(Generic[_Held]):
    """For one thread at a time. All that goes either way is pickled."""

    def __init__(self, purpose: str, make: Callable[[], _Held], niceness: int = 0) -> None:
        """`make` is called in the new process, and what it raises is raised here."""
        context, level = multiprocessing.get_context("spawn"), log.getEffectiveLevel()
        settings = _Settings(niceness, level, gc.get_threshold(), sys.getswitchinterval())
        try:
            self._purpose, (self._pipe, theirs) = purpose, context.Pipe()
            self._process = context.Process(target=_serve, args=(theirs, settings))
            with theirs, terminal_signals_blocked():
                self._process.start()
        except OSError as error:
            raise ChildError(f"no process for {purpose} can be started: {error}") from None
        try:
            self._ask(make)
        except BaseException:
            self.close()
            raise

    def call(self, function: Callable[..., _Result], *arguments: Any) -> _Result:
        """Gives or raises what `function(held, *arguments)` does."""
        return cast(_Result, self._ask((function, arguments)))

    def close(self) -> None:
        self._process.kill()
        self._process.join()
        self._pipe.close()

    def _ask(self, question: object) -> object:
        try:
            self._pipe.send(question)
            while isinstance(answer := self._pipe.recv(), logging.LogRecord):
                logging.getLogger(answer.name).handle(answer)
        except (EOFError, OSError):
            raise ChildError(
                f"the process for {self._purpose} has died, perhaps for want of memory"
            ) from None
        if isinstance(answer, Exception):
            raise answer
        return answer


class _Outbox(QueueHandler):
    """For answers and for the log, to which any thread may write while an answer is on its way."""

    def __init__(self, pipe: Connection) -> None:
        logging.Handler.__init__(self)
        self._pipe, self._lock = pipe, threading.Lock()

    def enqueue(self, item: object) -> None:
        with self._lock:
            self._pipe.send(item)


def _serve(pipe: Connection, settings: _Settings) -> None:
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):  # they are for the parent
        signal.signal(number, signal.SIG_IGN)
    end_with_parent()
    with suppress(PermissionError):
        os.nice(settings.niceness)
    gc.set_threshold(*settings.gc_thresholds)
    sys.setswitchinterval(settings.switch_interval_s)
    outbox = _Outbox(pipe)
    log.handlers, log.propagate = [outbox], False
    log.setLevel(settings.log_level)
    with suppress(EOFError, OSError):
        held = outcome(pipe.recv())
        outbox.enqueue(held if isinstance(held, Exception) else None)
        while True:
            function, arguments = pipe.recv()
            outbox.enqueue(outcome(function, held, *arguments))
