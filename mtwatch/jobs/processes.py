"""What every child process of ours does."""

import multiprocessing
import os
import pickle
import threading
import traceback
from collections.abc import Callable

from mtwatch.model.errors import MtwatchError


def end_with_parent() -> None:
    """At once, however the parent ends, since a successor may then own the sites."""

    def wait() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=wait, daemon=True).start()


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
