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
)
from mtwatch.cli.spans import DailyOption, present_config, read_daily_span
from mtwatch.model.errors import ConfigError
from mtwatch.model.timebase import to_seconds

PANEL = "Read"


class Format(StrEnum):
    EDI = "edi"
    XML = "xml"
    MODEM = "modem"
    CSV = "csv"
    MSEED = "mseed"
    MTH5 = "mth5"


class Series(StrEnum):
    RAW = "raw"
    CLEANED = "cleaned"
    SEPARATED = "separated"


def command(
    sites: SitesArgument = None,
    config: ConfigOption = None,
    database: DatabaseOption = None,
    series: Annotated[
        Series | None, typer.Option(help="Write these time series, not the estimates.")
    ] = None,
    file_format: Annotated[
        Format | None,
        typer.Option("--format", help="The files' format.", show_default="edi; for series, csv"),
    ] = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the files go.")] = Path(),
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace series, and other programs' files, too.")
    ] = False,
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
    without_culled: Annotated[
        bool, typer.Option("--without-culled", help="Leave out what the 1-D inversion culls.")
    ] = False,
    since: SinceOption = None,
    until: UntilOption = None,
    daily: DailyOption = None,
) -> None:
    """Write estimates or time series to files."""
    from mtwatch.cli.output import results
    from mtwatch.formats.output_files import Folder

    span, folder = read_daily_span(since, until, daily), Folder(out, overwrite)
    if daily is not None and (series is not None or interval is not None):
        raise ConfigError("--daily makes one estimate afresh; it is not for --series or --interval")
    if series is None:
        from mtwatch.jobs.export_estimates import Selection, export_estimates

        if file_format in (Format.MSEED, Format.MTH5):
            raise ConfigError(f"{file_format} holds time series; add --series raw or cleaned")
        if file_format == Format.MODEM and interval is not None:
            raise ConfigError("a ModEM file holds one estimate of each site; remove --interval")
        selection = Selection(
            sites, interval, span, rotate, without_culled, present_config(config, database)
        )
        store = open_for_reading(config, database)
        paths = export_estimates(store, selection, file_format or Format.EDI, folder)
    else:
        from mtwatch.jobs.export_series import export_series

        if file_format in (Format.EDI, Format.XML, Format.MODEM):
            raise ConfigError(f"{file_format} holds estimates; give --format csv, mseed or mth5")
        if rotate is not None or interval is not None or without_culled:
            raise ConfigError("--rotate, --interval and --without-culled are not for --series")
        start_s, end_s = (
            None if moment is None else to_seconds(moment) for moment in (span.since, span.until)
        )
        store, chosen = open_for_reading(config, database), file_format or Format.CSV
        paths = export_series(store, sites, series.value, (start_s, end_s), chosen, folder)
    for path in paths:
        results.print(path, soft_wrap=True)
