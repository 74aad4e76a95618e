"""Keys and keywords in any letter case, and Bx for hx."""

from types import UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel

from mtwatch.model.samples import CHANNELS

_CHANNELS = {name: name for name in CHANNELS} | {f"b{axis}": f"h{axis}" for axis in "xyz"}


def respell(value: Any, kind: Any, key: str = "") -> Any:
    """`value` in the spelling of the type `kind`. What does not fit is left for validation."""
    origin, parts = get_origin(kind), get_args(kind)
    if origin in (Annotated, Union, UnionType):
        for part in parts[:1] if origin is Annotated else parts:
            value = respell(value, part, key)
    elif origin is Literal and isinstance(value, str) and value.lower() in parts:
        return value.lower()
    elif origin is list and isinstance(value, list):
        return [respell(item, parts[0]) for item in value]
    elif origin is dict and isinstance(value, dict):
        table = _renamed(value, _CHANNELS if key == "channels" else {})
        return {name: respell(item, parts[1]) for name, item in table.items()}
    elif origin is None and isinstance(value, dict) and _is_table(kind):
        kinds = {name: field.annotation for name, field in kind.model_fields.items()}
        table = _renamed(value, {name: name for name in kinds})
        return {name: respell(item, kinds.get(name), name) for name, item in table.items()}
    return value


def _is_table(kind: Any) -> bool:
    return isinstance(kind, type) and issubclass(kind, BaseModel)


def _renamed(table: dict[str, Any], ours: dict[str, str]) -> dict[str, Any]:
    """Of two spellings of one key, the second stays as it is, and so is refused."""
    renamed: dict[str, Any] = {}
    for key, value in table.items():
        name = ours.get(key.lower(), key)
        renamed[key if name in table or name in renamed else name] = value
    return renamed
