"""Alerts that the engine cannot see, and the delivery of all."""

import threading

from mtwatch.config import Config
from mtwatch.db.store import Store


class Sentry:
    def __init__(self, store: Store, config: Config) -> None:
        self._stopping = threading.Event()

    def stop(self) -> None:
        self._stopping.set()

    def run(self) -> None:
        self._stopping.wait()


def after_batch(store: Store, config: Config) -> None:
    """What `process` needs of a sentry."""
