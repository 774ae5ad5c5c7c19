"""A hint to the processor. A backlog of a million packets lies scattered far beyond its cache."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir  # Numba's own back end, in which its intrinsics are written.
from numba import types
from numba.extending import intrinsic

_CACHE_LINE = 64


def _prefetch(_: Any, record: Any) -> tuple[Any, Callable[..., Any]]:
    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        pointer, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        shape = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [pointer], shape)
        start = builder.bitcast(values[0], pointer)
        for offset in (*range(0, record.size, _CACHE_LINE), record.size - 1):
            # The three numbers ask for writing, in every level of the cache, as data.
            builder.call(hint, [builder.gep(start, [word(offset)]), word(1), word(3), word(1)])
        return context.get_dummy_value()

    return types.void(record), generate


prefetch = intrinsic(_prefetch)
"""Start to load a record that a kernel will soon need."""
