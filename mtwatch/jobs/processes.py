"""Child processes. They are forked: threads would wait for the interpreter, spawns for imports."""

import logging
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from multiprocessing import resource_tracker
from multiprocessing.connection import Connection
from typing import TypeVar, cast

from mtwatch.model.errors import MtwatchError

MOST_FORKS = 8  # they take turns to write

_Result = TypeVar("_Result")


def end_with_parent() -> None:
    """At once, however the parent ends, since a successor may then own the sites."""

    def wait() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=wait, daemon=True).start()


@contextmanager
def terminal_signals_blocked() -> Iterator[None]:
    """For spawning. A child inherits this, so Ctrl-C cannot end its start with a traceback."""
    signals = {signal.SIGINT, signal.SIGHUP}
    before = signal.pthread_sigmask(signal.SIG_BLOCK, signals)
    try:
        # SIGHUP would end multiprocessing's own helper, whose start unblocks SIGINT again.
        resource_tracker.ensure_running()
        signal.pthread_sigmask(signal.SIG_BLOCK, signals)
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def end_on_interrupt() -> None:
    """For a worker that was spawned with the terminal's signals blocked: it ends without a word."""
    end_with_parent()
    if signal.getsignal(signal.SIGINT) is not signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGINT, signal.SIGHUP})


def outcome(function: Callable[..., object], *arguments: object) -> object:
    """The result, or the error for the parent to raise."""
    try:
        return function(*arguments)
    except Exception as error:
        portable = error if _survives_pickling(error) else _plain(error)
        portable.add_note(traceback.format_exc())  # which a pickle leaves out
        return portable


def _survives_pickling(error: Exception) -> bool:
    try:
        return str(pickle.loads(pickle.dumps(error))) == str(error)
    except Exception:
        return False


def _plain(error: Exception) -> Exception:
    return (
        MtwatchError(str(error)) if isinstance(error, MtwatchError) else RuntimeError(repr(error))
    )


def usable_cores() -> int:
    """Forking is safe only on Linux."""
    return min(len(os.sched_getaffinity(0)), MOST_FORKS) if sys.platform == "linux" else 1


def cores_for_a_library() -> int:
    """Another program's process is forked only if that cannot upset it."""
    is_alone = threading.active_count() == 1 and not multiprocessing.current_process().daemon
    return usable_cores() if is_alone else 1


def run_beside(own: Callable[[], object], others: Sequence[Callable[[], _Result]]) -> list[_Result]:
    """Runs `own` here, and each of the `others` in a copy of this process, whose results it gives.

    Raises what any does. No connection to SQLite may be open.
    """
    if usable_cores() == 1:
        own()
        return [work() for work in others]
    context, children = multiprocessing.get_context("fork"), []
    try:
        for work in others:
            receiver, sender = context.Pipe(duplex=False)
            child = context.Process(target=_report, args=(work, sender))
            child.start()
            sender.close()
            children.append((child, receiver))
        own()
        return [cast(_Result, _result(receiver)) for _, receiver in children]
    except KeyboardInterrupt:
        for child, _ in children:
            child.join(1)  # it has Ctrl-C too, and may have a progress bar to take down
        raise
    finally:
        for child, receiver in children:
            child.kill()
            child.join()
            receiver.close()


def _result(receiver: Connection) -> object:
    try:
        answer = receiver.recv()
    except EOFError:
        raise MtwatchError("a worker process died; nothing stored is lost, so try again") from None
    if isinstance(answer, Exception):
        raise answer
    return answer


def _report(work: Callable[[], object], sender: Connection) -> None:
    end_with_parent()
    logging.getLogger("mtwatch.kernels").setLevel(logging.ERROR)  # the parent says if it compiles
    with suppress(KeyboardInterrupt):  # the parent has it too
        sender.send(outcome(work))
