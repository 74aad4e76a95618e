"""Reading a config file, with errors that name the key and the cure."""

import re
import tomllib
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from mtwatch.config.root import Config
from mtwatch.config.spelling import respell
from mtwatch.model.errors import ConfigError, quoted
from mtwatch.model.text import read_text

LARGEST_CONFIG_BYTES = 4_000_000

# What people type into a line that TOML refuses. The line is never shown, as it may be a secret.
_CURES = {
    r"[\u2018\u2019\u201c\u201d\u201e]": "use straight quotes",
    r'=\s*"[^"]*\\': "put a path with backslashes in 'single quotes'",
    r"=\s*[-+]?\d+,\d": "write a decimal point, not a comma",
    r"=\s*\d+/\d": 'put a fraction in quotes, as in "1/60"',
    r"=\s*[-+]?[\d.]+ *[A-Za-z]": "write the number without its unit",
    r"=\s*(True|False|TRUE|FALSE)\b": "write true and false in small letters",
    r"=\s*(?!true|false)[A-Za-z]": 'put text in "quotes"',
    r"^\s*```": "remove the fence of backticks",
}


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
        return Config.model_validate(respell(table, Config), context={"folder": folder})
    except ValidationError as error:
        raise ConfigError(f"{source}: {_describe(error)}") from None


def _cure(text: str, error: ValueError) -> str:
    place = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1 if place else -1][:1000]
    return next(
        (cure for sign, cure in _CURES.items() if re.search(sign, line)), "correct that line"
    )


def load_config(path: Path) -> Config:
    if not path.exists():
        raise ConfigError(f"{path}: no such file; `mtwatch init` writes one, or give --config")
    text = read_text(path, LARGEST_CONFIG_BYTES)
    try:
        table = tomllib.loads(text)
    except ValueError as error:
        raise ConfigError(f"{path}: not valid TOML: {error}; {_cure(text, error)}") from None
    except RecursionError:
        raise ConfigError(f"{path}: tables or lists are nested too deeply") from None
    return parse_config(table, str(path), path.absolute().parent)
