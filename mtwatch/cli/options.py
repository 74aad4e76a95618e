"""Options that several commands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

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
JsonOption = Annotated[bool, typer.Option("--json", help="Print only JSON.")]
SitesArgument = Annotated[
    list[str] | None, typer.Argument(metavar="[SITE]...", help="All sites, if none is named.")
]


def read_config(
    path: Path | None, database: str | None = None, broker: str | None = None
) -> "Config":
    """The config, with what the command line overrides."""
    from mtwatch.config import load_config

    config = load_config(path or DEFAULT_CONFIG)
    if database is not None:
        config = config.model_copy(update={"database": database})
    if broker is not None:
        config = config.model_copy(update={"broker": config.broker.at(broker)})
    return config


def open_for_reading(path: Path | None, database: str | None) -> "Store":
    """Commands that only read need no config once the database is named."""
    from mtwatch.db.store import Store

    if database is None:
        has_config = path is not None or DEFAULT_CONFIG.exists()
        database = read_config(path).database if has_config else DEFAULT_DATABASE
    return Store.open(database)
