"""`[sites.NAME]`"""

from fractions import Fraction
from typing import Annotated

from pydantic import Field

from mtwatch.config.channel import Channel, ChannelName
from mtwatch.config.estimate import Method
from mtwatch.config.sources import Source
from mtwatch.config.table import Name, Rate, Table
from mtwatch.samples import CHANNELS


class Site(Table):
    sample_rate: Rate
    burst_rates: Annotated[list[Rate], Field(max_length=4)] = []
    sources: Annotated[list[Source], Field(max_length=32)] = []
    daemon: Name | None = None
    remotes: Annotated[list[str], Field(max_length=8)] | None = None
    method: Method | None = None
    latitude: Annotated[float, Field(ge=-90, le=90)] | None = None
    longitude: Annotated[float, Field(ge=-180, le=180)] | None = None
    elevation_m: float | None = None
    channels: dict[ChannelName, Channel] = {}

    @property
    def rates_hz(self) -> tuple[Fraction, ...]:
        """The continuous rate, then those of the bursts."""
        return tuple(dict.fromkeys([self.sample_rate, *self.burst_rates]))

    @property
    def gains(self) -> tuple[float, ...]:
        return tuple(self.channels.get(name, Channel()).gain for name in CHANNELS)
