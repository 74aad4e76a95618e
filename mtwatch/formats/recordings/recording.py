"""A file that is being read: its bytes, how far the reading has come, and whose data it is."""

import gzip
import io
import logging
import re
import unicodedata
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from fnmatch import fnmatchcase
from fractions import Fraction
from functools import cached_property
from pathlib import Path

from mtwatch.config import Config
from mtwatch.config.sources import DateOrder, Source
from mtwatch.formats.channel_map import NO_SOURCE, Route
from mtwatch.formats.deployed import Share, file_routes, parts_within, take_turns
from mtwatch.formats.recordings.exported_site import (
    ExportedSite,
    exported_site_path,
    read_exported_site,
)
from mtwatch.formats.recordings.folders import Surroundings, folder_name, is_a_name, undated
from mtwatch.formats.series import Series
from mtwatch.model.errors import InputError, quoted
from mtwatch.model.spans import Span

HEAD_BYTES = 1 << 17
MOST_STATIONS = 4096

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ReadOptions:
    """What the command line says about the files; it overrides the files and the config."""

    site: str | None = None
    date_order: DateOrder | None = None
    # Of a table without times or without a heading.
    start_s: Fraction | None = None
    rate_hz: Fraction | None = None
    header: str | None = None


class NoSamples(InputError):
    """The file is harmless. `kind` is what a summary calls such files."""

    def __init__(self, kind: str, cause: str = "") -> None:
        super().__init__(cause or kind)  # another process makes it anew from its one argument
        self.kind = kind


class NotRead(InputError):
    """The file may hold samples, but the user must say or do something first."""


class UnknownSite(NotRead):
    """The data belongs to no site of the config."""


