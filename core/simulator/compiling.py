"""How the event loop is compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit

_Function = TypeVar("_Function", bound=Callable[..., Any])


def lean_kernel(function: _Function) -> _Function:
    """Like `kernel`, for a function that makes no array and returns none.

    Such a function needs no reference counts, which Numba would otherwise raise and lower,
    atomically, around every call and slice. They took most of the event loop's time.
    """
    compiled = njit(cache=True, error_model="numpy", _nrt=False, forceinline=True)(function)
    return cast(_Function, compiled)
