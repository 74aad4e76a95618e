"""Files that give no samples, and what becomes of the command that met them."""

import logging
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mtwatch.formats.channel_map import Unmapped
from mtwatch.formats.recordings.recording import NoSamples, NotRead, Recording
from mtwatch.model.errors import InputError

_NOTES = (".log", ".inf", ".ini", ".cfg", ".conf", ".md", ".bak")
_NAMES_SHOWN = 3

log = logging.getLogger(__name__)


def summary(harmless: dict[str, list[Path]]) -> str:
    """One line, from the paths of each kind."""
    kinds = []
    for kind, paths in harmless.items():
        names = list(dict.fromkeys(path.name for path in paths))
        more = f" and {len(names) - _NAMES_SHOWN} more" if len(names) > _NAMES_SHOWN else ""
        kinds.append(f"{kind} ({', '.join(names[:_NAMES_SHOWN])}{more})")
    count = sum(map(len, harmless.values()))
    files = "1 file" if count == 1 else f"{count} files"
    return f"passed over {files} without samples of the field: {'; '.join(kinds)}"


def _may_be_left(recording: Recording, error: InputError) -> bool:
    """Notes may look so like a table that the reading gets as far as a row."""
    is_note = recording.path.suffix.lower() in _NOTES and not recording.offset
    return recording.is_from_folder and (is_note or isinstance(error, NotRead | Unmapped))


class LeftOut:
    """A harmless file stops nothing. One that may hold samples stops the command only if the user
    named it. If no file at all can be read, that is an error.
    """

    def __init__(self) -> None:
        self._harmless: dict[str, list[Path]] = defaultdict(list)
        self._unread: dict[str, list[InputError]] = defaultdict(list)  # by cause
        self._first: InputError | None = None
        self._has_read = False

    @contextmanager
    def passing_over(self, recording: Recording) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            if isinstance(error, NoSamples) and recording.is_among_others:
                self._harmless[error.kind].append(recording.path)
                self._first = self._first or error
            elif _may_be_left(recording, error):
                self._unread[str(error).removeprefix(str(recording.path))].append(error)
            else:
                raise
        else:
            self._has_read = True

    def report(self) -> None:
        unread = list(self._unread.values())
        if not self._has_read and unread:
            raise unread[0][0]
        if not self._has_read and self._first:
            is_single = sum(map(len, self._harmless.values())) == 1
            line = f"no file holds time series; {summary(self._harmless)}"
            raise self._first if is_single else InputError(line)
        for first, *alike in unread:
            log.warning("left out%s: %s", f", with {len(alike)} more" if alike else "", first)
        if self._harmless:
            log.warning("%s", summary(self._harmless))
