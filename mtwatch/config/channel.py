"""`[sites.NAME.channels.CHANNEL]`: from a channel's raw values to the field."""

from typing import Annotated

from pydantic import AfterValidator

from mtwatch.config.table import Table
from mtwatch.samples import CHANNELS


def _channel(value: str) -> str:
    if value not in CHANNELS:
        raise ValueError(f"unknown channel; use one of {', '.join(CHANNELS)}")
    return value


def _gain(value: float) -> float:
    if not 1e-30 < abs(value) < 1e30:
        raise ValueError("a gain must be a finite number other than zero")
    return value


ChannelName = Annotated[str, AfterValidator(_channel)]


class Channel(Table):
    gain: Annotated[float, AfterValidator(_gain)] = 1.0
