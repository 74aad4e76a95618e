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
StartOption = Annotated[
    str | None,
    typer.Option("--start", metavar="TIME", help="Of the first row of a table without times."),
]
RateOption = Annotated[
    str | None, typer.Option("--rate", metavar="HZ", help="Of a table without times.")
]
HeaderOption = Annotated[
    str | None,
    typer.Option("--header", metavar="NAMES", help="Of a table without a heading: hx,hy,hz,ex,ey."),
]


def read_options(
    site: str | None,
    date_order: DateOrder | None,
    start: str | None = None,
    rate: str | None = None,
    header: str | None = None,
) -> "ReadOptions":
    from mtwatch.config.table import moment
    from mtwatch.formats.recordings import ReadOptions
    from mtwatch.model.errors import ConfigError
    from mtwatch.model.timebase import parse_rate, to_seconds

    try:
        start_s = None if start is None else to_seconds(moment(start))
    except ValueError as error:
        raise ConfigError(f"--start: {error}") from None
    rate_hz = None if rate is None else parse_rate(rate)
    return ReadOptions(
        site, None if date_order is None else date_order.value, start_s, rate_hz, header
    )
