"""`mtwatch process`"""

from pathlib import Path
from typing import Annotated

import typer

from mtwatch.cli.options import ConfigOption, DatabaseOption, JsonOption, read_config
from mtwatch.cli.reading import DateOrderOption, SiteOption, read_options

PANEL = "Run"


def command(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="Recordings.")],
    config: ConfigOption = None,
    database: DatabaseOption = None,
    site: SiteOption = None,
    date_order: DateOrderOption = None,
    studies: Annotated[
        bool, typer.Option("--studies", help="Also store array modes and models, for the web page.")
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """Archive files and run the monitor's engine on them; then show each site's best estimate."""
    from mtwatch.cli.logs import start_logging
    from mtwatch.cli.output import progress
    from mtwatch.cli.soundings import best_soundings, print_soundings
    from mtwatch.daemon.batch import import_packets, work_through
    from mtwatch.daemon.forks import usable_cores
    from mtwatch.db.locks import Ownership
    from mtwatch.db.store import Store
    from mtwatch.streams.files import read_files

    start_logging()
    settings, options = read_config(config, database), read_options(site, date_order)
    with Store.create(settings.database) as store, Ownership(store) as ownership:
        ownership.hold(settings.sites)
        with progress("Reading") as report:
            start_s = import_packets(store, read_files(files, settings, options, report))
        with progress("Processing") as report:
            work_through(store, settings, start_s, report, studies, usable_cores())
        print_soundings(best_soundings(store, list(settings.sites)), as_json)
