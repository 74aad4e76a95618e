"""Options of the commands that read files of time series."""

from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from mtwatch.formats.recordings import ReadOptions


class DateOrder(StrEnum):
    DMY = "dmy"
    MDY = "mdy"
    YMD = "ymd"


SiteOption = Annotated[
    str | None,
    typer.Option(
        "--site",
        metavar="NAME",
        help="The site of the files; in a file of several, the one to read.",
    ),
]
DateOrderOption = Annotated[
    DateOrder | None,
    typer.Option("--date-order", help="The order of day, month and year in 01/02/24."),
]


def read_options(site: str | None, date_order: DateOrder | None) -> "ReadOptions":
    from mtwatch.formats.recordings import ReadOptions

    return ReadOptions(site, None if date_order is None else date_order.value)
