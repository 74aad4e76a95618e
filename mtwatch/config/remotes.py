"""Which sites serve each site as remotes."""

from bisect import bisect_right
from collections.abc import Iterable, Mapping
from fractions import Fraction
from itertools import chain

import numpy as np

from mtwatch.config.site import MOST_REMOTES, Site
from mtwatch.config.table import hint
from mtwatch.model.arrays import Floats
from mtwatch.model.errors import quoted

# Two remotes allow a vote and a second reference, and keep the cost linear in sites.
AUTOMATIC_REMOTES = 2
# A small array can afford more candidates for its best estimates, which measure their worth.
MORE_CANDIDATES, SMALL_ARRAY = 4, 32
# A remote that is closer may share the site's noise. A rule of thumb: railways reach much further.
CLOSE_BY_KM = 5.0
EARTH_RADIUS_KM = 6371.0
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


def first_remotes(sites: Mapping[str, Site]) -> dict[str, tuple[str, ...]]:
    """Those that a site names, or else two for every part of its time."""
    return _remotes(sites, AUTOMATIC_REMOTES)


def candidate_remotes(
    sites: Mapping[str, Site], first: Mapping[str, tuple[str, ...]]
) -> dict[str, tuple[str, ...]]:
    """The `first` remotes, and in a small array some more at the site's own rate."""
    if len(sites) > SMALL_ARRAY:
        return dict(first)
    remotes = {}
    for name, more in _remotes(sites, MORE_CANDIDATES).items():
        alike = (each for each in more if sites[each].sample_rate == sites[name].sample_rate)
        remotes[name] = tuple(dict.fromkeys([*first[name], *alike]))[:MOST_REMOTES]
    return remotes


def _remotes(sites: Mapping[str, Site], at_a_time: int) -> dict[str, tuple[str, ...]]:
    """The nearest that are not close by come first: they share most of the source and no noise.

    Those with no position follow in the order of names, then those close by, then other rates.
    """
    by_rate: dict[Fraction, list[str]] = {}
    for name in sorted(sites):
        if sites[name].magnetics_from is None:
            by_rate.setdefault(sites[name].sample_rate, []).append(name)
    positions = {name: (site.latitude, site.longitude) for name, site in sites.items()}
    placed = {
        rate_hz: np.array([positions[n] for n in names], float)
        for rate_hz, names in by_rate.items()
    }
    recorded_s, remotes = _recorded_s(sites), {}
    for name, site in sites.items():
        if site.remotes is not None:
            remotes[name] = tuple(dict.fromkeys(site.remotes))
            continue
        alike = by_rate.get(site.sample_rate, [])
        order = np.roll(np.arange(len(alike)), -bisect_right(alike, name))
        if alike and site.latitude is not None:
            apart_km = distances_km(
                np.array(positions[name], float), placed[site.sample_rate][order]
            )
            rank = np.where(
                apart_km < CLOSE_BY_KM, 1e6 - apart_km, np.nan_to_num(apart_km, nan=1e5)
            )
            order = order[rank.argsort(kind="stable")]
        every = chain((alike[n] for n in order), _at_other_rates(by_rate, site.sample_rate))
        others = (each for each in every if each not in (name, site.magnetics_from))
        remotes[name] = _covering(name, others, recorded_s, at_a_time)
    return remotes


def _recorded_s(sites: Mapping[str, Site]) -> dict[str, Floats]:
    """For how long each site records between each date of any site and the next."""
    ends = {name: [(s.start, s.end) for s in site.spans] for name, site in sites.items()}
    ends_s = {name: [t.timestamp() for t in chain(*each)] for name, each in ends.items()}
    dates_s = np.unique(list(chain(*ends_s.values())))
    return {
        name: np.diff(dates_s) * (np.searchsorted(each, dates_s[:-1], "right") % 2)
        for name, each in ends_s.items()
    }


def _covering(
    name: str, others: Iterable[str], recorded_s: Mapping[str, Floats], at_a_time: int
) -> tuple[str, ...]:
    """Each of `others` in turn that records at a time when the site still has too few.

    So a site that is finished stays a remote for the past. Of too many, the longest serving stay.
    """
    lacking, chosen = at_a_time * (recorded_s[name] > 0), []
    for other in others:
        if not lacking.any():
            break
        if (served := (lacking > 0) & (recorded_s[other] > 0)).any():
            chosen.append(other)
            lacking -= served
    longest = sorted(chosen, key=lambda other: -recorded_s[other] @ (recorded_s[name] > 0))
    return tuple(other for other in chosen if other in longest[:MOST_REMOTES])


def is_close_by(site: Site, other: Site) -> bool:
    """False unless both have a position."""
    here, there = (np.array([each.latitude, each.longitude], float) for each in (site, other))
    return bool(distances_km(here, there[None])[0] < CLOSE_BY_KM)


def distances_km(here_deg: Floats, others_deg: Floats) -> Floats:
    """(n,) on a sphere, from one latitude and longitude to (n, 2) others; NaN if unknown."""
    here, others = np.radians(here_deg), np.radians(others_deg)
    north, east = (np.sin((others - here) / 2) ** 2).T
    haversine = north + np.cos(here[0]) * np.cos(others[:, 0]) * east
    return np.asarray(2 * EARTH_RADIUS_KM * np.arcsin(np.sqrt(np.minimum(haversine, 1))))


def prompt_remotes(sites: Mapping[str, Site], name: str, remotes: Iterable[str]) -> tuple[str, ...]:
    slowest_hz = min(sites[name].sample_rate, SLOWEST_PROMPT_HZ)
    return tuple(remote for remote in remotes if sites[remote].sample_rate >= slowest_hz)


def _at_other_rates(by_rate: Mapping[Fraction, list[str]], rate_hz: Fraction) -> list[str]:
    """The nearest first, and faster ones before slower, since those serve every period."""
    faster = sorted(other for other in by_rate if other > rate_hz)
    slower = sorted(other for other in by_rate if SLOWEST_PROMPT_HZ <= other < rate_hz)
    nearest = (faster + slower[::-1])[:AUTOMATIC_REMOTES]
    return [name for other in nearest for name in by_rate[other]]
