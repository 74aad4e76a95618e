"""The `mtwatch` command."""

import atexit
import gc
import importlib
import os
import pkgutil
import sys
from typing import Annotated

import typer

from mtwatch import __version__
from mtwatch.cli import commands
from mtwatch.model.errors import MtwatchError

_PANELS = ("Run", "Read", "Maintain")


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"mtwatch {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """A real-time magnetotelluric monitor. Start with `mtwatch demo`."""


def build_app(only: str | None = None) -> typer.Typer:
    """If `only` names a command, the others are not loaded."""
    app = typer.Typer(
        callback=_root,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,  # they would print local variables, secrets among them
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    names = [module.name for module in pkgutil.iter_modules(commands.__path__)]
    modules = {
        name: importlib.import_module(f"{commands.__name__}.{name}")
        for name in ([only] if only in names else names)
    }
    for name, module in sorted(modules.items(), key=lambda item: _PANELS.index(item[1].PANEL)):
        app.command(name, rich_help_panel=module.PANEL)(module.command)
    return app


def main() -> None:
    # The matrices are tiny, so threads in BLAS only get in the way of our own.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports make a million lasting objects, which the collector would walk again and again.
    gc.set_threshold(100_000, 20, 20)
    atexit.register(gc.freeze)
    try:
        build_app(sys.argv[1] if len(sys.argv) > 1 else None)(prog_name="mtwatch")
    except MtwatchError as error:
        sys.exit(f"mtwatch: {error}")
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        sys.exit(f"mtwatch: {place}{error.strerror or error}")
