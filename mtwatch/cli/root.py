"""What `mtwatch` does before any command: its own options, and errors of usage."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Any

import typer
from typer.core import TyperArgument, TyperGroup, TyperOption

from mtwatch import __version__

_USAGE_ERROR, _NAGIOS_UNKNOWN = 2, 3


def _hide_python_types(parameter: Any) -> None:
    """Newer Typer shows a flag as <bool> in the help, and has no setting against that."""
    if shown := getattr(parameter, "display_type_rich", None):

        def plain(*given: Any, **named: Any) -> str | None:
            text = shown(*given, **named)
            return None if text and text.startswith(("<bool>", "<list[", "<str>")) else text

        parameter.display_type_rich = plain


_hide_python_types(TyperOption)
_hide_python_types(TyperArgument)


def empty_app() -> typer.Typer:
    return typer.Typer(
        cls=_Commands,
        callback=_root,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,  # they would print local variables, secrets among them
        context_settings={"help_option_names": ["-h", "--help"]},
    )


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


class _Commands(TyperGroup):
    """Nagios would take the usual exit code of a usage error of `status` for CRITICAL."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        self._words = list(args)
        # A command's options may have been put before its name.
        with self._as_plug_in(next((w for w in args if w in self.commands), None)):
            return super().parse_args(ctx, args)

    def invoke(self, ctx: Any) -> Any:
        with self._as_plug_in(self._words[0]):
            return super().invoke(ctx)

    @contextmanager
    def _as_plug_in(self, command: str | None) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            usage: Any = error  # its class is Click's or Typer's own, by the version of Typer
            is_usage = hasattr(usage, "format_message") and usage.exit_code == _USAGE_ERROR
            if command == "status" and is_usage:
                usage.exit_code = _NAGIOS_UNKNOWN
                if "--json" not in self._words:
                    cause = " ".join(usage.format_message().split()).replace("|", "/")
                    print(f"MTWATCH UNKNOWN - {cause}")
            raise
