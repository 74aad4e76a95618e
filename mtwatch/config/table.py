"""What every table of the config shares: strictness, hints, and the common kinds of value."""

import difflib
import re
from datetime import UTC, date, datetime, time
from fractions import Fraction
from pathlib import Path
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    ValidationInfo,
    model_validator,
)

from mtwatch.model.errors import InputError, quoted
from mtwatch.model.timebase import parse_rate, parse_time, to_datetime

NAME_PATTERN = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,63}")


def _rate(value: object) -> Fraction:
    try:
        return parse_rate(value)
    except InputError as error:
        raise ValueError(str(error)) from None


def _name(value: str) -> str:
    if not NAME_PATTERN.fullmatch(value):
        raise ValueError(f"{quoted(value)} is not a name; use up to 64 letters, digits, _ and -")
    return value


def _beside_config(path: Path, info: ValidationInfo) -> Path:
    return Path((info.context or {}).get("folder", "")) / path


Name = Annotated[str, AfterValidator(_name)]
Rate = Annotated[Fraction, PlainValidator(_rate), PlainSerializer(str)]
Positive = Annotated[float, Field(gt=0, le=1e12)]
Share = Annotated[float, Field(ge=0, le=1)]
File = Annotated[Path, Field(strict=False), AfterValidator(_beside_config)]


class Table(BaseModel):
    model_config = ConfigDict(frozen=True, strict=True, allow_inf_nan=False, extra="forbid")

    @model_validator(mode="before")
    @classmethod
    def _name_unknown_keys(cls, table: Any) -> Any:
        for key in table if isinstance(table, dict) else ():
            if key not in cls.model_fields:
                raise ValueError(f"unknown key {quoted(key)}; {hint(key, list(cls.model_fields))}")
        return table


def hint(word: str, choices: list[str]) -> str:
    close = difflib.get_close_matches(word.lower()[:80], choices, n=1, cutoff=0.5)
    return f"did you mean {close[0]}?" if close else f"use one of {', '.join(choices[:12])}"


def moment(value: object) -> datetime:
    """From a TOML date or time, or from text. One without a zone is UTC."""
    if isinstance(value, datetime):
        return value if value.tzinfo else value.replace(tzinfo=UTC)
    if isinstance(value, date):
        return datetime.combine(value, time(), UTC)
    try:
        text = str(value)
        return to_datetime(parse_time(text + "T00:00" * (len(text) == len("2024-03-01"))))
    except (InputError, OverflowError):
        raise ValueError(f"{quoted(value)} is not a time; write 2024-03-01T06:00:00Z") from None
