"""The one set of numba options.

There is no fastmath, because NaN means a missing value here. Kernels are plain loops: array
expressions and numpy.linalg take seconds each to compile. A kernel is also compiled again as part
of each that calls it, so long chains of calls stay in Python.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

from mtwatch.kernels.compiling import announce_compiling

announce_compiling()

_Function = TypeVar("_Function", bound=Callable[..., Any])
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}
_SUMMING = {"fastmath": {"reassoc", "contract"}}


def kernel(function: _Function) -> _Function:
    """Compile on first use."""
    return cast(_Function, numba.njit(cache=True, nogil=True, **_OPTIONS)(function))


def summing_kernel(function: _Function) -> _Function:
    """As `kernel`, but sums may be reordered so that they vectorise. NaN keeps its meaning."""
    return cast(_Function, numba.njit(cache=True, nogil=True, **_OPTIONS, **_SUMMING)(function))


def inner_kernel(function: _Function) -> _Function:
    """Compiled only as a part of kernels, which is quicker. Called from Python, it is not."""
    return cast(_Function, register_jitable(**_OPTIONS)(function))


def inner_summing_kernel(function: _Function) -> _Function:
    return cast(_Function, register_jitable(**_OPTIONS, **_SUMMING)(function))
