"""Keeps the database small, and says when the disk will not last."""

import shutil
import threading
import time

from mtwatch.config import Config
from mtwatch.db import quarantine, retention
from mtwatch.db.store import Store
from mtwatch.db.warnings import warn
from mtwatch.model.timebase import describe_duration

REST, LEAST_REST_S = 4.0, 0.002  # so that a daemon's sweep takes a fifth of a core at most
LEAST_FREE_BYTES = 1e9
LEAST_DAYS_LEFT = 14


def sweep(store: Store, config: Config, stopping: threading.Event | None = None) -> None:
    """In small transactions, so that intake is never held up for long."""
    _check_disk(store, config)
    for task in (retention.prune, retention.compact, retention.thin_estimates):
        began_s = time.thread_time()
        for _ in task(store, config):
            rest_s = max(REST * (time.thread_time() - began_s), LEAST_REST_S)
            if stopping is not None and stopping.wait(rest_s):
                return
            began_s = time.thread_time()
    with store.writing() as transaction:
        quarantine.trim(transaction)


def disk_warning(config: Config, free_bytes: int) -> str | None:
    """Raw samples take up to about 5 bytes a value."""
    daily_bytes = sum(5 * 5 * 86400 * site.sample_rate for site in config.sites.values())
    days = float(free_bytes / daily_bytes)
    bounded = config.retention.raw_days or config.retention.raw_gigabytes
    if free_bytes >= LEAST_FREE_BYTES and (bounded or days >= LEAST_DAYS_LEFT):
        return None
    return (
        f"the database's disk has {free_bytes / 1e9:.1f} GB free, enough for about "
        f"{describe_duration(days * 86400)}; make room, or set retention.raw_days or raw_gigabytes"
    )


def _check_disk(store: Store, config: Config) -> None:
    if store.path and (message := disk_warning(config, shutil.disk_usage(store.path).free)):
        with store.writing() as transaction:
            warn(transaction, "disk_low", message)
