"""`[sites.NAME.channels.CHANNEL]`: from a channel's raw values to the field."""

from bisect import bisect_right
from datetime import datetime
from fractions import Fraction
from functools import cached_property
from typing import Annotated

from pydantic import AfterValidator, BeforeValidator, Field

from mtwatch.config.responses.filter import Delay, Filter
from mtwatch.config.table import Table, moment
from mtwatch.config.units import UNITS, field_unit, known_unit
from mtwatch.model.errors import quoted
from mtwatch.model.samples import CHANNELS
from mtwatch.model.timebase import to_seconds


def _channel(value: str) -> str:
    if value not in CHANNELS:
        raise ValueError(f"unknown channel; use one of {', '.join(CHANNELS)}")
    return value


def _gain(value: float) -> float:
    if not 1e-30 < abs(value) < 1e30:
        raise ValueError("a gain must be a finite number other than zero")
    return value


def _unit(value: str) -> str:
    if (unit := known_unit(value)) is None:
        raise ValueError(f"{quoted(value)} is not a unit; use one of {', '.join(UNITS)}")
    return unit


ChannelName = Annotated[str, AfterValidator(_channel)]
Azimuth = Annotated[float, Field(ge=-360, le=360)]


class Setup(Table):
    """How a channel was recorded for a time."""

    gain: Annotated[float, AfterValidator(_gain)] = 1.0
    units: Annotated[str, AfterValidator(_unit)] | None = None  # of raw value * gain
    dipole_m: Annotated[float, Field(ge=0.01, le=1e7)] | None = None
    azimuth_deg: Azimuth | None = None
    delay_s: Delay = 0.0
    response: Annotated[list[Filter], Field(max_length=64)] = []
    ignore: bool = False

    def filters(self, rate_hz: Fraction) -> list[Filter]:
        return [each for each in self.response if each.serves(rate_hz)]

    def recorded_units(self, channel: str, rate_hz: Fraction) -> str:
        """Those of raw value * gain."""
        counted = any(each.ratio.output == "counts" for each in self.filters(rate_hz))
        return self.units or ("counts" if counted else field_unit(channel))

    def raw_per_field(self, channel: str, rate_hz: Fraction) -> float:
        """The raw value of 1 nT or 1 mV/km, but for the values of the filters.

        A ValueError says where the units fail to lead from the field to the samples.
        """
        steps = [each.ratio for each in self.filters(rate_hz) if each.ratio.input]
        recorded = self.recorded_units(channel, rate_hz)
        takers = [*(str(step.input) for step in steps), recorded]
        givers = [field_unit(channel), *(str(step.output) for step in steps)]
        scale = 1 / self.gain
        for giver, taker in zip(givers, takers, strict=True):
            given, taken = UNITS[giver], UNITS[taker]
            if (given.quantity, taken.quantity) == ("electric field", "voltage"):
                if self.dipole_m is None:
                    raise ValueError(f"values in {taker} need the dipole's length; add dipole_m")
                scale *= self.dipole_m / 1000
            elif given.quantity != taken.quantity:
                raise ValueError(self._missing_link(giver, taker))
            scale *= given.size / taken.size
        return scale

    def has_dipole(self, channel: str, rate_hz: Fraction) -> bool:
        """Whether `dipole_m` has a part in `raw_per_field`."""
        inputs = (each.ratio.input for each in self.filters(rate_hz) if each.ratio.input)
        first = next(inputs, self.recorded_units(channel, rate_hz))
        return channel.startswith("e") and UNITS[first].quantity == "voltage"

    def _missing_link(self, giver: str, taker: str) -> str:
        if self.units is None and UNITS[giver].quantity == "voltage":
            return f'the response gives {giver}; add the units of the samples, such as units = "mV"'
        return (
            f"nothing turns {giver} into {taker}; "
            f"correct `units`, or add a response in {taker} for each {giver}"
        )


class Change(Setup):
    """Keys that it does not give stay as they were."""

    at: Annotated[datetime, BeforeValidator(moment)]


class Channel(Setup):
    changes: Annotated[list[Change], Field(max_length=1000)] = []

    @cached_property
    def _timeline(self) -> tuple[list[Fraction], list[Setup]]:
        setups: dict[Fraction, Setup] = {}
        setup: Setup = self
        for change in sorted(self.changes, key=lambda change: change.at):
            given = {key: getattr(change, key) for key in change.model_fields_set - {"at"}}
            setup = setups[to_seconds(change.at)] = setup.model_copy(update=given)
        return list(setups), list(setups.values())

    @property
    def change_times_s(self) -> list[Fraction]:
        return self._timeline[0]

    def setup_at(self, time_s: Fraction) -> Setup:
        times_s, setups = self._timeline
        passed = bisect_right(times_s, time_s)
        return setups[passed - 1] if passed else self
