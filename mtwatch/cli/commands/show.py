"""`mtwatch show`"""

from pathlib import Path
from typing import Annotated

import typer

from mtwatch.cli.options import (
    ConfigOption,
    DatabaseOption,
    JsonOption,
    RotateOption,
    SinceOption,
    SitesArgument,
    UntilOption,
    open_for_reading,
)
from mtwatch.cli.spans import DailyOption, present_config, read_daily_span

PANEL = "Read"


def command(
    sites: SitesArgument = None,
    config: ConfigOption = None,
    database: DatabaseOption = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also draw it, as PNG, PDF or SVG.")
    ] = None,
    rotate: RotateOption = None,
    since: SinceOption = None,
    until: UntilOption = None,
    daily: DailyOption = None,
    as_json: JsonOption = False,
) -> None:
    """Show each site's best estimate, or the estimate of a span."""
    from mtwatch.cli.sounding_tables import print_soundings
    from mtwatch.estimation import rotation
    from mtwatch.jobs.soundings import present_soundings, require_some

    span, present = read_daily_span(since, until, daily), present_config(config, database)
    found = present_soundings(open_for_reading(config, database), sites, span, present)
    require_some(found, span)
    if rotate is not None:
        found = {site: best and rotation.rotate(best, rotate) for site, best in found.items()}
    if plot is not None:
        from mtwatch.plots.sounding import plot_soundings

        plot_soundings([best for best in found.values() if best], plot)
    print_soundings(found, as_json)
