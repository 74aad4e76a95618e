"""A site's table as the lines of a config."""

from collections.abc import Iterator, Mapping
from datetime import datetime
from fractions import Fraction
from typing import Any

import orjson

from mtwatch.model.timebase import iso

_WIDTH = 100


def toml_value(value: Any, indent: str = "") -> str:
    """A list that is too long for a line gets one for each item."""
    if isinstance(value, Mapping):
        pairs = (f"{k} = {toml_value(v, indent)}" for k, v in value.items() if v is not None)
        return "{" + ", ".join(pairs) + "}"
    if isinstance(value, list | tuple):
        items = [toml_value(item, indent + "  ") for item in value]
        if len(line := f"[{', '.join(items)}]") <= _WIDTH:
            return line
        return "[\n" + "".join(f"{indent}  {item},\n" for item in items) + f"{indent}]"
    if isinstance(value, Fraction):
        return repr(float(value)) if Fraction(str(float(value))) == value else f'"{value}"'
    if isinstance(value, datetime):
        return iso(value)
    if isinstance(value, bool | int):
        return str(value).lower()
    if isinstance(value, float):
        return repr(float(value))
    return orjson.dumps("".join(filter(str.isprintable, str(value)))).decode()


def toml_lines(table: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    """With dotted keys, such as channels.ex.gain."""
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from toml_lines(value, f"{prefix}{key}.")
        elif value is not None:
            yield f"{prefix}{key} = {toml_value(value)}"
