"""`mtwatch export`"""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from mtwatch.cli.options import (
    ConfigOption,
    DatabaseOption,
    RotateOption,
    SinceOption,
    SitesArgument,
    UntilOption,
    open_for_reading,
    read_span,
)

PANEL = "Read"


class Format(StrEnum):
    EDI = "edi"
    XML = "xml"
    CSV = "csv"


def command(
    sites: SitesArgument = None,
    config: ConfigOption = None,
    database: DatabaseOption = None,
    file_format: Annotated[
        Format, typer.Option("--format", help="The files' format.")
    ] = Format.EDI,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the files go.")] = Path(),
    rotate: RotateOption = None,
    interval: Annotated[
        int | None,
        typer.Option(
            min=1,
            max=10**9,
            metavar="SECONDS",
            help="The estimates of this interval, not the best.",
        ),
    ] = None,
    since: SinceOption = None,
    until: UntilOption = None,
) -> None:
    """Write estimates to files."""
    from mtwatch.cli.output import results
    from mtwatch.db.export.estimates import Selection, export_estimates

    selection = Selection(sites, interval, *read_span(since, until), rotate)
    for path in export_estimates(open_for_reading(config, database), selection, file_format, out):
        results.print(path, soft_wrap=True)
