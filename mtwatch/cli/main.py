"""The `mtwatch` command. Little is imported before it is ready for Ctrl-C."""

import atexit
import gc
import os
import sys
from typing import TYPE_CHECKING

from mtwatch.cli.interrupt import quiet_interrupt
from mtwatch.model.errors import MtwatchError

if TYPE_CHECKING:
    import typer

_PANELS = ("Run", "Read", "Maintain")


def build_app(only: str | None = None) -> "typer.Typer":
    """If `only` names a command, the others are not loaded."""
    import importlib
    import pkgutil

    from mtwatch.cli import commands
    from mtwatch.cli.root import empty_app

    app = empty_app()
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
        with quiet_interrupt():
            build_app(sys.argv[1] if len(sys.argv) > 1 else None)(prog_name="mtwatch")
    except MtwatchError as error:
        sys.exit(f"mtwatch: {error}")
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        sys.exit(f"mtwatch: {place}{error.strerror or error}")
