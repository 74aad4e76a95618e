"""`mtwatch backup`"""

from pathlib import Path
from typing import Annotated

import typer

from mtwatch.cli.options import ConfigOption, DatabaseOption, database_url

PANEL = "Maintain"


def command(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A new file.")],
    config: ConfigOption = None,
    database: DatabaseOption = None,
) -> None:
    """Copy the whole database into one SQLite file. It is safe while the daemon runs."""
    from mtwatch.cli.output import progress, results
    from mtwatch.db.backup import back_up

    with progress("Copying") as report:
        back_up(database_url(config, database), file, report)
    results.print(f"Wrote {file}, {file.stat().st_size / 1e6:.1f} MB.", soft_wrap=True)
