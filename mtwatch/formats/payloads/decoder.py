"""Which site and format a topic belongs to, and the packets in its messages."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime
from types import MappingProxyType

from mtwatch.config import Config
from mtwatch.config.sources import Source
from mtwatch.config.table import hint
from mtwatch.formats.channel_map import Route, configured_rates
from mtwatch.formats.deployed import parts_within, share_of, take_turns
from mtwatch.formats.payloads import martas
from mtwatch.formats.payloads.impf import decode_impf
from mtwatch.formats.payloads.miniseed import Unpacker, is_mseed
from mtwatch.formats.payloads.native import decode_json
from mtwatch.formats.payloads.topics import covers, has_wildcard, without_overlap
from mtwatch.formats.series import Series
from mtwatch.formats.time_grid import Grids
from mtwatch.model.errors import ConfigError, InputError, quoted
from mtwatch.model.samples import Packet, Reading
from mtwatch.model.timebase import iso_exact, to_datetime

LARGEST_PAYLOAD_BYTES = 16 * 2**20
MOST_HEADERS = 4096


@dataclass(frozen=True)
class Decoded:
    """`remember` must survive a restart, and be given to the next Decoder as its memory."""

    packets: list[Packet] = field(default_factory=list)
    readings: list[Reading] = field(default_factory=list)
    remember: dict[str, str] = field(default_factory=dict)


def data_topic(site: str) -> str:
    return f"mt/{site}/data"


def _filters(route: Route) -> list[str]:
    topic = str(route.source.topic)
    return [f"{topic}/data", f"{topic}/meta"] if route.source.format == "martas" else [topic]


def _routes(config: Config) -> Iterator[Route]:
    for name, site in config.sites.items():
        for source in site.sources:
            if source.format == "martas" and source.header is not None:
                try:
                    martas.parse_header(source.header)
                except InputError as error:
                    raise ConfigError(f"sites.{name}.sources.header: {error}") from None
            if source.topic is not None:
                yield Route(name, site, source)
        if not any(source.topic == data_topic(name) for source in site.sources):
            yield Route(name, site, Source(topic=data_topic(name)))


class Decoder:
    def __init__(self, config: Config, memory: Mapping[str, str] = MappingProxyType({})) -> None:
        self._config, self._sites = config, list(config.sites)
        self._headers = dict(memory)
        self._grids = Grids()
        self._unpacker = Unpacker(configured_rates(config))
        self._sensors: dict[str, martas.Sensor] = {}
        self._filters = [(one, route) for route in _routes(config) for one in _filters(route)]
        self._wild = [(one, route) for one, route in self._filters if has_wildcard(one)]
        shares = ((route, share_of(config, route)) for _, route in self._filters)
        self._shares = {route: share for route, share in shares if share}
        self._exact: dict[str, list[Route]] = {}
        for topic, route in self._filters:
            self._exact.setdefault(topic, []).append(route)

    def topics(self, sites: Collection[str] | None = None) -> list[str]:
        """What to subscribe to for these sites. For all, that includes sites not in the config."""
        filters = [one for one, route in self._filters if sites is None or route.name in sites]
        return without_overlap([data_topic("+"), *filters] if sites is None else filters)

    def _find(self, topic: str) -> list[Route]:
        """A source that names the topic in full comes before those with wildcards."""
        return self._exact.get(topic) or [route for one, route in self._wild if covers(one, topic)]

    def site_of(self, topic: str) -> str | None:
        """Of sites that one logger served in turn, the one that it serves now."""
        routes, now = self._find(topic), datetime.now(UTC)
        if self._take_turns(routes):
            routes = [route for route in routes if self._takes(route, now)]
        names = {route.name for route in routes}
        return names.pop() if len(names) == 1 else None

    def _take_turns(self, routes: list[Route]) -> bool:
        is_dated = bool(routes) and routes[0] in self._shares
        return is_dated and take_turns(self._config, ((each.name, each.source) for each in routes))

    def _takes(self, route: Route, time: datetime) -> bool:
        share = self._shares.get(route)
        return share is None or any(span.start <= time < span.end for span in share.spans)

    def decode(self, topic: str, payload: bytes) -> Decoded:
        """Raises InputError, and nothing else, if any part of the message is wrong."""
        routes = self._find(topic)
        if not routes:
            raise self._unknown(topic)
        if len(payload) > LARGEST_PAYLOAD_BYTES:
            raise InputError(f"over {LARGEST_PAYLOAD_BYTES >> 20} MiB; send shorter messages")
        if not payload:
            raise InputError("the message is empty; a logger may send that for a bad frame")
        decoded = Decoded()
        stated = routes[0].source.format
        if stated == "mseed" or (stated is None and is_mseed(payload)):
            self._add_records(decoded, routes, self._unpacker.unpack(payload))
            return decoded
        is_divided = all(route.source.channels for route in routes)
        if len(routes) > 1 and not (is_divided or self._take_turns(routes)):
            raise InputError(
                f"several sources take {quoted(topic)}; give each its own topic or channels"
            )
        for route in routes:  # one logger may serve several sites, each with its own channels
            if route.source.format == "martas":
                self._add_martas(decoded, route, topic, payload)
            elif route.source.format == "impf":
                self._add(decoded, route, decode_impf(topic, payload, route), may_be_idle=True)
            else:
                series, housekeeping = decode_json(payload, route.name, self._grids)
                self._add(decoded, route, series)
                readings = (Reading(route.name, *entry) for entry in housekeeping)
                decoded.readings.extend(
                    each
                    for each in readings
                    if route not in self._shares or self._takes(route, to_datetime(each.time_s))
                )
        return decoded

    def _unknown(self, topic: str) -> InputError:
        levels = topic.split("/")
        if covers(data_topic("+"), topic):
            return InputError(
                f"the config has no site {quoted(levels[1])}; add it under [sites], "
                f"or correct the topic ({hint(levels[1], self._sites)})"
            )
        return InputError(f"no site takes the topic {quoted(topic)}; add a source with that topic")

    def _add_records(self, decoded: Decoded, routes: list[Route], found: list[Series]) -> None:
        by_station: dict[str, list[Series]] = {}
        for series in found:
            by_station.setdefault(series.station or "", []).append(series)
        for station, series_list in by_station.items():
            takers = [r for r in routes if (r.source.station or r.name).lower() == station.lower()]
            # The topic alone names the site, unless the records show that it cannot be so.
            is_one_logger = len(routes) == 1 or self._take_turns(routes)
            sole = is_one_logger and len(by_station) == 1 and routes[0].source.station is None
            if sole and (takers or station not in self._sites):
                takers = routes
            if not takers:
                raise InputError(
                    f"the records are of station {quoted(station)}, which no source on this topic "
                    "takes; correct the topic, or add a source with that station"
                )
            for route in takers:
                self._add(decoded, route, series_list, may_be_idle=True)

    def _add_martas(self, decoded: Decoded, route: Route, topic: str, payload: bytes) -> None:
        key = topic.rpartition("/")[0] + "/meta"
        if topic == key:
            if len(payload) > martas.LONGEST_HEADER:
                raise InputError(f"the header has over {martas.LONGEST_HEADER} bytes; shorten it")
            header = payload.decode(errors="replace").replace("\0", "").strip()
            martas.parse_header(header)
            if key not in self._headers and len(self._headers) >= MOST_HEADERS:
                raise InputError(f"over {MOST_HEADERS} MARTAS sensors; narrow the source's topic")
            self._headers[key] = decoded.remember[key] = header
            return
        known = self._headers.get(key) or route.source.header
        if known is None:
            raise martas.AwaitingHeader(key)
        if len(self._sensors) > MOST_HEADERS:
            self._sensors.clear()
        sensor = self._sensors.setdefault(f"{route.name} {key}", martas.Sensor())
        self._add(decoded, route, sensor.decode(payload, martas.parse_header(known), route))

    def _add(
        self, decoded: Decoded, route: Route, found: list[Series], may_be_idle: bool = False
    ) -> None:
        if share := self._shares.get(route):
            for part in (
                part for series in found for part in parts_within(series, share.unclaimed)
            ):
                when = iso_exact(part.first / part.rate_hz)
                raise InputError(
                    f"no site takes this logger's samples at {when}; "
                    "give its present site a source for it, and then retry the quarantine"
                )
            found = [part for series in found for part in parts_within(series, share.spans)]
        _add(decoded, route, found, may_be_idle)


def _add(decoded: Decoded, route: Route, found: list[Series], may_be_idle: bool = False) -> None:
    """`may_be_idle` is for formats that send other quantities in messages of their own."""
    route.forget_names()
    for series in found:
        packet = route.packet(series)
        if packet is not None:
            decoded.packets.append(packet)
        elif not may_be_idle and not any(map(route.reading_name, series.columns)):
            raise route.unmapped([column.name for column in series.columns])
        decoded.readings.extend(route.readings(series))
