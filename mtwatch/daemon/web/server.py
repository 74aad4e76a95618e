"""The web server, as a thread of the daemon."""

import threading

from mtwatch.config import Config
from mtwatch.db.store import Store


class WebServer:
    def __init__(self, store: Store, config: Config) -> None:
        self._stopping = threading.Event()

    def stop(self) -> None:
        self._stopping.set()

    def run(self) -> None:
        self._stopping.wait()
