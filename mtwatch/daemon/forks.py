"""Work on several cores. Threads would wait for the interpreter; new processes, for imports."""

import logging
import multiprocessing
import os
import sys
from collections.abc import Callable, Sequence
from multiprocessing.connection import Connection

from mtwatch.errors import MtwatchError

MOST_FORKS = 8  # they take turns to write


def usable_cores() -> int:
    """Forking is safe only on Linux."""
    return min(len(os.sched_getaffinity(0)), MOST_FORKS) if sys.platform == "linux" else 1


def run_beside(own: Callable[[], None], others: Sequence[Callable[[], None]]) -> None:
    """Runs `own` here, and each of the `others` in a copy of this process. Raises what any does.

    No connection to SQLite may be open.
    """
    context, children = multiprocessing.get_context("fork"), []
    try:
        for work in others:
            receiver, sender = context.Pipe(duplex=False)
            child = context.Process(target=_report, args=(work, sender))
            child.start()
            sender.close()
            children.append((child, receiver))
        own()
        for _, receiver in children:
            try:
                error = receiver.recv()
            except EOFError:
                error = MtwatchError("a worker process died; the samples are safe, so try again")
            if error is not None:
                raise error
    finally:
        for child, receiver in children:
            child.kill()
            child.join()
            receiver.close()


def _report(work: Callable[[], None], sender: Connection) -> None:
    logging.getLogger("mtwatch.kernels").setLevel(logging.ERROR)  # the parent says if it compiles
    try:
        work()
    except (MtwatchError, KeyboardInterrupt) as error:
        sender.send(error)
    else:
        sender.send(None)
