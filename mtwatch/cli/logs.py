"""What the commands that do long work say meanwhile."""

import logging
import os
import time

log = logging.getLogger("mtwatch")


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
    logging.getLogger("asyncio").addFilter(_is_not_from_mqtt)


def _is_not_from_mqtt(record: logging.LogRecord) -> bool:
    return not (record.exc_info and type(record.exc_info[1]).__module__.startswith("aiomqtt"))
