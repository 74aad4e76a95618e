"""Takes one receiver's notices from the outbox in order, and tries until each is delivered."""

import logging
import threading
import time

from mtwatch.daemon.notifications.receivers import DeliveryError, Send, UnfitError
from mtwatch.db import notices
from mtwatch.db.store import Store
from mtwatch.model.errors import StorageError

FIRST_DELAY_S, LONGEST_DELAY_S = 1.0, 60.0
TRIES_OF_UNFIT = 5  # then it is dropped, so that it does not hold up all that follow
LAST_CALL_S = 5.0

log = logging.getLogger(__name__)


class Delivery:
    """Each has a thread, so that a receiver which hangs delays no other."""

    def __init__(self, store: Store, daemon: str, receiver: str, send: Send) -> None:
        self._store, self._daemon, self._receiver, self._send = store, daemon, receiver, send
        self._wake, self._stopping = threading.Event(), threading.Event()
        self._refusals = 0

    def wake(self) -> None:
        self._wake.set()

    def stop(self) -> None:
        self._stopping.set()
        self.wake()

    def run(self) -> None:
        delay_s = FIRST_DELAY_S
        while not self._stopping.is_set():
            self._wake.clear()
            outcome = self.deliver_next()
            if outcome is False:
                self._stopping.wait(delay_s)
            elif outcome is None and not self._stopping.is_set():
                self._wake.wait()
            delay_s = min(2 * delay_s, LONGEST_DELAY_S) if outcome is False else FIRST_DELAY_S
        # A receiver that is down would hold up the end; its notices wait for the next start.
        deadline_s = time.monotonic() + LAST_CALL_S
        while delay_s == FIRST_DELAY_S and time.monotonic() < deadline_s and self.deliver_next():
            pass

    def deliver_next(self) -> bool | None:
        """Whether the oldest notice has left the outbox; None if there is none.

        It is removed only after it was sent, so a crash in between sends it twice, with one id.
        """
        try:
            with self._store.reading() as transaction:
                row = notices.next_notice(transaction, self._daemon, self._receiver)
            if row is None:
                return None
            error = self._try(row.notice)
            with self._store.writing() as transaction:
                if error is None:
                    notices.remove_notice(transaction, row.id)
                else:
                    notices.note_failure(transaction, row.id, error)
        except StorageError as failure:
            log.debug("notices wait: %s", failure)  # intake says why
            return False
        if error not in (None, row.error):
            log.warning("a notice to %s waits and will be tried again: %s", self._receiver, error)
        return error is None

    def _try(self, notice: dict[str, object]) -> str | None:
        """Gives why it has to be tried again."""
        try:
            self._send(notice)
        except UnfitError as error:
            self._refusals += 1
            if self._refusals < TRIES_OF_UNFIT:
                return str(error)
            log.error("a notice to %s is dropped: %s: %s", self._receiver, error, notice["title"])
        except DeliveryError as error:
            return str(error)
        except Exception as error:  # its text might hold the URL
            return f"a fault in sending: {type(error).__name__}"
        self._refusals = 0
        return None
