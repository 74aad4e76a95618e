"""`[sites.NAME]`"""

import json
import zlib
from datetime import datetime
from fractions import Fraction
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, ValidationInfo, field_validator, model_validator

from mtwatch.config.channel import Azimuth, Channel, ChannelName, Setup
from mtwatch.config.estimate import Method
from mtwatch.config.sources import Moment, Source
from mtwatch.config.table import Name, Rate, Table
from mtwatch.model.samples import CHANNELS
from mtwatch.model.spans import ALWAYS, Span, without
from mtwatch.model.timebase import describe_rate, iso, to_datetime

MOST_REMOTES = 8
BEFORE_ALL_S = Fraction(-(10**12))
PAIRS = (("hx", "hy"), ("ex", "ey"))
# Any closer, and resolving a pair into north and east multiplies its noise by more than four.
LEAST_ANGLE_DEG = 15
_AS_IT_COMES = Channel()
_Mains = Annotated[
    list[Annotated[float, Field(ge=10, le=1000)]],
    Field(max_length=3),
    BeforeValidator(lambda value: value if isinstance(value, list) else [value]),
]


def _has_response(table: dict[str, Any]) -> bool:
    changes = table.get("changes")
    tables = [table, *changes] if isinstance(changes, list) else [table]
    return any(isinstance(each, dict) and "response" in each for each in tables)


class Site(Table):
    sample_rate: Rate
    burst_rates: Annotated[list[Rate], Field(max_length=64)] = []
    sources: Annotated[list[Source], Field(max_length=32)] = []
    since: Moment | None = None
    until: Moment | None = None
    daemon: Name | None = None
    magnetics_from: Name | None = None
    remotes: Annotated[list[str], Field(max_length=MOST_REMOTES)] | None = None
    method: Method | None = None
    latitude: Annotated[float, Field(ge=-90, le=90)] | None = None
    longitude: Annotated[float, Field(ge=-180, le=180)] | None = None
    elevation_m: float | None = None
    mistaken_position: Annotated[list[float], Field(min_length=2, max_length=2)] | None = None
    declination_deg: Azimuth = 0.0
    mains_hz: _Mains = [50.0, 60.0]
    channels: dict[ChannelName, Channel] = {}

    @field_validator("channels", mode="before")
    @classmethod
    def _read_responses(cls, channels: Any, info: ValidationInfo) -> Any:
        if not isinstance(channels, dict) or "sample_rate" not in info.data:
            return channels
        rates_hz = [info.data["sample_rate"], *info.data.get("burst_rates", ())]
        folder, turned = (
            (info.context or {}).get("folder", Path()),
            info.data.get("declination_deg"),
        )
        channels = dict(channels)
        for name, table in channels.items():
            if name in CHANNELS and isinstance(table, dict) and _has_response(table):
                from mtwatch.config.inline_responses import with_files_read

                try:
                    channels[name] = with_files_read(table, name, rates_hz, folder, bool(turned))
                except ValueError as error:
                    raise ValueError(f"{name}: {error}") from None
        return channels

    @model_validator(mode="after")
    def _check_channels(self) -> Self:
        for time_s in (BEFORE_ALL_S, *self.change_times_s) if self.channels else ():
            when = "" if time_s == BEFORE_ALL_S else f" from {iso(to_datetime(time_s))}"
            for name in self.channels:
                try:
                    self._check_setup(name, time_s)
                except ValueError as error:
                    raise ValueError(f"channels.{name}{when}: {error}") from None
            for x, y in PAIRS:
                angle = (self.azimuth_deg(y, time_s) - self.azimuth_deg(x, time_s)) % 180
                ignored = self.setup(x, time_s).ignore or self.setup(y, time_s).ignore
                if not (ignored or LEAST_ANGLE_DEG <= angle <= 180 - LEAST_ANGLE_DEG):
                    raise ValueError(
                        f"channels: {x} and {y}{when} lie within {LEAST_ANGLE_DEG} degrees of one "
                        "line; give each its azimuth_deg"
                    )
        return self

    @model_validator(mode="after")
    def _check_dates(self) -> Self:
        if self.since and self.until and self.since >= self.until:
            raise ValueError("since must be before until")
        for source in self.sources:
            if source.span.common(Span(self.since, self.until)) is None:
                raise ValueError(f"a source {source.span} lies outside the site's own dates")
        return self

    def _check_setup(self, name: str, time_s: Fraction) -> None:
        setup = self.setup(name, time_s)
        if name == "hz" and setup.azimuth_deg is not None:
            raise ValueError("hz has no azimuth_deg; if it points up, make its gain negative")
        for rate_hz in () if setup.ignore else self.rates_hz:
            if setup.response and not setup.filters(rate_hz):
                raise ValueError(f"no response has {describe_rate(rate_hz)} in its rates; add one")
            setup.raw_per_field(name, rate_hz)
            if setup.dipole_m is not None and not setup.has_dipole(name, rate_hz):
                raise ValueError(
                    "dipole_m would have no effect; if the samples are a dipole's voltage, "
                    'add their units, such as units = "mV", and otherwise remove it'
                )

    def __hash__(self) -> int:
        """So that what follows from a site's calibration can be cached."""
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash(json.dumps(self.summary, sort_keys=True))

    @property
    def rates_hz(self) -> tuple[Fraction, ...]:
        """The continuous rate, then those of the bursts."""
        return tuple(dict.fromkeys([self.sample_rate, *self.burst_rates]))

    @cached_property
    def idle_spans(self) -> list[Span]:
        """When no logger served it: outside its dates, or outside those of all its sources."""
        served = [source.span for source in self.sources if source.names_a_logger] or [ALWAYS]
        return without([ALWAYS], filter(None, map(Span(self.since, self.until).common, served)))

    @cached_property
    def spans(self) -> list[Span]:
        """When it records, in order."""
        return without([ALWAYS], self.idle_spans)

    @property
    def finished_at(self) -> datetime | None:
        return self.spans[-1].until

    def is_finished(self, now: datetime) -> bool:
        return self.finished_at is not None and self.finished_at <= now

    def is_recording(self, now: datetime) -> bool:
        return any(span.start <= now < span.end for span in self.spans)

    @cached_property
    def change_times_s(self) -> list[Fraction]:
        """When the setup of any channel changed, in order."""
        return sorted({time_s for each in self.channels.values() for time_s in each.change_times_s})

    def setup(self, channel: str, time_s: Fraction) -> Setup:
        return self.channels.get(channel, _AS_IT_COMES).setup_at(time_s)

    def azimuth_deg(self, channel: str, time_s: Fraction) -> float:
        """Of a horizontal channel, clockwise from true north."""
        given = self.setup(channel, time_s).azimuth_deg
        return self.declination_deg + (90.0 * channel.endswith("y") if given is None else given)

    @cached_property
    def summary(self) -> dict[str, Any]:
        """The keys that bear on an estimate, with a digest in place of each long list."""
        keys = self.model_dump(mode="json", exclude_unset=True, exclude={"sources"})
        for channel in keys.get("channels", {}).values():
            for setup in (channel, *channel.get("changes", ())):
                for each in setup.get("response", ()):
                    for key in each.keys() & {"table", "numerator", "denominator"}:
                        each[key] = f"crc32 {zlib.crc32(repr(each[key]).encode()):08x}"
        return keys
