"""Finds the lines that Numba compiles without complaint, but to something else than Python does."""

import dis
from collections.abc import Iterable, Iterator
from typing import Any

from numba import types
from numba.core import ir

from m2msched.core.simulator.calling import NODE_VIEW, QUEUE_VIEW

_IN_PLACE_METHODS = ("fill", "sort")
_VIEWS = NODE_VIEW, QUEUE_VIEW
_LOST = "compiled code would lose this change to an array"


class UnlikePythonError(Exception):
    """It would compile, but to something else."""


def _lines(functions: Iterable[Any]) -> Iterator[tuple[Any, Any]]:
    """Each statement of these compiled functions, with the types of its function's variables."""
    for result in (each for function in functions for each in function.overloads.values()):
        typed = result.type_annotation
        for block in typed.blocks.values():
            yield from ((line, typed.typemap) for line in block.body)


def _unlike(line: Any, why: str) -> UnlikePythonError:
    return UnlikePythonError(f"{line.loc.filename}, line {line.loc.line}: {why}.")


def _written(line: Any) -> Any:
    """The variable whose entries a statement changes, if there is one."""
    if isinstance(line, ir.SetItem | ir.StaticSetItem):
        return line.target
    if isinstance(line, ir.Assign) and isinstance(value := line.value, ir.Expr):
        if value.op == "inplace_binop":
            return value.lhs
        if value.op == "getattr" and value.attr in _IN_PLACE_METHODS:
            return value.value
    return None


def check_writes(function: Any) -> None:
    """Refuse a compiled function whose writes would not act as they do in Python."""
    kept = set()
    for line, typemap in _lines([function]):
        if (target := _written(line)) is not None:
            kept.add(line.loc.line)
            if isinstance(held := typemap[target.name], types.Array) and not held.mutable:
                raise _unlike(line, _LOST)
        # Python gets fresh copies at each call, so there such a change does no harm.
        shown = isinstance(line, ir.SetAttr) and typemap[line.target.name] in _VIEWS
        if shown and line.attr != "credit":
            raise _unlike(line, f"it changes {line.attr}, which a policy may only read")

    # In a function with a comprehension, Numba drops the writes that it takes to be unread.
    code = function.py_func.__code__
    for step in dis.get_instructions(code) if function.overloads else ():
        number = step.positions and step.positions.lineno
        if step.opname in ("STORE_SUBSCR", "STORE_SLICE") and number not in kept:
            raise UnlikePythonError(f"{code.co_filename}, line {number}: {_LOST}.")


def narrowed(functions: Iterable[Any]) -> Iterator[tuple[str, type]]:
    """The attributes that are given values which they cannot hold, each with a type that can."""
    for line, typemap in _lines(functions):
        if not isinstance(line, ir.SetAttr):
            continue
        held = typemap[line.target.name].typeof(line.attr)
        given = types.unliteral(typemap[line.value.name])
        if not all(isinstance(each, types.Number | types.Boolean) for each in (held, given)):
            raise _unlike(line, f"{line.attr} is given a {given}, not a number")
        if isinstance(given, types.Float) and not isinstance(held, types.Float):
            yield line.attr, float
        elif isinstance(given, types.Integer) and isinstance(held, types.Boolean):
            yield line.attr, int
