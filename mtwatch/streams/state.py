"""The state of a stream as named arrays, which is how checkpoints hold it."""

from collections.abc import Mapping
from typing import Any, TypeAlias

from numpy.typing import NDArray

State: TypeAlias = dict[str, NDArray[Any]]


def nest(parts: Mapping[str, State]) -> State:
    return {f"{name}/{key}": array for name, part in parts.items() for key, array in part.items()}


def part(state: State, name: str) -> State:
    """What `nest` was given under `name`; empty if nothing."""
    prefix = f"{name}/"
    return {key[len(prefix) :]: array for key, array in state.items() if key.startswith(prefix)}
