"""`mtwatch inspect`"""

from pathlib import Path
from typing import Annotated

import typer

from mtwatch.cli.file_options import (
    DateOrderOption,
    HeaderOption,
    RateOption,
    SiteOption,
    StartOption,
    read_options,
)
from mtwatch.cli.options import JsonOption, read_config

PANEL = "Read"


def command(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE...", help="Time series, or folders.")
    ],
    config: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Read them by this config's sources.")
    ] = None,
    site: SiteOption = None,
    date_order: DateOrderOption = None,
    start: StartOption = None,
    rate: RateOption = None,
    header: HeaderOption = None,
    as_json: JsonOption = False,
) -> None:
    """Say what files of time series hold. Needs no config."""
    from mtwatch.cli.logs import start_logging
    from mtwatch.cli.output import print_json, print_table, progress, remarks
    from mtwatch.formats.recordings.contents import list_streams
    from mtwatch.formats.recordings.reader import recordings
    from mtwatch.model.timebase import describe_duration, describe_rate, iso_exact

    start_logging()
    settings = read_config(config) if config else None
    options = read_options(site, date_order, start, rate, header)
    with progress("Reading") as advance:
        found = list_streams(recordings(files, settings, options, advance))
    with_fields = {stream.site for stream in found if stream.is_field}
    shown = [stream for stream in found if stream.is_field or stream.site not in with_fields]
    if as_json:
        streams = [
            {
                "site": stream.site,
                "channel": stream.name,
                "start": iso_exact(stream.start_s),
                "end": iso_exact(stream.end_s),
                "sample_rate": float(stream.rate_hz),
                "samples": stream.samples,
                "units": stream.column.unit,
                "format": stream.format,
            }
            for stream in shown
        ]
        print_json({"streams": streams})
        return
    rows = []
    for stream in shown:
        span = round((stream.end_s - stream.start_s) * stream.rate_hz) + 1
        name = stream.column.name
        rows.append(
            (
                stream.site,
                stream.name if name.lower() == stream.name.lower() else f"{stream.name} ({name})",
                stream.column.unit,
                describe_rate(stream.rate_hz),
                iso_exact(stream.start_s),
                describe_duration(float(span / stream.rate_hz)),
                stream.samples,
                max(0, span - stream.samples),
            )
        )
    print_table(
        ("Site", "Channel", "Units", ">Rate", "Start", ">Span", ">Samples", ">Missing"),
        rows,
        title="Format: " + ", ".join(dict.fromkeys(stream.format for stream in shown)),
    )
    others = [s.name for s in found if not s.is_field and s.site in with_fields]
    if others:
        remarks.print(f"Not taken as channels: {', '.join(map(repr, dict.fromkeys(others)))}")
