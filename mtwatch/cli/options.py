"""Options that several commands share."""

from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mtwatch.model.errors import ConfigError, InputError, quoted
from mtwatch.model.timebase import parse_time, to_datetime

if TYPE_CHECKING:
    from mtwatch.config import Config
    from mtwatch.db.store import Store

DEFAULT_CONFIG = Path("mtwatch.toml")
DEFAULT_DATABASE = "sqlite:///mtwatch.db"

ConfigOption = Annotated[
    Path | None,
    typer.Option("--config", metavar="FILE", help="The config.", show_default=str(DEFAULT_CONFIG)),
]
DatabaseOption = Annotated[
    str | None,
    typer.Option("--db", metavar="URL", help="The database, instead of the config's."),
]
BrokerOption = Annotated[
    str | None,
    typer.Option("--broker", metavar="URL", help="The MQTT broker, instead of the config's."),
]
NameOption = Annotated[
    str | None, typer.Option(help="Which of several daemons this is, instead of the config's.")
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print only JSON.")]
SitesArgument = Annotated[
    list[str] | None, typer.Argument(metavar="[SITE]...", help="All sites, if none is named.")
]
SinceOption = Annotated[
    str | None, typer.Option(metavar="TIME", help="From this date or ISO time on; UTC.")
]
UntilOption = Annotated[
    str | None, typer.Option(metavar="TIME", help="Up to this date or ISO time; UTC.")
]


def _azimuth(degrees: float | None) -> float | None:
    if degrees is not None and not -360 <= degrees <= 360:
        raise ConfigError("--rotate: give degrees from -360 to 360")
    return degrees


RotateOption = Annotated[
    float | None,
    typer.Option(
        metavar="DEG", callback=_azimuth, help="Turn the x axis to this azimuth, east of north."
    ),
]


def read_span(since: str | None, until: str | None) -> tuple[datetime | None, datetime | None]:
    def moment(option: str, text: str | None) -> datetime | None:
        try:
            is_date = text is not None and len(text) == len("2024-03-01")
            return None if text is None else to_datetime(parse_time(text + "T00:00" * is_date))
        except (InputError, OverflowError):
            raise ConfigError(
                f"{option}: {quoted(text)} is not a time; write 2024-03-01 or 2024-03-01T06:00:00Z"
            ) from None

    start, end = moment("--since", since), moment("--until", until)
    if start and end and start >= end:
        raise ConfigError("--since must be before --until")
    return start, end


def read_config(
    path: Path | None,
    database: str | None = None,
    broker: str | None = None,
    name: str | None = None,
) -> "Config":
    """The config, with what the command line overrides."""
    from mtwatch.config import load_config
    from mtwatch.config.table import NAME_PATTERN

    config = load_config(path or DEFAULT_CONFIG)
    if database is not None:
        config = config.model_copy(update={"database": database})
    if broker is not None:
        config = config.model_copy(update={"broker": config.broker.at(broker)})
    if name is not None:
        if not NAME_PATTERN.fullmatch(name):
            raise ConfigError("--name: use up to 64 letters, digits, _ and -, the first not _ or -")
        config = config.model_copy(update={"name": name})
    return config


def read_config_if_any(
    path: Path | None, database: str | None = None, broker: str | None = None
) -> "Config | None":
    """The one that is named, or else the usual one unless the database is named instead."""
    has_config = path is not None or (database is None and DEFAULT_CONFIG.exists())
    return read_config(path, broker=broker) if has_config else None


def database_url(path: Path | None, database: str | None) -> str:
    """Commands that only read need no config once the database is named."""
    if database is not None:
        return database
    config = read_config_if_any(path)
    return DEFAULT_DATABASE if config is None else config.database


def open_for_reading(path: Path | None, database: str | None) -> "Store":
    from mtwatch.db.store import Store

    return Store.read(database_url(path, database))


def open_for_writing(path: Path | None, database: str | None) -> "Store":
    from mtwatch.db.store import Store

    return Store.open(database_url(path, database))
