"""Options of the commands that read files of time series."""

from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from mtwatch.streams.files import ReadOptions


class DateOrder(StrEnum):
    DMY = "dmy"
    MDY = "mdy"


SiteOption = Annotated[
    str | None,
    typer.Option("--site", metavar="NAME", help="The site of all files, whatever they say."),
]
DateOrderOption = Annotated[
    DateOrder | None,
    typer.Option("--date-order", help="Whether 01/02/2024 has the day or the month first."),
]


def read_options(site: str | None, date_order: DateOrder | None) -> "ReadOptions":
    from mtwatch.streams.files import ReadOptions

    if date_order is None:
        return ReadOptions(site)
    return ReadOptions(site, "dmy" if date_order == DateOrder.DMY else "mdy")
