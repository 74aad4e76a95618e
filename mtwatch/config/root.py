"""The whole config, and the checks that span its tables."""

from functools import cached_property
from typing import Annotated, Self

from pydantic import Field, model_validator

from mtwatch.config.alerts import Alerts, Notices
from mtwatch.config.borrowing import with_borrowed_calibration
from mtwatch.config.buffers import affordable_windows
from mtwatch.config.deployments import Deployment, check_deployments, deployments
from mtwatch.config.despike import Despike
from mtwatch.config.estimate import Estimate, Method
from mtwatch.config.inversion import Inversion
from mtwatch.config.modes import Modes
from mtwatch.config.remotes import (
    candidate_remotes,
    check_remotes,
    first_remotes,
    prompt_remotes,
)
from mtwatch.config.service import Broker, Retention
from mtwatch.config.site import Site
from mtwatch.config.table import Name, Positive, Table
from mtwatch.config.web import Readiness, Web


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
    alerts: Alerts = Alerts()
    notices: Notices = Notices()
    web: Web = Web()
    readiness: Readiness = Readiness()
    retention: Retention = Retention()
    sites: dict[Name, Site] = {}

    @model_validator(mode="after")
    def _check_sites(self) -> Self:
        if not self.sites:
            raise ValueError("no sites; add a table such as [sites.A] with sample_rate = 1.0")
        check_remotes(self.sites)
        self.__dict__["sites"] = with_borrowed_calibration(self.sites)  # not yet handed out
        check_deployments(self.deployments)
        self.alerts.check_sites(self.sites)
        for name in self.sites:
            if self.method(name) not in ("auto", "ss") and not self.remotes[name]:
                raise ValueError(
                    f"sites.{name}: method {self.method(name)} needs a remote; "
                    "add another site, or use method auto"
                )
        return self

    @model_validator(mode="after")
    def _size_buffers(self) -> Self:
        windows = affordable_windows(self.sites.values(), self.estimate)
        if windows != self.estimate.buffer_windows:  # frozen, but not yet handed out
            self.__dict__["estimate"] = self.estimate.model_copy(update={"buffer_windows": windows})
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
    def deployments(self) -> dict[str, list[Deployment]]:
        return deployments(self.sites)

    @cached_property
    def remotes(self) -> dict[str, tuple[str, ...]]:
        return candidate_remotes(self.sites, self.first_remotes)

    @cached_property
    def first_remotes(self) -> dict[str, tuple[str, ...]]:
        """Those that the despiker and interval estimates use."""
        return first_remotes(self.sites)

    @cached_property
    def span_remotes(self) -> dict[str, tuple[str, ...]]:
        """Those that are prompt enough for interval estimates and spectral blocks."""
        return {
            name: prompt_remotes(self.sites, name, every) for name, every in self.remotes.items()
        }