class Recording:
    """A reader starts at `offset`, and advances it once all data before it has been yielded.

    In a file that is `followed`, a bad row is reported and passed over, since nobody is there to
    correct it. One that is `growing` may end within a row or record, which is left for next time.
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
        self.is_among_others = self.is_from_folder = followed
        self.surroundings = Surroundings()
        self.progress: Callable[[float], None] = lambda share: None
        self._routes: dict[str | None, Route] = {}
        self._turns: dict[Route, list[tuple[Route, Share]]] = {}
        self._left_out: set[Span] = set()
        self._stations: dict[str, bool] = {}  # whether each that was met is wanted
        self._raw: io.BufferedReader | None = None

    def anew(self) -> "Recording":
        """The same file, to be read from its start."""
        again = Recording(self.path, self.config, self.options)
        again.is_among_others, again.is_from_folder = self.is_among_others, self.is_from_folder
        again.surroundings = self.surroundings
        return again

    @cached_property
    def is_compressed(self) -> bool:
        with self.path.open("rb") as raw:
            return raw.read(3) == b"\x1f\x8b\x08"

    @cached_property
    def head(self) -> bytes:
        with self.open() as file:
            return file.read(HEAD_BYTES)

    @cached_property
    def exported(self) -> ExportedSite | None:
        """The site as it was configured, if mtwatch exported the file."""
        path = exported_site_path(self.path)
        return self.surroundings.load(path, read_exported_site) if path else None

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

    def warn_once(self, remark: str) -> None:
        """However many of the files that are read together give cause."""
        if remark not in self.surroundings.said:
            self.surroundings.said.add(remark)
            self.warn(remark)

    def choose(self, stations: Iterable[str]) -> set[str]:
        """Those to read, of the stations that the file holds. It reports the rest."""
        news = [station for station in dict.fromkeys(stations) if station not in self._stations]
        if len(self._stations) + len(news) > MOST_STATIONS:
            raise InputError(f"it names over {MOST_STATIONS} stations; is that column right?")
        self._stations |= dict.fromkeys(news, True)
        for station in news if len(self._stations) > 1 else ():
            try:
                self.route(station)
            except UnknownSite:
                self._stations[station] = False
        chosen = {station for station, is_wanted in self._stations.items() if is_wanted}
        if others := ", ".join([quoted(station) for station in news if station not in chosen][:8]):
            if not chosen:
                raise UnknownSite(
                    f"it holds several stations ({others}), and none is a site; name sites after "
                    "them, or give a site a source with one of them as its station"
                )
            self.warn(f"no site takes the station {others}, so it is left out")
        return chosen

    def route(self, station: str | None) -> Route:
        """Where the data goes that the file ascribes to `station`."""
        if station not in self._routes:
            route = self.find_route(station)
            for other, taken in self._routes.items():
                if taken.name == route.name:
                    raise InputError(
                        f"the stations {quoted(other)} and {quoted(station)} would both be the "
                        f"site {route.name}; give each a site, with a source that names its station"
                    )
            self._routes[station] = route
        return self._routes[station]

    def divided(self, series: Series) -> Iterator[tuple[Route, Series]]:
        """With its route; in parts, if its logger served several sites or only for a time."""
        route = self.route(series.station)
        if route not in self._turns:
            config = self.config if self.options.site is None else None
            self._turns[route] = file_routes(config, route) if config else []
        if not (turns := self._turns[route]):
            yield route, series
            return
        for own, share in turns:
            yield from ((own, part) for part in parts_within(series, share.spans))
        for span in turns[0][1].unclaimed:
            if span not in self._left_out and any(parts_within(series, [span])):
                self._left_out.add(span)
                self.warn(f"no site takes its samples {span}, so they are left out")

    def find_route(self, station: str | None) -> Route:
        """As `route`, but only to look. Of several stations, each must be named as itself."""
        stem, chosen = self.path.name.split(".")[0], self.options.site
        is_alone = len(self._stations) < 2
        sites = self.config.sites if self.config else {}
        claims = [
            (name, source)
            for name, site in sites.items()
            for source in site.sources
            if (source.station or (source.files and (is_alone or name == station)))
            and self._fits(source, station or stem)
        ]
        claimants = list(dict(claims))
        if len(claimants) > 1 and chosen is None and not take_turns(self.config, claims):
            raise InputError(
                f"sources of {' and '.join(claimants)} all fit it; narrow their files or station"
            )
        exported = self.exported.name if self.exported and is_alone else None
        labels = [*claimants, exported, station, *(self.names(station) if is_alone else [])]
        name = next(filter(None, map(self.site_called, labels)), None)
        if chosen is not None:
            own = self.site_called(chosen)
            name = own if is_alone or name == own else None
        if name is None:
            label = chosen or station or undated(stem) or stem
            raise UnknownSite(
                f"the config has no site {quoted(label)}; add it, "
                f"or give --site with one of {', '.join(list(sites)[:8])}"
            )
        if name not in sites:
            return Route(name, None)
        general = [s for s in sites[name].sources if not (s.topic or s.files or s.station)]
        sources = [source for claimant, source in claims if claimant == name] + general
        return Route(name, sites[name], sources[0] if sources else NO_SOURCE)

    def names(self, station: str | None) -> list[str]:
        """What its path may call the site, best first. A folder cannot overrule the file."""
        stem = self.path.name.split(".")[0]
        folders = [] if station is not None else [self.path.absolute().parent.name]
        if self.config is not None:
            above = [folder_name(self.path)] if folders else []
            return list(filter(None, [stem, undated(stem), *folders, *above]))
        is_name = is_a_name(stem) if self.is_from_folder else bool(undated(stem))
        return [undated(stem) if is_name else folder_name(self.path)]

    def site_called(self, label: str | None) -> str | None:
        """Without a config, any label names a site."""
        if label is None or self.config is None:
            return None if label is None else site_name(label)
        if label in self.config.sites:
            return label
        alike = [name for name in self.config.sites if name.lower() == site_name(label).lower()]
        return alike[0] if len(alike) == 1 else None

    def _fits(self, source: Source, station: str) -> bool:
        if source.topic is not None and source.format in ("martas", "impf"):
            return False
        if source.station is not None and source.station.casefold() != station.casefold():
            return False
        path = self.path.absolute().as_posix().lower()
        return source.files is None or fnmatchcase(path, "*/" + source.files.lower().lstrip("/"))


def needs_extra(kind: str) -> InputError:
    return NotRead(
        f"this is {kind}; to read it, install mtwatch's formats extra "
        "(pip install '.[formats]' in its folder)"
    )


def site_name(label: str) -> str:
    """The nearest thing to `label` that can name a site."""
    letters = unicodedata.normalize("NFKD", label.replace("\u0131", "i"))
    plain = "".join(letter for letter in letters if not unicodedata.combining(letter))
    name = re.sub(r"[^A-Za-z0-9_-]+", "_", plain).strip("_-") or "site"
    if plain.isascii() and len(name) <= 64:
        return name
    # What is lost of a label in another script may be all that tells two sites apart.
    return f"{name[:55]}-{zlib.crc32(plain.encode(errors='backslashreplace')):08x}"
