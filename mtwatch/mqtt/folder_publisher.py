"""Publishing what a logger is writing into a folder, and remembering how far that has come."""

import asyncio
import hashlib
import logging
import math
import os
import time
from dataclasses import astuple, dataclass
from pathlib import Path

import orjson

from mtwatch.config import Config
from mtwatch.formats.payloads.decoder import data_topic
from mtwatch.formats.payloads.native import encode_reading
from mtwatch.formats.recordings.config_mismatch import Audit
from mtwatch.formats.recordings.left_out import summary
from mtwatch.formats.recordings.playlist import cut
from mtwatch.formats.recordings.reader import format_of, naming
from mtwatch.formats.recordings.recording import NoSamples, ReadOptions, Recording
from mtwatch.model.errors import InputError, StorageError
from mtwatch.mqtt.publisher import Encode, Link

STATE_NAME = ".mtwatch-publish.json"
POLL_S = 1.0
# A last row without its line end may be cut within a number, so it waits this long for the rest.
FINISHED_AFTER_S = 3600.0
# A file that can only be read whole waits until it has stopped changing.
SETTLED_AFTER_S = 10.0
RETRY_AFTER_S = 60.0
# A crash sends again what was sent since the last save, which doubles nothing.
SAVE_EVERY_S = 5.0
_SEAM_BYTES = 256

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Bookmark:
    """All before `offset` is with the broker. `seam` is a digest of the bytes just before it,
    which tells a file that has grown from one that was replaced. `seen` is how the file stood
    when it was last read to its end.
    """

    offset: int = 0
    seam: str = ""
    seen: str = ""


def _seam(path: Path, offset: int) -> str:
    with path.open("rb") as file:
        start = file.seek(max(0, offset - _SEAM_BYTES))
        return hashlib.sha256(file.read(offset - start)).hexdigest()[:16]


class Bookmarks(dict[str, Bookmark]):
    def __init__(self, path: Path) -> None:
        super().__init__()
        self._path = path
        try:
            for name, (offset, seam, seen) in orjson.loads(path.read_bytes())["files"].items():
                self[name] = Bookmark(max(0, int(offset)), str(seam), str(seen))
        except FileNotFoundError:
            pass
        except (ValueError, TypeError, KeyError, AttributeError):
            raise StorageError(
                f"{path}: not a record of what was published; remove it to send everything "
                "again, which doubles nothing, or give another --state"
            ) from None
        self._saved: dict[str, Bookmark] | None = None
        self._saved_at_s = -math.inf
        self.save()

    def save_if_due(self) -> None:
        if time.monotonic() - self._saved_at_s >= SAVE_EVERY_S:
            self.save()

    def save(self) -> None:
        if self == self._saved:
            return
        draft = self._path.with_name(self._path.name + ".new")
        files = {name: astuple(bookmark) for name, bookmark in self.items()}
        try:
            with draft.open("wb") as file:
                file.write(orjson.dumps({"files": files}))
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self._path)
        except OSError as error:
            raise StorageError(
                f"{self._path}: {error.strerror}; give --state with a file that can be written"
            ) from None
        self._saved, self._saved_at_s = dict(self), time.monotonic()


class FolderPublisher:
    def __init__(
        self,
        folder: Path,
        state: Path | None,
        config: Config | None,
        options: ReadOptions,
        encode: Encode,
    ) -> None:
        if not folder.is_dir():
            raise InputError(f"{folder}: not a folder; give --follow the one that the logger fills")
        self._folder, self._config, self._options, self._encode = folder, config, options, encode
        self._state = (state or folder / STATE_NAME).absolute()
        self._bookmarks = Bookmarks(self._state)
        self._audit = Audit()
        self._faults: dict[str, tuple[str, str, float]] = {}  # the cause, `seen`, and when

    async def run(self, link: Link) -> None:
        try:
            while True:
                await self.catch_up(link)
                self._bookmarks.save_if_due()
                await asyncio.sleep(POLL_S)
        finally:
            self._bookmarks.save()

    def _files(self) -> dict[str, Path]:
        found = {}
        for parent, folders, names in os.walk(self._folder):
            folders[:] = [name for name in folders if not name.startswith(".")]
            for path in (Path(parent, name) for name in names if not name.startswith(".")):
                if path.absolute() != self._state and path.is_file():
                    name = path.relative_to(self._folder).as_posix()
                    found[name.encode(errors="backslashreplace").decode()] = path
        return dict(sorted(found.items()))

    async def catch_up(self, link: Link) -> None:
        """One file that cannot be read does not hold up the others."""
        files = self._files()
        if files:  # an empty folder may be a card that is not mounted
            for gone in (self._bookmarks.keys() | self._faults.keys()) - files.keys():
                self._bookmarks.pop(gone, None)
                self._faults.pop(gone, None)
        harmless: dict[str, list[Path]] = {}
        for name, path in files.items():
            seen = ""
            cause, seen_at_fault, failed_at_s = self._faults.get(name, ("", "", -math.inf))
            try:
                with naming(path):
                    status = path.stat()
                    quiet_s = time.time() - status.st_mtime
                    seen = f"{status.st_size} {status.st_mtime_ns} {quiet_s > FINISHED_AFTER_S:d}"
                    is_resting = time.monotonic() - failed_at_s < RETRY_AFTER_S
                    if status.st_size and not (seen == seen_at_fault and is_resting):
                        await self._publish(link, name, path, seen, quiet_s)
                        self._faults.pop(name, None)
            except InputError as error:
                if isinstance(error, NoSamples):
                    if not cause:
                        harmless.setdefault(error.kind, []).append(path)
                elif str(error) != cause:
                    log.warning("%s", error)
                self._faults[name] = str(error), seen, time.monotonic()
        if harmless:
            log.warning("%s", summary(harmless))

    async def _publish(self, link: Link, name: str, path: Path, seen: str, quiet_s: float) -> None:
        bookmark = self._bookmarks.get(name, Bookmark())
        if bookmark.seen == seen:
            return
        if bookmark.offset and _seam(path, bookmark.offset) != bookmark.seam:
            bookmark = Bookmark()
        recording = Recording(path, self._config, self._options, bookmark.offset, followed=True)
        kind = format_of(recording)
        resumes = kind.resumes and not recording.is_compressed
        if not resumes and abs(quiet_s) < SETTLED_AFTER_S:
            return
        recording.growing = resumes and quiet_s <= FINISHED_AFTER_S

        async def save(seen: str) -> None:
            await link.flush()
            offset = recording.offset if resumes else 0
            self._bookmarks[name] = Bookmark(offset, _seam(path, offset), seen)
            self._bookmarks.save_if_due()

        saved = recording.offset
        for series in kind.read(recording):
            if resumes and recording.offset != saved:
                saved = recording.offset
                await save("")
            for route, part in recording.divided(series):
                self._audit.check(recording, route, part)
                packet = route.packet(part)
                for piece in cut(packet, math.inf) if packet else ():
                    await link.send(data_topic(route.name), self._encode(piece))
                for reading in route.readings(part):
                    await link.send(data_topic(route.name), encode_reading(reading))
        await save(seen)
