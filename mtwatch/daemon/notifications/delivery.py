"""Takes one receiver's notices from the outbox in order.

They wait for a receiver that is down, however long. One that it refuses is dropped.
"""

import logging
import threading
import time

from mtwatch.daemon.notifications import compose
from mtwatch.daemon.notifications.receivers import DeliveryError, RefusedError, Send, UnfitError
from mtwatch.db import notices
from mtwatch.db.store import Store
from mtwatch.db.warnings import warn
from mtwatch.model.errors import StorageError

FIRST_DELAY_S, LONGEST_DELAY_S = 1.0, 60.0
MOST_REFUSALS = 5  # so a refused notice holds up those that follow for 15 s
LAST_CALL_S = 5.0

log = logging.getLogger(__name__)


class Delivery:
    """Each has a thread, so that a receiver which hangs delays no other."""

    def __init__(self, store: Store, daemon: str, receiver: str, send: Send) -> None:
        self._store, self._daemon, self._receiver, self._send = store, daemon, receiver, send
        self._wake, self._stopping = threading.Event(), threading.Event()
        self._row_id = self._refusals = self._parts_taken = 0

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
            if row.id != self._row_id:
                self._row_id, self._refusals, self._parts_taken = row.id, 0, 0
            error, is_hopeless = self._offer(row.notice)
            with self._store.writing() as transaction:
                if error and not is_hopeless:
                    notices.note_failure(transaction, row.id, str(error))
                else:
                    notices.remove_notice(transaction, row.id)
                if is_hopeless:
                    message = f"{self._receiver} refused '{row.notice['title']}': {error}"
                    warn(transaction, "notice_dropped", message)
        except StorageError as failure:
            log.debug("notices wait: %s", failure)  # intake says why
            return False
        if error is None or is_hopeless:
            return True
        if str(error) != row.error:
            log.warning("a notice to %s waits and will be tried again: %s", self._receiver, error)
        return False

    def _offer(self, notice: compose.Notice) -> tuple[DeliveryError | None, bool]:
        """Gives why it was not taken, and whether to give it up."""
        error = self._try(notice)
        if not isinstance(error, RefusedError):
            return error, False
        self._refusals += 1
        if self._refusals < MOST_REFUSALS or self._stopping.is_set():
            return error, False
        if not self._takes_others(notice):
            return error, isinstance(error, UnfitError)
        error = self._try(notice)  # the receiver may have come back just now
        return error, isinstance(error, RefusedError)

    def _try(self, notice: compose.Notice) -> DeliveryError | None:
        """A long notice that is refused is offered in parts, and goes on from the first left."""
        try:
            parts = compose.in_parts(notice)
            if not self._parts_taken:
                try:
                    return self._send(notice)
                except RefusedError:
                    if len(parts) < 2:
                        raise
            for part in parts[self._parts_taken :]:
                self._send(part)
                self._parts_taken += 1
        except DeliveryError as error:
            return error
        except Exception as error:  # its text might hold the URL
            return RefusedError(f"a fault in sending: {type(error).__name__}")
        return None

    def _takes_others(self, notice: compose.Notice) -> bool:
        """Apprise fails alike for a bad text and for a dead link, so only a trial can tell."""
        try:
            self._send(compose.of_refusal(notice))
        except Exception:
            return False
        return True
