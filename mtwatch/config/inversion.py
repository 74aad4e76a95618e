"""`[inversion]`"""

from typing import Annotated, Literal

from pydantic import Field

from mtwatch.config.table import Positive, Table


class Inversion(Table):
    enabled: bool = True
    every_s: Positive = 900.0
    response: Literal["det", "xy", "yx"] = "det"
    error_floor: Annotated[float, Field(ge=0.0001, le=0.5)] = 0.025
