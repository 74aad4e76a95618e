"""`mtwatch init`"""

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
from mtwatch.cli.options import DEFAULT_CONFIG, ConfigOption
from mtwatch.model.errors import ConfigError

PANEL = "Run"


def command(
    files: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="[FILE]...", help="Time series, or folders of them, to draft it from."
        ),
    ] = None,
    config: ConfigOption = None,
    site: SiteOption = None,
    date_order: DateOrderOption = None,
    start: StartOption = None,
    rate: RateOption = None,
    header: HeaderOption = None,
) -> None:
    """Write a config to start from. An existing one is never overwritten."""
    from mtwatch.cli.config_draft import Draft
    from mtwatch.cli.logs import start_logging
    from mtwatch.cli.output import progress, remarks
    from mtwatch.formats.recordings.contents import list_streams
    from mtwatch.formats.recordings.reader import recordings

    path = config or DEFAULT_CONFIG
    exists = ConfigError(f"{path}: it exists already; move it away, or name another with --config")
    if path.exists():
        raise exists
    start_logging()
    options = read_options(site, date_order, start, rate, header)
    with progress("Reading") as advance:
        streams = list_streams(recordings(files or [], None, options, advance))
    if files and not streams:
        raise ConfigError("every sample in these files is marked as missing; give others")
    draft = Draft(streams, options, path.absolute().parent)
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(draft.text)
    except FileExistsError:
        raise exists from None
    remarks.print(f"Wrote {path}.")
    for task in draft.tasks:
        remarks.print(f"To complete: {task}")
    for remark in draft.remarks:
        remarks.print(f"To check: {remark}")
    if files:
        remarks.print("Check it, then run `mtwatch process` on the files.")
    else:
        remarks.print("Put in your sites and broker, then start `mtwatch run`.")
