"""`mtwatch show`"""

from pathlib import Path
from typing import Annotated

import typer

from mtwatch.cli.options import (
    ConfigOption,
    DatabaseOption,
    JsonOption,
    RotateOption,
    SitesArgument,
    open_for_reading,
)

PANEL = "Read"


def command(
    sites: SitesArgument = None,
    config: ConfigOption = None,
    database: DatabaseOption = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also draw it, as PNG, PDF or SVG.")
    ] = None,
    rotate: RotateOption = None,
    as_json: JsonOption = False,
) -> None:
    """Show each site's best estimate."""
    from mtwatch.cli.sounding_tables import best_soundings, print_soundings
    from mtwatch.estimation import rotation

    found = best_soundings(open_for_reading(config, database), sites)
    if rotate is not None:
        found = {site: best and rotation.rotate(best, rotate) for site, best in found.items()}
    if plot is not None:
        from mtwatch.plots.sounding import plot_soundings

        plot_soundings([best for best in found.values() if best], plot)
    print_soundings(found, as_json)
