"""Which sites serve each site as remotes."""

from collections.abc import Mapping
from fractions import Fraction

from mtwatch.config.site import Site
from mtwatch.config.table import hint
from mtwatch.errors import quoted

# Two partners allow a vote and a second reference, and keep the cost linear in sites.
AUTOMATIC_REMOTES = 2


def check_remotes(sites: Mapping[str, Site]) -> None:
    for name, site in sites.items():
        for remote in site.remotes or ():
            place = f"sites.{name}.remotes: {quoted(remote)}"
            if remote not in sites:
                raise ValueError(f"{place} is not a site; {hint(remote, list(sites))}")
            if sites[remote].sample_rate != site.sample_rate:
                raise ValueError(f"{place} has another sample_rate; name one with the same")


def candidate_remotes(sites: Mapping[str, Site]) -> dict[str, tuple[str, ...]]:
    """Those that a site names, or the next ones at its rate by name."""
    by_rate: dict[Fraction, list[str]] = {}
    for name in sorted(sites):
        by_rate.setdefault(sites[name].sample_rate, []).append(name)
    remotes = {}
    for names in by_rate.values():
        for place, name in enumerate(names):
            steps = range(1, min(AUTOMATIC_REMOTES + 1, len(names)))
            following = [names[(place + step) % len(names)] for step in steps]
            named = sites[name].remotes
            remotes[name] = tuple(following if named is None else dict.fromkeys(named))
    return remotes
