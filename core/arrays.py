"""Array types, and the decorators that compile *kernels*: inner loops that Numba makes fast.

A kernel takes numbers, arrays and named tuples of them. It divides as NumPy does, so a zero gives
an infinity or a NaN and no exception.
"""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Flags: TypeAlias = NDArray[np.bool_]

_Function = TypeVar("_Function", bound=Callable[..., Any])


def _compiled(function: _Function, **options: bool) -> _Function:
    # Here, so that the array types alone do not load Numba.
    from m2msched.core.kernel_cache import compile_cached

    return cast(_Function, compile_cached(function, error_model="numpy", **options))


def kernel(function: _Function) -> _Function:
    """Compile with Numba at the first call, and keep the machine code for later processes."""
    return _compiled(function)


def lean_kernel(function: _Function) -> _Function:
    """Like `kernel`, for an inner loop that makes no array and returns none.

    Such a function needs no reference counts, which Numba would otherwise raise and lower,
    atomically, around every call and slice. They can take longer than the work itself.
    It also lets go of Python's lock, so that threads can run it side by side.
    """
    return _compiled(function, _nrt=False, forceinline=True, nogil=True)


def called_kernel(function: _Function) -> _Function:
    """Like `lean_kernel`, for a function that is too large to be copied into each caller."""
    return _compiled(function, _nrt=False)


def floats(values: ArrayLike) -> Floats:
    """The values in the one layout that kernels are compiled for. Another would compile anew."""
    return np.require(values, np.float64, ("C", "W"))
