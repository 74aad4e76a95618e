"""A file that is being read: its bytes, how far the reading has come, and whose data it is."""

import gzip
import io
import logging
import re
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cached_property
from pathlib import Path
from typing import Literal

from mtwatch.config import Config
from mtwatch.config.sources import Source
from mtwatch.errors import InputError, quoted
from mtwatch.streams.codecs.route import NO_SOURCE, Route

HEAD_BYTES = 1 << 17
DateOrder = Literal["dmy", "mdy"]

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ReadOptions:
    """What the command line says about the files; it overrides the files and the config."""

    site: str | None = None
    date_order: DateOrder | None = None


class UnknownSite(InputError):
    """The data belongs to no site of the config."""


class Recording:
    """A reader starts at `offset`, and advances it once all data before it has been yielded.

    In a file that is `followed`, a bad row is reported and passed over, since nobody is there to
    mend it. One that is `growing` may end within a row or record, which is left for next time.
    """

    def __init__(
        self,
        path: Path,
        config: Config | None,
        options: ReadOptions,
        offset: int = 0,
        followed: bool = False,
    ) -> None:
        self.path, self.config, self.options = path, config, options
        self.offset, self.followed, self.growing = offset, followed, False
        self.progress: Callable[[float], None] = lambda share: None
        self._routes: dict[str | None, Route] = {}
        self._raw: io.BufferedReader | None = None

    @cached_property
    def is_compressed(self) -> bool:
        with self.path.open("rb") as raw:
            return raw.read(3) == b"\x1f\x8b\x08"

    @cached_property
    def head(self) -> bytes:
        with self.open() as file:
            return file.read(HEAD_BYTES)

    @contextmanager
    def open(self) -> Iterator[io.BufferedIOBase]:
        outer = self._raw
        try:
            with self.path.open("rb") as self._raw:
                yield gzip.GzipFile(fileobj=self._raw) if self.is_compressed else self._raw
        finally:
            self._raw = outer

    def reach(self, offset: int) -> None:
        self.offset = offset
        on_disk = self._raw.tell() if self._raw and self.is_compressed else offset
        self.progress(min(1.0, on_disk / max(1, self.path.stat().st_size)))

    def warn(self, remark: str) -> None:
        log.warning("%s: %s", self.path, remark)

    def route(self, station: str | None) -> Route:
        """Where the data goes that the file ascribes to `station`."""
        if station not in self._routes:
            self._routes[station] = self._find_route(station)
        return self._routes[station]

    def _find_route(self, station: str | None) -> Route:
        stem = self.path.name.split(".")[0]
        if self.config is None:
            return Route(site_name(self.options.site or station or stem), None)
        sites = self.config.sites
        claims = [
            (name, source)
            for name, site in sites.items()
            for source in site.sources
            if (source.files or source.station) and self._fits(source, station or stem)
        ]
        name = self.options.site
        if name is None and len(claimants := dict(claims)) > 1:
            raise InputError(
                f"sources of {' and '.join(claimants)} all fit it; narrow their files or station"
            )
        if name is None:
            labels = [*dict(claims), station, stem, self.path.absolute().parent.name]
            if station is not None:  # a folder's name is too weak to overrule the file
                labels.pop()
            name = next(filter(None, (_site_called(label, self.config) for label in labels)), None)
        if name not in sites:
            raise UnknownSite(
                f"the config has no site {quoted(name or station or stem)}; add it, "
                f"or give --site with one of {', '.join(list(sites)[:8])}"
            )
        general = [s for s in sites[name].sources if not (s.topic or s.files or s.station)]
        sources = [source for claimant, source in claims if claimant == name] + general
        return Route(name, sites[name], sources[0] if sources else NO_SOURCE)

    def _fits(self, source: Source, station: str) -> bool:
        if source.topic is not None and source.format in ("martas", "impf"):
            return False
        if source.station is not None and source.station.casefold() != station.casefold():
            return False
        path = self.path.absolute().as_posix().lower()
        return source.files is None or fnmatchcase(path, "*/" + source.files.lower().lstrip("/"))


def site_name(label: str) -> str:
    """The nearest thing to `label` that can name a site."""
    letters = unicodedata.normalize("NFKD", label.replace("\u0131", "i"))
    plain = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return re.sub(r"[^A-Za-z0-9_-]+", "_", plain).strip("_-")[:64] or "site"


def _site_called(label: str | None, config: Config) -> str | None:
    if not label or label in config.sites:
        return label
    alike = [name for name in config.sites if name.lower() == site_name(label).lower()]
    return alike[0] if len(alike) == 1 else None
