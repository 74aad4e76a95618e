"""`mtwatch explain`"""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mtwatch.cli.options import (
    ConfigOption,
    DatabaseOption,
    SinceOption,
    UntilOption,
    open_for_reading,
)
from mtwatch.cli.spans import DailyOption, present_config, read_daily_span

if TYPE_CHECKING:
    from mtwatch.model.arrays import Complexes
    from mtwatch.model.sounding import Response

PANEL = "Read"


class Output(StrEnum):
    EX = "ex"
    EY = "ey"
    HZ = "hz"


def command(
    site: Annotated[str, typer.Argument(metavar="SITE")],
    period: Annotated[
        float, typer.Option(metavar="SECONDS", help="The band nearest to this period.")
    ],
    output: Annotated[
        Output | None, typer.Option(help="The row of Z, or the tipper.", show_default="ex")
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the events, as PNG, PDF or SVG.")
    ] = None,
    since: SinceOption = None,
    until: UntilOption = None,
    daily: DailyOption = None,
    config: ConfigOption = None,
    database: DatabaseOption = None,
) -> None:
    """Show how one estimate came about: its method, and the events that each stage rejected."""
    from mtwatch.cli.output import print_table
    from mtwatch.jobs.spans import explained_response

    span, present = read_daily_span(since, until, daily), present_config(config, database)
    with open_for_reading(config, database) as store:
        explained = explained_response(store, site, period, output and output.value, span, present)
    if plot is not None:
        from mtwatch.plots.events import draw_events
        from mtwatch.plots.figure import save

        save(draw_events(explained), plot)
    response = explained.response
    heading = f"{site}, {response.output} at {response.period_s:.5g} s"
    print_table(("", heading), _facts(response))
    print_table(("Stage", ">Rejected", ">Left"), _stages(response))


def _facts(response: "Response") -> list[tuple[str, object]]:
    facts: list[tuple[str, object]] = [
        (f"From {channel}", f"{value.real:.4g} {value.imag:+.4g}i ± {error:.2g}")
        for channel, value, error in zip(("hx", "hy"), response.value, response.error, strict=True)
    ]
    facts += [
        ("Grade", response.grade),
        ("Method", response.method),
        ("Remotes", ", ".join(response.remotes) or None),
        ("Reason", response.reason),
        ("Coherence", f"{response.coherence:.3f} with B, after selection"),
        ("Replaced samples", f"{response.replaced_share:.1%}"),
    ]
    if noise := response.noise:
        shares = f"{noise.signal_coherence:.1%} natural, {noise.noise_coherence:.1%} local magnetic"
        dipole = ", like a dipole's near field" if noise.near_field else ""
        facts += [("Output's power", shares), ("Noise's response", _row(noise.value) + dipole)]
    return facts


def _row(values: "Complexes") -> str:
    return ", ".join(f"{value.real:.4g} {value.imag:+.4g}i" for value in values)


def _stages(response: "Response") -> list[tuple[str, int | None, int]]:
    from mtwatch.kernels.stages import STAGES

    rows: list[tuple[str, int | None, int]] = [("events", None, response.counts.events)]
    for stage in STAGES[1:]:
        rejected = getattr(response.counts, stage)
        rows.append((stage, rejected, rows[-1][2] - rejected))
    return rows
