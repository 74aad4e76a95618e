"""One stage of a channel's `response`: its output over its input, under exp(+iwt)."""

from fractions import Fraction
from functools import cached_property
from itertools import pairwise
from typing import Annotated, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from mtwatch.config.table import Positive, Rate, Table
from mtwatch.config.units import PLAIN_RATIO, Ratio, parse_ratio
from mtwatch.model.arrays import Bools, Complexes, Floats

MOST_ROWS = 20_000
# Tables give frequencies to a few digits, so one that is this close to an end is within them.
_ROUNDING = 1.0001


Delay = Annotated[float, Field(ge=-86400, le=86400)]
_Roots = Annotated[
    list[Annotated[list[float], Field(min_length=2, max_length=2)]], Field(max_length=64)
]
_Row = Annotated[list[float], Field(min_length=3, max_length=3)]
_Coefficients = Annotated[list[float], Field(min_length=1, max_length=MOST_ROWS)]


class Filter(Table):
    """The product of all the parts that are given."""

    name: Annotated[str, Field(max_length=256)] = ""
    units: Annotated[str, AfterValidator(lambda text: str(parse_ratio(text)))] = PLAIN_RATIO
    rates: list[Rate] = []  # of the samples that passed through it; all, if none is named
    factor: float = 1.0
    delay_s: Delay = 0.0
    zeros: _Roots = []  # real and imaginary part, in rad/s
    poles: _Roots = []
    table: Annotated[list[_Row], Field(max_length=MOST_ROWS)] = []  # Hz, amplitude, degrees
    numerator: _Coefficients = [1.0]  # of a digital filter, in rising powers of 1/z
    denominator: _Coefficients = [1.0]
    input_rate_hz: Positive | None = None

    @model_validator(mode="after")
    def _check_parts(self) -> Self:
        rising = all(low[0] < high[0] for low, high in pairwise(self.table))
        if len(self.table) == 1 or not rising or any(min(row[:2]) <= 0 for row in self.table):
            raise ValueError(
                "table needs two or more rows of [Hz, amplitude, degrees], "
                "with rising frequencies and amplitudes above zero"
            )
        if max(len(self.numerator), len(self.denominator)) > 1 and self.input_rate_hz is None:
            raise ValueError("a digital filter needs input_rate_hz; add it")
        if not (self.factor and any(self.numerator) and any(self.denominator)):
            raise ValueError("factor, numerator and denominator must not be zero")
        return self

    @cached_property
    def ratio(self) -> Ratio:
        return parse_ratio(self.units)

    def serves(self, rate_hz: Fraction) -> bool:
        return not self.rates or rate_hz in self.rates

    def covers(self, frequency_hz: Floats) -> Bools:
        lowest, highest = (self.table[0][0], self.table[-1][0]) if self.table else (0, np.inf)
        return (lowest / _ROUNDING <= frequency_hz) & (frequency_hz <= highest * _ROUNDING)

    def at(self, frequency_hz: Floats) -> Complexes:
        """In its own `units`, less any "per hertz". NaN beyond the ends of a table."""
        s = 2j * np.pi * frequency_hz
        value: Complexes = np.asarray(self.factor * np.exp(-s * self.delay_s))
        for zero in self.zeros:
            value *= s - complex(*zero)
        for pole in self.poles:
            value /= s - complex(*pole)
        step = np.exp(-s / self.input_rate_hz) if self.input_rate_hz else 1.0
        value *= np.polyval(self.numerator[::-1], step) / np.polyval(self.denominator[::-1], step)
        if self.table:
            value *= self._interpolate(frequency_hz)
        return np.asarray(value * frequency_hz if self.ratio.per_hz else value)

    def _interpolate(self, frequency_hz: Floats) -> Complexes:
        """Straight in the logarithms, which is exact for a coil's rise with frequency."""
        known_hz, amplitude, degrees = np.array(self.table).T
        logarithm = np.log(amplitude) + 1j * np.unwrap(np.radians(degrees))
        value = np.exp(np.interp(np.log(frequency_hz), np.log(known_hz), logarithm))
        return np.where(self.covers(frequency_hz), value, np.nan)
