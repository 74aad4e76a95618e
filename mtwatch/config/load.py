"""Reading a config file, with errors that name the key and the cure."""

import tomllib
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from mtwatch.config.root import Config
from mtwatch.errors import ConfigError, quoted
from mtwatch.text import read_text

LARGEST_CONFIG_BYTES = 4_000_000


def _describe(error: ValidationError) -> str:
    first = error.errors()[0]
    place = ".".join(quoted(part).strip("'") for part in first["loc"] if part != "[key]")
    if first["type"] == "value_error":
        cause = first["msg"].removeprefix("Value error, ")
    elif first["type"] == "missing":
        cause = "this key is required; add it"
    elif first["type"] in ("model_type", "dict_type"):
        cause = f"must be a table; write [{place}] and put its keys below"
    else:
        cause = f"{first['msg'].removeprefix('Input ')}, not {quoted(first['input'])}"
    return f"{place}: {cause}" if place else cause


def parse_config(table: dict[str, Any], source: str = "config", folder: Path = Path()) -> Config:
    """Files that it names are looked for from `folder`."""
    try:
        return Config.model_validate(table, context={"folder": folder})
    except ValidationError as error:
        raise ConfigError(f"{source}: {_describe(error)}") from None


def load_config(path: Path) -> Config:
    if not path.exists():
        raise ConfigError(f"{path}: no such file; `mtwatch init` writes one, or give --config")
    try:
        table = tomllib.loads(read_text(path, LARGEST_CONFIG_BYTES))
    except (tomllib.TOMLDecodeError, ValueError) as error:
        raise ConfigError(f"{path}: not valid TOML: {error}; mend that line") from None
    except RecursionError:
        raise ConfigError(f"{path}: tables or lists are nested too deeply") from None
    return parse_config(table, str(path), path.absolute().parent)
