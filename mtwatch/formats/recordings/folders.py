"""The files in a logger's folder: which there are, what their names say, and what lies near."""

import logging
import os
import re
from collections.abc import Callable, Iterable
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, TypeVar

from mtwatch.model.errors import InputError

_Found = TypeVar("_Found")
# From a channel's file up to a survey's folder, as Phoenix and Metronix nest them.
_LEVELS_UP = 4
_DATE = re.compile(
    r"(?<!\d)(?:(?:19|20)\d\d([-_]?)(?:(?:0[1-9]|1[0-2])\1(?:0[1-9]|[12]\d|3[01])|[0-3]\d\d)"
    r"(?:[-_ T]?[0-2]\d(?:[-_:]?[0-5]\d){0,2}Z?)?"
    r"|[0-3]\d([-_])[0-3]\d\2(?:19|20)\d\d"
    r"|\d\d(?:0[1-9]|1[0-2])[0-3]\d[0-2]\d[0-5]\d[0-5]\d)(?!\d)"
    r"|(?<![a-z\d])(?:day|part|run)[-_]?\d{1,4}$",
    re.IGNORECASE,
)
_NO_NAMES = ("", "data", "raw", "log", "mt", "ts", "series", "timeseries", "samples", "recording")
# Of our own exports. All hold the same times, so a folder gives only the first of them that it has.
_LABELS = ("raw", "cleaned", "mt", "noise")
_EXPORT = re.compile(rf"(?:([\w-]+)\.)?({'|'.join(_LABELS)})(?:\.[\d.e+-]+Hz)?\.(?:csv|mseed|h5)")

log = logging.getLogger(__name__)


def undated(name: str) -> str:
    """Without the date or the day's number by which a site's files differ."""
    plain, count = _DATE.subn("", name)
    return re.sub(r"([-_ ])[-_ ]+", r"\1", plain).strip("-_ ") if count else name


def is_a_name(label: str) -> bool:
    return undated(label).lower() not in _NO_NAMES


def folder_name(path: Path) -> str:
    """Of the nearest folder above it that is not just named for a day, or "data"."""
    names = [folder.name for folder in Path(os.path.normpath(path.absolute())).parents]
    return next((undated(name) for name in names[:_LEVELS_UP] if is_a_name(name)), names[0])


def files_in(folder: Path) -> list[Path]:
    """At any depth, but for hidden ones. A folder that is linked twice is looked through once."""

    def refuse(error: OSError) -> None:
        raise InputError(f"{error.filename}: {error.strerror}; check its permissions")

    found, seen = [], set()
    for parent, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
        if (real := Path(parent).resolve()) in seen:
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(name for name in folders if not _is_hidden(name))
        paths = (Path(parent, name) for name in sorted(names) if not _is_hidden(name))
        found += [path for path in paths if path.is_file()]
    return found


def _is_hidden(name: str) -> bool:
    return name.startswith((".", "$")) or name in ("lost+found", "System Volume Information")


def one_series_of_each(paths: list[Path]) -> list[Path]:
    """Without the cleaned or separated series of a site whose raw one is there too."""
    exports = {
        path: ((path.parent, match[1]), _LABELS.index(match[2]))
        for path in paths
        if (match := _EXPORT.fullmatch(path.name)) and (match[1] or path.suffix == ".h5")
    }
    best = dict(sorted(exports.values(), key=lambda export: -export[1]))
    others = [path for path, (site, rank) in exports.items() if rank > best[site]]
    if others:
        names = ", ".join(path.name for path in others[:4])
        log.warning("left out, as other series of the same samples: %s", names)
    return [path for path in paths if path not in others]


class Surroundings:
    """Headers and calibrations that go with the recordings. Each is looked at once."""

    def __init__(self, given: Iterable[Path] = ()) -> None:
        self._given = list(given)
        self.said: set[str] = set()
        self._matches: dict[tuple[Path | None, str], list[Path]] = {}
        self._loaded: dict[tuple[Path, object], Any] = {}

    def beside(self, path: Path, pattern: str) -> list[Path]:
        return self._matching(path.absolute().parent, pattern)

    def given(self, pattern: str) -> list[Path]:
        return self._matching(None, pattern)

    def near(self, path: Path, pattern: str) -> list[Path]:
        """Nearest first: in the folders above it, in any of theirs such as "cal", or given."""
        found = []
        for folder in Path(os.path.normpath(path.absolute())).parents[:_LEVELS_UP]:
            for each in (folder, *self._matching(folder, "*cal*")):
                found += self._matching(each, pattern)
        return list(dict.fromkeys(found + self.given(pattern)))

    def _matching(self, folder: Path | None, pattern: str) -> list[Path]:
        if (folder, pattern) not in self._matches:
            try:
                paths = self._given if folder is None else sorted(folder.iterdir())
            except OSError:
                paths = []
            self._matches[folder, pattern] = [
                path.absolute() for path in paths if fnmatchcase(path.name.lower(), pattern)
            ]
        return self._matches[folder, pattern]

    def load(self, path: Path, read: Callable[[Path], _Found]) -> _Found:
        if (path, read) not in self._loaded:
            self._loaded[path, read] = read(path)
        found: _Found = self._loaded[path, read]
        return found
