"""Dividing one logger's samples among the sites that it served in turn."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

from mtwatch.config import Config
from mtwatch.config.deployments import is_dated, logger_of
from mtwatch.config.sources import Source
from mtwatch.formats.channel_map import Route
from mtwatch.formats.series import Series
from mtwatch.model.spans import ALWAYS, Span, without


@dataclass(frozen=True)
class Share:
    """When the samples of a logger with dates go by one route, and when no site takes them."""

    logger: str
    spans: list[Span]
    unclaimed: list[Span]


def share_of(config: Config, route: Route) -> Share | None:
    """None if the route's logger has no dates."""
    logger = logger_of(route.name, route.source)
    if not is_dated(served := config.deployments.get(logger, [])):
        return None
    at_site = [each for each in served if each.site == route.name]
    own = [each for each in at_site if each.source == route.source] or at_site
    spans = without([ALWAYS], without([ALWAYS], [each.stored for each in own]))
    return Share(logger, spans, without([ALWAYS], [each.stored for each in served]))


def take_turns(config: Config | None, sources: Iterable[tuple[str, Source]]) -> bool:
    """Whether these sources, each with its site, are all of one logger with dates."""
    logger, *others = {logger_of(site, source) for site, source in sources}
    return config is not None and not others and is_dated(config.deployments.get(logger, []))


def file_routes(config: Config, found: Route) -> list[tuple[Route, Share]]:
    """To each site that the logger behind a file served; none if it has no dates."""
    if (share := share_of(config, found)) is None:
        return []
    routes: list[tuple[Route, Share]] = []
    for site, source, _, stored in config.deployments[share.logger]:
        if source is None or source.topic is not None:
            source = found.source
        taken = [span for route, each in routes if route.name == site for span in each.spans]
        own = replace(share, spans=without([stored], taken))
        routes.append((Route(site, config.sites[site], source), own))
    return routes


def parts_within(series: Series, spans: Iterable[Span]) -> Iterator[Series]:
    for span in spans:
        first, stop = (edge - series.first for edge in span.samples(series.rate_hz))
        part = slice(max(first, 0), min(stop, series.values.shape[1]))
        if part.start < part.stop:
            lag = None if series.lag is None else series.lag[part]
            values = series.values[:, part]
            yield replace(series, first=series.first + part.start, values=values, lag=lag)
