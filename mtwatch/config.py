"""The config: what each key means is in docs/configuration.md."""

import difflib
import re
import tomllib
from fractions import Fraction
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    ValidationError,
    model_validator,
)

from mtwatch.errors import ConfigError, InputError, quoted
from mtwatch.samples import CHANNELS
from mtwatch.text import read_text
from mtwatch.timebase import parse_rate

LARGEST_CONFIG_BYTES = 4_000_000
# Two partners allow a vote and a second reference, and keep the cost linear in sites.
AUTOMATIC_REMOTES = 2

Method = Literal["auto", "ss", "rr", "sns-ls-ls", "sns-rr-ls", "sns-rr-rr"]


def _rate(value: object) -> Fraction:
    try:
        return parse_rate(value)
    except InputError as error:
        raise ValueError(str(error)) from None


def _name(value: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]{0,63}", value):
        raise ValueError(f"{quoted(value)} is not a name; use up to 64 letters, digits, _ and -")
    return value


def _channel(value: str) -> str:
    if value not in CHANNELS:
        raise ValueError(f"unknown channel; use one of {', '.join(CHANNELS)}")
    return value


def _gain(value: float) -> float:
    if not 1e-30 < abs(value) < 1e30:
        raise ValueError("a gain must be a finite number other than zero")
    return value


Name = Annotated[str, AfterValidator(_name)]
Rate = Annotated[Fraction, PlainValidator(_rate), PlainSerializer(str)]
Positive = Annotated[float, Field(gt=0, le=1e12)]
Share = Annotated[float, Field(ge=0, le=1)]
File = Annotated[Path, Field(strict=False)]


class _Table(BaseModel):
    model_config = ConfigDict(frozen=True, strict=True, allow_inf_nan=False, extra="forbid")

    @model_validator(mode="before")
    @classmethod
    def _name_unknown_keys(cls, table: Any) -> Any:
        for key in table if isinstance(table, dict) else ():
            if key not in cls.model_fields:
                raise ValueError(f"unknown key {quoted(key)}; {_hint(key, list(cls.model_fields))}")
        return table


class Channel(_Table):
    gain: Annotated[float, AfterValidator(_gain)] = 1.0


class Site(_Table):
    sample_rate: Rate
    remotes: Annotated[list[str], Field(max_length=8)] | None = None
    method: Method | None = None
    latitude: Annotated[float, Field(ge=-90, le=90)] | None = None
    longitude: Annotated[float, Field(ge=-180, le=180)] | None = None
    elevation_m: float | None = None
    channels: dict[Annotated[str, AfterValidator(_channel)], Channel] = {}

    @property
    def gains(self) -> tuple[float, ...]:
        return tuple(self.channels.get(name, Channel()).gain for name in CHANNELS)


class Broker(_Table):
    url: str = "mqtt://127.0.0.1:1883"
    embedded: bool = False
    username: str | None = None
    password_env: str | None = None
    password_file: File | None = None
    ca_file: File | None = None
    cert_file: File | None = None
    key_file: File | None = None


class Despike(_Table):
    mode: Literal["samples", "windows", "off"] = "samples"
    magnetic_deviations: Positive = 5.0
    electric_deviations: Positive = 6.0
    threshold_floor: Positive = 0.4
    longest_fill_samples: Annotated[int, Field(ge=0, le=256)] = 64


class Estimate(_Table):
    method: Method = "auto"
    selection: Literal["adaptive", "paper", "off"] = "adaptive"
    coherence_min: Share = 0.0
    coherence_max: Share = 1.0
    polarisation: bool = True
    md_threshold: Positive = 3.33
    shortest_period_s: Positive | None = None
    longest_period_s: Positive = 20000.0
    buffer_windows: Annotated[int, Field(ge=512, le=1_000_000)] = 8192
    every_s: Positive = 60.0
    intervals_s: list[Annotated[int, Field(ge=1, le=10**9)]] = [3600, 86400, 30 * 86400]

    @model_validator(mode="after")
    def _check_ranges(self) -> Self:
        if self.coherence_min >= self.coherence_max:
            raise ValueError("coherence_min must be less than coherence_max")
        if (self.shortest_period_s or 0) >= self.longest_period_s:
            raise ValueError("shortest_period_s must be less than longest_period_s")
        return self


class Retention(_Table):
    raw_days: Positive | None = None
    raw_gigabytes: Positive | None = None


class Config(_Table):
    name: Name = "main"
    database: str = "sqlite:///mtwatch.db"
    max_wait_s: Annotated[float, Field(ge=0, le=86400)] = 120.0
    broker: Broker = Broker()
    despike: Despike = Despike()
    estimate: Estimate = Estimate()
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
                    raise ValueError(f"{place} is not a site; {_hint(remote, list(self.sites))}")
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


def _hint(word: str, choices: list[str]) -> str:
    close = difflib.get_close_matches(word.lower()[:80], choices, n=1, cutoff=0.5)
    return f"did you mean {close[0]}?" if close else f"use one of {', '.join(choices[:12])}"


def _describe(error: ValidationError) -> str:
    first = error.errors()[0]
    place = ".".join(quoted(part).strip("'") for part in first["loc"] if part != "[key]")
    if first["type"] == "value_error":
        cause = first["msg"].removeprefix("Value error, ")
    elif first["type"] == "missing":
        cause = "this key is required; add it"
    elif first["type"] in ("model_type", "dict_type"):
        cause = f"must be a table; write [{place}] and put its keys below"
    else:
        cause = f"{first['msg'].removeprefix('Input ')}, not {quoted(first['input'])}"
    return f"{place}: {cause}" if place else cause


def parse_config(table: dict[str, Any], source: str = "config") -> Config:
    try:
        return Config.model_validate(table)
    except ValidationError as error:
        raise ConfigError(f"{source}: {_describe(error)}") from None


def load_config(path: Path) -> Config:
    if not path.exists():
        raise ConfigError(f"{path}: no such file; `mtwatch init` writes one, or give --config")
    try:
        table = tomllib.loads(read_text(path, LARGEST_CONFIG_BYTES))
    except (tomllib.TOMLDecodeError, ValueError) as error:
        raise ConfigError(f"{path}: not valid TOML: {error}; mend that line") from None
    except RecursionError:
        raise ConfigError(f"{path}: tables or lists are nested too deeply") from None
    return parse_config(table, str(path))
