"""A second process for the best estimates of a large array, which would starve the engine."""

import logging
import multiprocessing
import os
import signal
from contextlib import suppress
from dataclasses import replace
from multiprocessing.connection import Connection

from mtwatch.config import Config
from mtwatch.daemon.best import store_best
from mtwatch.db.store import Store
from mtwatch.errors import StorageError
from mtwatch.streams.snapshot import Snapshot

NICENESS = 5  # flags come first

log = logging.getLogger(__name__)


class Sidecar:
    """For one thread at a time. The process ends when this one does, however that ends."""

    def __init__(self, store: Store, config: Config) -> None:
        self._store, self._config = store, config
        self._pipe: Connection | None = None

    def store_best(self, snapshot: Snapshot) -> None:
        """Raises the StorageError of an estimate that could not be stored."""
        try:
            pipe = self._pipe = self._pipe or self._start()
            pipe.send(replace(snapshot, config=None))  # type: ignore[arg-type]  # it has its own
            error = pipe.recv()
        except (EOFError, OSError):
            log.warning("the process for estimates has ended; another takes its place")
            self.close()
            return store_best(self._store, snapshot)
        if error is not None:
            raise error
        return None

    def _start(self) -> Connection:
        context, url = multiprocessing.get_context("spawn"), self._store.url.render_as_string(False)
        ours, theirs = context.Pipe()
        with theirs:
            context.Process(target=_serve, args=(theirs, url, self._config), daemon=True).start()
        return ours

    def close(self) -> None:
        if self._pipe is not None:
            self._pipe.close()
            self._pipe = None


def _serve(pipe: Connection, url: str, config: Config) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the daemon, which then hangs up
    with suppress(PermissionError):
        os.nice(NICENESS)
    with Store(url) as store, suppress(EOFError, OSError):
        while True:
            try:
                store_best(store, replace(pipe.recv(), config=config))
            except StorageError as error:
                pipe.send(error)
            else:
                pipe.send(None)
