"""`[despike]`; docs/despiking.md explains the keys."""

from typing import Annotated, Literal

from pydantic import Field

from mtwatch.config.table import Positive, Table


class Despike(Table):
    mode: Literal["samples", "windows", "off"] = "samples"
    magnetic_deviations: Positive = 5.0
    electric_deviations: Positive = 6.0
    threshold_floor: Positive = 0.4
    longest_fill_samples: Annotated[int, Field(ge=0, le=256)] = 64
    notch_lines: bool = True
