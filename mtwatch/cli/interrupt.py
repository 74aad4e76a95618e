"""Ctrl-C ends a command without a word, whatever it is doing, and lets it clean up first."""

import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import FrameType

EXIT_CODE = 128 + signal.SIGINT
_RETRY_S = 0.001  # too short for a command to do what the user meant to stop
_CLEAR_LINE_AND_SHOW_CURSOR = b"\r\x1b[2K\x1b[?25h"


@contextmanager
def quiet_interrupt() -> Iterator[None]:
    """The handler stays to the end of the process. `run` and `serve` set their own, to exit 0."""
    presses = 0

    def handle(number: int, frame: FrameType | None) -> None:
        nonlocal presses
        presses += 1
        if presses > 1:
            _interrupt()
        _silence_standard_error()
        sys.unraisablehook = _repeat_if_swallowed
        signal.signal(signal.SIGALRM, _interrupt_safely)
        _interrupt_safely(number, frame)

    # A shell starts its background jobs with the signal ignored, and so it must stay.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, handle)
    try:
        yield
    except SystemExit as end:
        raise SystemExit(EXIT_CODE if presses and end.code else end.code) from None
    except BaseException as error:
        if presses or isinstance(error, KeyboardInterrupt):
            raise SystemExit(EXIT_CODE) from None
        raise
    finally:
        if presses:
            signal.signal(signal.SIGALRM, signal.SIG_IGN)


def _interrupt() -> None:
    raise KeyboardInterrupt


def _interrupt_safely(_: int, frame: FrameType | None) -> None:
    """A compiled module that is cut short in its import may crash, or drop the interrupt."""
    while frame and not _is_unsafe(frame):
        frame = frame.f_back
    if frame:
        signal.setitimer(signal.ITIMER_REAL, _RETRY_S)
    elif not _interrupt_event_loop():
        _interrupt()


def _is_unsafe(frame: FrameType) -> bool:
    code = frame.f_code
    is_import = code.co_filename == "<frozen importlib._bootstrap>"
    return is_import or code is _repeat_if_swallowed.__code__  # which would drop it for good


def _silence_standard_error() -> None:
    """Libraries that are cut short print the interrupt, or turn it into errors of their own."""
    with suppress(OSError):
        if os.isatty(2):  # a progress bar can no longer take itself down
            os.write(2, _CLEAR_LINE_AND_SHOW_CURSOR)
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)


def _interrupt_event_loop() -> bool:
    """Between two steps of its tasks, which are then cancelled in good order."""
    try:
        sys.modules["asyncio"].get_running_loop().call_soon_threadsafe(_interrupt)
    except (KeyError, AttributeError, RuntimeError):  # not imported, or not running
        return False
    return True


def _repeat_if_swallowed(unraisable: "sys.UnraisableHookArgs") -> None:
    """Python drops what is raised in a finaliser, or in a callback from numba's compiler."""
    if isinstance(unraisable.exc_value, KeyboardInterrupt):
        signal.setitimer(signal.ITIMER_REAL, _RETRY_S)
