"""Options of the commands that may estimate afresh."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mtwatch.cli.options import read_config_if_any, read_span
from mtwatch.model.errors import ConfigError, InputError, MtwatchError
from mtwatch.model.spans import Daily, Span

if TYPE_CHECKING:
    from mtwatch.config import Config

log = logging.getLogger(__name__)

DailyOption = Annotated[
    str | None,
    typer.Option(metavar="HH:MM-HH:MM", help="Only these hours of each day; UTC."),
]


def read_daily_span(since: str | None, until: str | None, daily: str | None) -> Span:
    try:
        return Span(*read_span(since, until), None if daily is None else Daily.parse(daily))
    except InputError as error:
        raise ConfigError(f"--daily: {error}") from None


def present_config(path: Path | None, database: str | None) -> "Config | None":
    """The file against which stored results are judged. None means the database's own config."""
    try:
        return read_config_if_any(path, database)
    except MtwatchError as error:
        if database is None:
            raise
        log.warning("%s; the config that is stored in the database is used instead", error)
        return None
