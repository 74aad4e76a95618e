"""The optional mt-io, for what it knows of loggers' headers, gains and filters.

Its readers of whole channels are not used. In mt-io 0.0.5 they hold a recording in memory, close
the gaps in it, drop a Z3D's zeros, and of Phoenix's bursts time only the first.
"""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mtwatch.formats.recordings.recording import needs_extra
from mtwatch.model.errors import InputError, quoted


@contextmanager
def mt_io(module: str, kind: str) -> Iterator[Any]:
    try:
        logger = importlib.import_module("loguru").logger
        imported = importlib.import_module(f"mt_io.{module}")
    except ImportError:
        raise needs_extra(kind) from None
    logger.disable("")  # it would log to standard output
    try:
        yield imported
    except (InputError, OSError):
        raise
    except Exception as error:  # mt-io raises whatever its parsing runs into
        cause = quoted(f"{type(error).__name__}: {error}", 160)
        raise InputError(f"mt-io cannot read its header ({cause}); is it damaged?") from None
