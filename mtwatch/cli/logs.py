"""What the commands that do long work say meanwhile."""

import logging
import os
import time

from numba.core import event

log = logging.getLogger("mtwatch")


class _CompileNotice(event.Listener):  # type: ignore[misc]
    said = False

    def on_start(self, _: object) -> None:
        if not self.said:
            self.said = True
            log.warning("compiling the numerical kernels; this takes under a minute, once")

    def on_end(self, _: object) -> None:
        pass


def start_logging(level: int = logging.WARNING, timed: bool = False) -> None:
    """To standard error. The journal has its own times."""
    stamp = "%(asctime)s " if timed and "JOURNAL_STREAM" not in os.environ else ""
    formatter = logging.Formatter(f"{stamp}mtwatch: %(message)s", "%Y-%m-%dT%H:%M:%SZ")
    formatter.converter = time.gmtime
    handler = logging.StreamHandler()
    handler.setFormatter(formatter)
    log.handlers, log.propagate = [handler], False
    log.setLevel(level)
    # These would repeat, at each try, what an outage says once.
    logging.getLogger("mqtt").setLevel(logging.CRITICAL)
    event.register("numba:compile", _CompileNotice())
