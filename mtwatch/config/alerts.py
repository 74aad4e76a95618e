"""`[alerts]` and `[notices]`"""

import re
from collections.abc import Collection
from datetime import datetime
from typing import Annotated, Literal, Self, get_args

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from mtwatch.config.table import File, Name, Positive, Table, hint, moment
from mtwatch.model.errors import quoted

Kind = Literal[
    "broker_down",
    "broker_dropped",
    "clock_offset",
    "data_stale",
    "database_down",
    "dead_channel",
    "disk_low",
    "electrode_drift",
    "housekeeping",
    "link_silent",
    "messages_refused",
    "noise_onset",
    "periodic_gaps",
    "polarity",
    "session_lost",
    "third_mode",
    "transfer_change",
]
KINDS: tuple[Kind, ...] = get_args(Kind)
# The parts of the installation check
CHECKS = (
    *("channels", "levels", "steady_field", "magnetic_orientation", "electric_orientation"),
    *("clock", "lines", "coherence", "remotes"),
)
Severity = Literal["warning", "critical"]
MQTT = "mqtt"  # the name of the receiver that is the daemon's own broker


def known_kind(word: str) -> str:
    if word not in KINDS:
        raise ValueError(f"{quoted(word)} is not a kind of alert; {hint(word, list(KINDS))}")
    return word


def _known_check(word: str) -> str:
    if word not in CHECKS:
        raise ValueError(f"{quoted(word)} is not an installation check; {hint(word, list(CHECKS))}")
    return word


_NotNegative = Annotated[float, Field(ge=0, le=1e9)]
_Moment = Annotated[datetime, BeforeValidator(moment)]


class Delays(Table):
    fire_after_s: _NotNegative | None = None
    clear_after_s: _NotNegative | None = None


class Limit(Table):
    """On a housekeeping reading."""

    reading: Name
    below: float | None = None
    above: float | None = None
    margin: _NotNegative = 0.0
    sites: list[Name] | None = None
    severity: Severity = "warning"

    @model_validator(mode="after")
    def _check_bounds(self) -> Self:
        if self.below is None and self.above is None:
            raise ValueError("a limit needs below or above; add one")
        if None not in (self.below, self.above) and self.range[0] >= self.range[1]:
            raise ValueError("below + margin must be less than above - margin")
        return self

    @property
    def range(self) -> tuple[float, float]:
        """Within which a reading ends the alert."""
        lowest = float("-inf") if self.below is None else self.below
        highest = float("inf") if self.above is None else self.above
        return lowest + self.margin, highest - self.margin


class Baseline(Table):
    start: _Moment
    end: _Moment | None = None

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.end is not None and self.end <= self.start:
            raise ValueError("start must be before end")
        return self


class Alerts(Table):
    enabled: bool = True
    change_percent: Annotated[float, Field(ge=0.1, le=1000)] = 3.0
    stale_s: Positive = 900.0
    least_free_gigabytes: _NotNegative = 1.0
    delays: dict[Annotated[str, AfterValidator(known_kind)], Delays] = {}
    limits: Annotated[list[Limit], Field(max_length=1000)] = []
    baselines: dict[Name, Baseline] = {}
    accepted: dict[Name, list[Annotated[str, AfterValidator(_known_check)]]] = {}

    def check_sites(self, sites: Collection[str]) -> None:
        named = [("baselines", site) for site in self.baselines]
        named += [("accepted", site) for site in self.accepted]
        named += [("limits", site) for limit in self.limits for site in limit.sites or ()]
        for key, site in named:
            if site not in sites:
                raise ValueError(
                    f"alerts.{key}: {quoted(site)} is not a site; {hint(site, list(sites))}"
                )


class Receiver(Table):
    """Its URL is a secret."""

    type: Literal["webhook", "apprise"]
    url_env: str | None = None
    url_file: File | None = None

    @model_validator(mode="after")
    def _check_one_source(self) -> Self:
        if (self.url_env is None) == (self.url_file is None):
            raise ValueError("give one of url_env and url_file, which says where the URL is kept")
        return self


def _receiver_name(name: str) -> str:
    if name == MQTT:
        raise ValueError("this name stands for the broker; choose another")
    return name


def _page_url(url: str) -> str:
    """Notices carry it, so it must hold no password."""
    if len(url) > 200 or not re.fullmatch(r"https?://[\w.:\[\]-]+(/[\w./~%-]*)?", url, re.ASCII):
        raise ValueError("write the page's plain address, such as https://mt.example.org/survey/")
    return url if url.endswith("/") else f"{url}/"


class Notices(Table):
    """It may point to secrets, so it is never stored."""

    mqtt: bool = True
    page_url: Annotated[str, AfterValidator(_page_url)] | None = None
    group_s: Annotated[float, Field(ge=0, le=86400)] = 30.0
    digest_hour: Annotated[int, Field(ge=0, le=23)] | None = None
    receivers: Annotated[
        dict[Annotated[Name, AfterValidator(_receiver_name)], Receiver], Field(max_length=16)
    ] = {}
