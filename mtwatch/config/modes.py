"""`[modes]`"""

from typing import Annotated

from pydantic import Field

from mtwatch.config.table import Positive, Table


class Modes(Table):
    enabled: bool = True
    every_s: Positive = 900.0
    count: Annotated[int, Field(ge=2, le=10)] = 4
