"""Short names for array types, and an even split."""

from collections.abc import Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Complexes: TypeAlias = NDArray[np.complexfloating[Any, Any]]
Ints: TypeAlias = NDArray[np.signedinteger[Any]]
Bools: TypeAlias = NDArray[np.bool_]

_Item = TypeVar("_Item")


def split_evenly(items: Sequence[_Item], parts: int) -> list[Sequence[_Item]]:
    """Consecutive runs, whose lengths differ by one at most."""
    return [items[n * len(items) // parts : (n + 1) * len(items) // parts] for n in range(parts)]
