"""The one set of numba options."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from mtwatch.kernels.compiling import announce_compiling

announce_compiling()

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function) -> _Function:
    """Compile on first use. There is no fastmath, because NaN means a missing value here.

    Kernels are plain loops: array expressions and numpy.linalg take seconds each to compile.
    """
    return cast(_Function, numba.njit(cache=True, nogil=True, error_model="numpy")(function))


def summing_kernel(function: _Function) -> _Function:
    """As `kernel`, but sums may be reordered so that they vectorise. NaN keeps its meaning."""
    options = {"cache": True, "nogil": True, "error_model": "numpy"}
    return cast(_Function, numba.njit(fastmath={"reassoc", "contract"}, **options)(function))
