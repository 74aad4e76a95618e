"""Why a first run is slow, and how far its compiling has come."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from numba.core import event

log = logging.getLogger(__name__)


class _AfterEach(event.Listener):  # type: ignore[misc]
    def __init__(self, action: Callable[[], object]) -> None:
        self._action = action

    def on_start(self, _: object) -> None:
        pass

    def on_end(self, _: object) -> None:
        self._action()


@cache
def say_once() -> None:
    log.warning("compiling the numerical kernels; this takes about half a minute, once")


def announce_compiling() -> None:
    event.register("numba:compile", _AfterEach(say_once))


@contextmanager
def after_each_kernel(action: Callable[[], object]) -> Iterator[None]:
    with event.install_listener("numba:compile", _AfterEach(action)):
        yield


def is_compiled(kernel: Any) -> bool:
    """Whether numba's cache has an entry for it that is newer than its source."""
    function = kernel.py_func
    source = Path(function.__code__.co_filename)
    python = f"py{sys.version_info.major}{sys.version_info.minor}"
    pattern = f"{source.stem}.{function.__name__}-{function.__code__.co_firstlineno}.{python}*.nbi"
    entries = Path(kernel.stats.cache_path).glob(pattern)
    return any(entry.stat().st_mtime >= source.stat().st_mtime for entry in entries)
