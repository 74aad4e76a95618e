"""The notify protocol of systemd, as sd_notify(3) gives it."""

import logging
import os
import socket
import time

log = logging.getLogger(__name__)


def notify(*assignments: str) -> None:
    """Does nothing outside systemd."""
    address = os.environ.get("NOTIFY_SOCKET", "")
    if not address.startswith(("/", "@")):
        return
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as channel:
            abstract = address.startswith("@")
            channel.sendto(
                "\n".join(assignments).encode(), "\0" + address[1:] if abstract else address
            )
    except OSError as error:
        log.warning("systemd could not be told %s: %s", assignments[0], error)


def notify_reloading() -> None:
    notify("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")


def watchdog_s() -> float | None:
    """How long systemd waits to be fed, if it watches this process."""
    microseconds, watched = os.environ.get("WATCHDOG_USEC", ""), os.environ.get("WATCHDOG_PID")
    ours = watched is None or watched == str(os.getpid())
    return (
        int(microseconds) / 1e6 if ours and microseconds.isdecimal() and int(microseconds) else None
    )
