"""`mtwatch restore`"""

from pathlib import Path
from typing import Annotated

import typer

from mtwatch.cli.options import ConfigOption, DatabaseOption, database_url

PANEL = "Maintain"


def command(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="What `mtwatch backup` wrote.")],
    config: ConfigOption = None,
    database: DatabaseOption = None,
) -> None:
    """Fill an empty SQLite or PostgreSQL database from a backup."""
    from mtwatch.cli.output import progress, results
    from mtwatch.db.backup import restore
    from mtwatch.db.store import Store

    url = database_url(config, database)
    with progress("Copying") as report:
        restore(file, url, report)
    results.print(f"Restored {file} into {Store(url)}.", soft_wrap=True)
