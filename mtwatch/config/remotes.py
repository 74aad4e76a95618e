"""Which sites serve each site as remotes."""

from collections.abc import Iterable, Mapping
from fractions import Fraction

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
    """Those that a site names. Or else the next by name at its rate, and then at other rates."""
    by_rate: dict[Fraction, list[str]] = {}
    for name in sorted(sites):
        by_rate.setdefault(sites[name].sample_rate, []).append(name)
    remotes = {}
    for rate_hz, names in by_rate.items():
        others = _at_other_rates(by_rate, rate_hz)
        for place, name in enumerate(names):
            steps = range(1, min(AUTOMATIC_REMOTES + 1, len(names)))
            following = [names[(place + step) % len(names)] for step in steps]
            chosen, named = (following + others)[:AUTOMATIC_REMOTES], sites[name].remotes
            remotes[name] = tuple(chosen if named is None else dict.fromkeys(named))
    return remotes


def prompt_remotes(sites: Mapping[str, Site], name: str, remotes: Iterable[str]) -> tuple[str, ...]:
    slowest_hz = min(sites[name].sample_rate, SLOWEST_PROMPT_HZ)
    return tuple(remote for remote in remotes if sites[remote].sample_rate >= slowest_hz)


def _at_other_rates(by_rate: Mapping[Fraction, list[str]], rate_hz: Fraction) -> list[str]:
    """The nearest first, and faster ones before slower, since those serve every period."""
    faster = sorted(other for other in by_rate if other > rate_hz)
    slower = sorted(other for other in by_rate if SLOWEST_PROMPT_HZ <= other < rate_hz)
    nearest = (faster + slower[::-1])[:AUTOMATIC_REMOTES]
    return [name for other in nearest for name in by_rate[other][:AUTOMATIC_REMOTES]]
