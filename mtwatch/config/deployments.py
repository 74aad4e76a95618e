"""Which site each logger served at each time. A site is a place; a logger may go on to another."""

import re
from collections.abc import Iterator, Mapping
from itertools import combinations
from typing import NamedTuple

from mtwatch.config.site import Site
from mtwatch.config.sources import Source
from mtwatch.model.spans import ALWAYS, Span, without

_OWN_TOPIC = re.compile(r"mt/([^/+#]+)/data")


class Deployment(NamedTuple):
    """One logger at one site."""

    site: str
    source: Source | None  # None for the topic and the files that bear the site's name
    span: Span
    # Also the time on the road, whose samples are kept at the site but enter no estimate.
    stored: Span


def logger_of(site: str, source: Source | None) -> str:
    """The same for all sources that mean one logger, be it by its topic, files or station."""
    if source is None or not source.names_a_logger:
        return site.casefold()
    if source.station is not None:
        return source.station.casefold()
    if source.topic is None:
        files = str(source.files)
        stem = re.fullmatch(r"([\w-]+)(?:\*|\*?\.[^/]*)", files)
        return (stem[1] if stem else files).casefold()
    if own := _OWN_TOPIC.fullmatch(source.topic):
        return own[1].casefold()
    # Many stations may share a topic with wildcards, and are then told apart by their names.
    is_shared = source.format in (None, "mseed") and ("+" in source.topic or "#" in source.topic)
    return site.casefold() if is_shared else source.topic


def deployments(sites: Mapping[str, Site]) -> dict[str, list[Deployment]]:
    """By logger, in order of time."""
    found: dict[str, list[Deployment]] = {}
    for name, site in sites.items():
        for source, span in _spans(name, site):
            found.setdefault(logger_of(name, source), []).append(
                Deployment(name, source, span, span)
            )
    for served in found.values():
        served.sort(key=lambda each: each.span.start_s)
        served[:] = [
            each._replace(stored=_stored(each, served, sites[each.site])) for each in served
        ]
    return found


def is_dated(served: list[Deployment]) -> bool:
    return any(each.span != ALWAYS for each in served)


def check_deployments(by_logger: Mapping[str, list[Deployment]]) -> None:
    for served in filter(is_dated, by_logger.values()):
        for one, other in combinations(served, 2):
            is_divided = all(each.source and each.source.channels for each in (one, other))
            if one.site != other.site and not is_divided and (both := one.span.common(other.span)):
                raise ValueError(
                    f"sites {one.site} and {other.site} both take one logger's samples {both}; "
                    "give the earlier an until, and the later a since"
                )


def _spans(name: str, site: Site) -> Iterator[tuple[Source | None, Span]]:
    named = [source for source in site.sources if source.names_a_logger]
    for source in named:
        if span := source.span.common(Span(site.since, site.until)):
            yield source, span
    if not any(logger_of(name, source) == name.casefold() for source in named):
        yield from ((None, span) for span in site.spans)


def _stored(deployment: Deployment, served: list[Deployment], site: Site) -> Span:
    """Its span, and the time beside it that no site wants and that does this site no harm."""
    since, until = deployment.span.since, deployment.span.until
    for idle in without([ALWAYS], [*site.spans, *(each.span for each in served)]):
        if until is not None and idle.since == until:
            until = idle.until
        if since is not None and idle.until == since and since == served[0].span.since:
            since = idle.since
    return Span(since, until)
