"""Array modes and 1-D models, made and stored on a slower schedule than the estimates."""

import math
import threading
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

from mtwatch.config import Config
from mtwatch.db import earth_models, modes
from mtwatch.db.estimates import BEST, interval_lengths_s
from mtwatch.db.store import Store
from mtwatch.db.warnings import warn_of_failure
from mtwatch.engine.site_arrays import Array
from mtwatch.inversion.impedance import Impedance
from mtwatch.inversion.models import invert_site
from mtwatch.model.errors import InputError, StorageError
from mtwatch.model.sounding import Sounding

MODELS_A_ROUND = 24  # of one site and length of interval, so that a backlog holds nothing up

_Item = TypeVar("_Item")


class Studies:
    """It reads only the store and what it is given, so it can run on a thread of its own.

    A fault in one array or site becomes a warning. Only StorageError is raised.
    """

    def __init__(self, store: Store, config: Config, rest: float = 0.0) -> None:
        """After each array or site it rests `rest` times as long as that took."""
        self._store, self._config, self._rest = store, config, rest
        self._stopping, self._unpaused = threading.Event(), threading.Event()
        self._unpaused.set()
        self._modes_at_s = self._models_at_s = -math.inf

    def stop(self) -> None:
        """Cuts a round short, from any thread."""
        self._stopping.set()

    @contextmanager
    def paused(self) -> Iterator[None]:
        """For another thread, whose work would take twice as long beside a round.

        The round waits before its next band or model, and takes a step between any two pauses.
        """
        self._unpaused.clear()
        try:
            yield
        finally:
            self._unpaused.set()

    def _paced(self, items: Iterable[_Item]) -> Iterator[_Item]:
        for item in items:
            began_s = time.thread_time()
            yield item
            if self._stopping.wait(self._rest * (time.thread_time() - began_s)):
                return

    def is_due(self, now_s: float) -> bool:
        """`now_s` is from any clock that does not run backwards."""
        return self._modes_due(now_s) or self._models_due(now_s)

    def run(self, arrays: Sequence[Array], now_s: float = 0.0) -> None:
        """Do what is due; the first time, that is all. `arrays` are from take_arrays()."""
        if self._modes_due(now_s):
            self._modes_at_s = now_s
            self._study_modes(arrays)
        if self._models_due(now_s):
            self._models_at_s = now_s
            for site in self._paced(self._config.owned_sites()):
                with self._contained(site):
                    self._study_models(site)

    def _modes_due(self, now_s: float) -> bool:
        settings = self._config.modes
        return settings.enabled and now_s - self._modes_at_s >= settings.every_s

    def _models_due(self, now_s: float) -> bool:
        settings = self._config.inversion
        return settings.enabled and now_s - self._models_at_s >= settings.every_s

    def _study_modes(self, arrays: Sequence[Array]) -> None:
        found = []
        for array in self._paced(arrays):
            with self._contained(None):
                found.append(array.modes(before_band=self._unpaused.wait))
        if self._stopping.is_set():
            return
        with self._store.writing() as transaction:
            modes.replace_modes(transaction, self._config.name, [each for each in found if each])

    def _study_models(self, site: str) -> None:
        settings = self._config.inversion.model_dump_json(include={"response", "error_floor"})
        with self._store.reading() as transaction:
            lengths_s = interval_lengths_s(transaction, [site])
        for length_s in (BEST, *lengths_s):
            with self._store.reading() as transaction:
                due = earth_models.awaiting_models(
                    transaction, site, length_s, settings, MODELS_A_ROUND
                )
            made = {key: self._model(sounding) for key, sounding in due.items()}
            with self._store.writing() as transaction:
                for key, model in made.items():
                    earth_models.add_model(transaction, key, due[key], settings, model)
                if length_s != BEST:
                    earth_models.prune_models(transaction, site, length_s)

    def _model(self, sounding: Sounding) -> dict[str, object]:
        self._unpaused.wait()
        settings = self._config.inversion
        try:
            model = invert_site(Impedance.of(sounding), settings.response, settings.error_floor)
        except InputError as error:
            return {"refused": str(error)}
        document = model.document()
        if sounding.interval_s is not None:
            del document["fit"]  # most of the bytes, and the estimate itself is kept
        return document

    @contextmanager
    def _contained(self, site: str | None) -> Iterator[None]:
        try:
            yield
        except StorageError:
            raise
        except Exception as error:
            with self._store.writing() as transaction:
                warn_of_failure(transaction, site, error)
