"""The whole config, and the checks that span its tables."""

from fractions import Fraction
from functools import cached_property
from typing import Annotated, Self

from pydantic import Field, model_validator

from mtwatch.config.despike import Despike
from mtwatch.config.estimate import Estimate, Method
from mtwatch.config.inversion import Inversion
from mtwatch.config.modes import Modes
from mtwatch.config.service import Broker, Retention
from mtwatch.config.site import Site
from mtwatch.config.table import Name, Positive, Table, hint
from mtwatch.errors import quoted

# Two partners allow a vote and a second reference, and keep the cost linear in sites.
AUTOMATIC_REMOTES = 2


class Config(Table):
    name: Name = "main"
    database: str = "sqlite:///mtwatch.db"
    max_wait_s: Annotated[float, Field(ge=0, le=86400)] = 120.0
    longest_backlog_days: Positive = 90.0
    broker: Broker = Broker()
    despike: Despike = Despike()
    estimate: Estimate = Estimate()
    modes: Modes = Modes()
    inversion: Inversion = Inversion()
    retention: Retention = Retention()
    sites: dict[Name, Site] = {}

    @model_validator(mode="after")
    def _check_sites(self) -> Self:
        if not self.sites:
            raise ValueError("no sites; add a table such as [sites.A] with sample_rate = 1.0")
        for name, site in self.sites.items():
            for remote in site.remotes or ():
                place = f"sites.{name}.remotes: {quoted(remote)}"
                if remote not in self.sites:
                    raise ValueError(f"{place} is not a site; {hint(remote, list(self.sites))}")
                if self.sites[remote].sample_rate != site.sample_rate:
                    raise ValueError(f"{place} has another sample_rate; name one with the same")
            if self.method(name) not in ("auto", "ss") and not self.remotes[name]:
                raise ValueError(
                    f"sites.{name}: method {self.method(name)} needs a remote; "
                    "add a site with the same sample_rate, or use method auto"
                )
        return self

    def method(self, site: str) -> Method:
        return self.sites[site].method or self.estimate.method

    def owned_sites(self) -> list[str]:
        """Those that this daemon serves. Among several, a site that names none is `main`'s."""
        if not self.is_shared:
            return sorted(self.sites)
        return sorted(
            name for name, site in self.sites.items() if (site.daemon or "main") == self.name
        )

    @property
    def is_shared(self) -> bool:
        """Whether several daemons divide the sites among them."""
        return any(site.daemon for site in self.sites.values())

    @cached_property
    def remotes(self) -> dict[str, tuple[str, ...]]:
        """Each site's candidate remotes: those named, or the next ones at its rate by name."""
        by_rate: dict[Fraction, list[str]] = {}
        for name in sorted(self.sites):
            by_rate.setdefault(self.sites[name].sample_rate, []).append(name)
        remotes = {}
        for names in by_rate.values():
            for place, name in enumerate(names):
                steps = range(1, min(AUTOMATIC_REMOTES + 1, len(names)))
                following = [names[(place + step) % len(names)] for step in steps]
                named = self.sites[name].remotes
                remotes[name] = tuple(following if named is None else dict.fromkeys(named))
        return remotes
