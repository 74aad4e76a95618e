"""`mtwatch reprocess`"""

from typing import Annotated

import typer

from mtwatch.cli.options import (
    ConfigOption,
    DatabaseOption,
    SinceOption,
    SitesArgument,
    UntilOption,
    read_config,
    read_span,
)
from mtwatch.model.errors import ConfigError, quoted
from mtwatch.model.timebase import iso, to_datetime, to_seconds

PANEL = "Maintain"


def command(
    sites: SitesArgument = None,
    since: SinceOption = None,
    until: UntilOption = None,
    workers: Annotated[
        int | None, typer.Option(min=1, max=1024, help="Local processes.", show_default="all cores")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Use this Dask cluster instead.")
    ] = None,
    config: ConfigOption = None,
    database: DatabaseOption = None,
) -> None:
    """Rebuild flags and estimates from the archive with the config's present settings."""
    from mtwatch.cli.logs import start_logging
    from mtwatch.cli.output import progress, results
    from mtwatch.db.store import Store
    from mtwatch.jobs.reprocess import reprocess

    start_logging()
    settings, (start, end) = read_config(config, database), read_span(since, until)
    for site in sites or ():
        if site not in settings.sites:
            raise ConfigError(f"{quoted(site)} is not a site of the config; check the name")
    chosen = sorted(set(sites or settings.sites))
    span_s = to_seconds(start) if start else None, to_seconds(end) if end else None
    with Store.open(settings.database) as store, progress("Reprocessing") as report:
        done_s = reprocess(store, settings, chosen, span_s, workers, scheduler, report)
    first, last = (iso(to_datetime(time_s)) for time_s in done_s)
    results.print(f"Rebuilt the results from {first} to {last}.")
