"""Which sites serve each site as remotes."""

from bisect import bisect_right
from collections.abc import Iterable, Mapping
from fractions import Fraction
from itertools import chain, islice

from mtwatch.config.site import Site
from mtwatch.config.table import hint
from mtwatch.model.errors import quoted

# Two remotes allow a vote and a second reference, and keep the cost linear in sites.
AUTOMATIC_REMOTES = 2
# A slower site's samples take hours to pass its despiker, and would hold up the faster's spans.
SLOWEST_PROMPT_HZ = Fraction(1)


def check_remotes(sites: Mapping[str, Site]) -> None:
    for name, site in sites.items():
        for remote in site.remotes or ():
            if remote not in sites:
                raise ValueError(
                    f"sites.{name}.remotes: {quoted(remote)} is not a site; "
                    f"{hint(remote, list(sites))}"
                )


def candidate_remotes(sites: Mapping[str, Site]) -> dict[str, tuple[str, ...]]:
    """Those that a site names. Or else the next by name at its rate, and then at other rates.

    A site with dates takes first those that recorded beside it for longest.
    """
    by_rate: dict[Fraction, list[str]] = {}
    for name in sorted(sites):
        if sites[name].magnetics_from is None:
            by_rate.setdefault(sites[name].sample_rate, []).append(name)
    has_dates, remotes = any(site.idle_spans for site in sites.values()), {}
    for name, site in sites.items():
        if site.remotes is not None:
            remotes[name] = tuple(dict.fromkeys(site.remotes))
            continue
        alike = by_rate.get(site.sample_rate, [])
        place = bisect_right(alike, name)
        every = chain(alike[place:], alike[:place], _at_other_rates(by_rate, site.sample_rate))
        others: Iterable[str] = (each for each in every if each not in (name, site.magnetics_from))
        if has_dates:
            shared_s = {other: _shared_s(site, sites[other]) for other in others}
            others = sorted(filter(shared_s.get, shared_s), key=lambda other: -shared_s[other])
        remotes[name] = tuple(islice(others, AUTOMATIC_REMOTES))
    return remotes


def _shared_s(one: Site, other: Site) -> float:
    both = (a.common(b) for a in one.spans for b in other.spans)
    return sum((span.end - span.start).total_seconds() for span in both if span)


def prompt_remotes(sites: Mapping[str, Site], name: str, remotes: Iterable[str]) -> tuple[str, ...]:
    slowest_hz = min(sites[name].sample_rate, SLOWEST_PROMPT_HZ)
    return tuple(remote for remote in remotes if sites[remote].sample_rate >= slowest_hz)


def _at_other_rates(by_rate: Mapping[Fraction, list[str]], rate_hz: Fraction) -> list[str]:
    """The nearest first, and faster ones before slower, since those serve every period."""
    faster = sorted(other for other in by_rate if other > rate_hz)
    slower = sorted(other for other in by_rate if SLOWEST_PROMPT_HZ <= other < rate_hz)
    nearest = (faster + slower[::-1])[:AUTOMATIC_REMOTES]
    return [name for other in nearest for name in by_rate[other]]
