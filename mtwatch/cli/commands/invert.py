"""`mtwatch invert`"""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from mtwatch.cli.options import ConfigOption, DatabaseOption, JsonOption, SinceOption, UntilOption
from mtwatch.cli.spans import DailyOption, read_daily_span

PANEL = "Read"


class Response(StrEnum):
    det = "det"
    xy = "xy"
    yx = "yx"


def command(
    files: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="[FILE]...", help="EDI, EMTF XML or Z files; else the stored best estimates."
        ),
    ] = None,
    site: Annotated[
        list[str] | None, typer.Option(metavar="SITE", help="Only this site; may be repeated.")
    ] = None,
    response: Annotated[
        Response | None, typer.Option(help="What to invert in 1-D.", show_default="det")
    ] = None,
    error_floor: Annotated[
        float | None,
        typer.Option(metavar="SHARE", help="The least error of Z.", show_default="0.025"),
    ] = None,
    cull: Annotated[bool, typer.Option(help="Cull outliers and invert again.")] = True,
    interval: Annotated[
        int | None,
        typer.Option(metavar="SECONDS", help="Invert the interval estimates of this length."),
    ] = None,
    profile: Annotated[bool, typer.Option("--profile", help="Invert TE and TM in 2-D.")] = False,
    strike: Annotated[
        float | None,
        typer.Option(metavar="DEGREES", help="Of the profile.", show_default="across the sites"),
    ] = None,
    program: Annotated[
        str | None, typer.Option(metavar="COMMAND", help="Invert with an outside program.")
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the model, the fit and q-q plots.")
    ] = None,
    since: SinceOption = None,
    until: UntilOption = None,
    daily: DailyOption = None,
    config: ConfigOption = None,
    db: DatabaseOption = None,
    json: JsonOption = False,
) -> None:
    """Resistivity against depth, with outliers culled. Stored estimates are never changed."""
    from mtwatch.cli import inversion

    request = inversion.Request(
        files=files or [],
        sites=site or [],
        response=response and response.value,
        error_floor=error_floor,
        cull=cull,
        interval_s=interval,
        span=read_daily_span(since, until, daily),
        profile=profile,
        strike_deg=strike,
        program=program,
        plot=plot,
        config=config,
        database=db,
        json=json,
    )
    inversion.run(request)
