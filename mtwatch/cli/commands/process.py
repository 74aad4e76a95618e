"""`mtwatch process`"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mtwatch.cli.file_options import DateOrderOption, SiteOption, read_options
from mtwatch.cli.options import ConfigOption, DatabaseOption, JsonOption, read_config

if TYPE_CHECKING:
    from fractions import Fraction

    from mtwatch.config import Config
    from mtwatch.formats.recordings import ReadOptions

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
    from functools import partial

    from mtwatch.cli.logs import start_logging
    from mtwatch.cli.output import progress
    from mtwatch.cli.sounding_tables import print_soundings
    from mtwatch.db.locks import Ownership
    from mtwatch.db.store import Store
    from mtwatch.jobs.processes import run_beside, usable_cores

    start_logging()
    settings, options = read_config(config, database), read_options(site, date_order)
    # Loading the engine takes as long as reading days of samples, so both are done at once.
    reading = partial(_archive, files, settings, options)
    (start_s,) = run_beside(partial(_load_engine, settings), [reading])

    from mtwatch.jobs.process import process_archive
    from mtwatch.jobs.soundings import present_soundings
    from mtwatch.jobs.warm_up import compile_kernels

    with progress("Compiling") as report:
        compile_kernels(report)
    with Store.open(settings.database) as store, Ownership(store) as ownership:
        ownership.hold(settings.sites)
        with progress("Processing") as report:
            process_archive(store, settings, start_s, report, studies, usable_cores())
        print_soundings(present_soundings(store, list(settings.sites)), as_json)


def _load_engine(config: "Config") -> None:
    """All that each worker would otherwise load for itself."""
    from importlib import import_module

    from mtwatch.jobs.warm_up import load_libraries

    import_module("mtwatch.jobs.process")
    load_libraries(config)


def _archive(files: list[Path], config: "Config", options: "ReadOptions") -> dict[str, "Fraction"]:
    from mtwatch.cli.output import progress
    from mtwatch.db.locks import Ownership
    from mtwatch.db.store import Store
    from mtwatch.formats.recordings import read_files
    from mtwatch.jobs.config_changes import adopt_config, check_config
    from mtwatch.jobs.ingest_files import import_packets

    with Store.create(config.database) as store, Ownership(store) as ownership:
        ownership.hold(config.sites)
        with store.reading() as transaction:
            changes = check_config(transaction, config)
        if changes.spans:  # stored samples go to their sites before the files' join them
            adopt_config(store, config)
        with progress("Reading") as report:
            return import_packets(store, read_files(files, config, options, report))
