"""`mtwatch demo`"""

import sys
from pathlib import Path
from typing import Annotated

import typer

PANEL = "Run"


def command(
    folder: Annotated[
        Path, typer.Option(metavar="DIR", help="Where its config, database, page and plot go.")
    ] = Path("mtwatch-demo"),
    hours: Annotated[int, typer.Option(min=2, max=240, help="The length of the record.")] = 24,
    seconds: Annotated[float, typer.Option(min=0, max=3600, help="How long it plays for.")] = 20,
    stay: Annotated[
        bool | None,
        typer.Option(
            "--stay/--no-stay",
            help="Then go on in real time, for the web page.",
            show_default="on a terminal",
        ),
    ] = None,
    files: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Only write the sites' recordings here, to practise on."),
    ] = None,
    recent: Annotated[
        bool, typer.Option("--recent", help="With --files, let the record end at the present.")
    ] = False,
) -> None:
    """Watch a simulated array, with a miswired site and a noisy one, through a real daemon."""
    from mtwatch.cli.demo import story
    from mtwatch.cli.demo.run import run_demo
    from mtwatch.cli.output import results

    if files is not None:
        for path in story.write_files(files, hours, recent):
            results.print(path, soft_wrap=True)
        return
    on_terminal = sys.stdin.isatty() and sys.stdout.isatty()
    run_demo(folder, hours, seconds, on_terminal if stay is None else stay)
