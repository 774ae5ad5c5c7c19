"""A user's scheduler as machine code, wherever that does just what the Python would."""

import dis
import random
import re
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from types import FunctionType
from typing import Any

import numpy as np
from numba import njit, types
from numba.core import ir

from m2msched.core.arrays import kernel
from m2msched.core.errors import InputError
from m2msched.core.simulator.scheduler_calls import (
    NODE_VIEW,
    QUEUE_VIEW,
    ChoiceError,
    Function,
    LinkedScheduler,
    address,
    attributes,
    state_of,
    with_helpers,
)
from m2msched.core.simulator.state import NONE, Structs
from m2msched.policies.checked_scheduler import CheckedScheduler, file_of, printing_aside
from m2msched.policies.interpreter import Interpreter


@kernel
def _seed(seed: int) -> None:
    """Compiled code draws from Numba's own generators, which only compiled code can seed."""
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002


@dataclass(frozen=True, eq=False)
class Compiled:
    policy: CheckedScheduler
    state: Structs
    addresses: dict[str, int]
    code: list[Any]
    """What the addresses point into."""

    def start(self, call: Structs, queues: Structs, seed: int) -> LinkedScheduler:
        """Ready it for the network with this CALL and these QUEUEs."""
        _seed(seed % 2**32)
        states = self.state.repeat(len(queues))
        explain = partial(self._explain, call, queues, states)
        choose, stamp = self.addresses["choose"], self.addresses.get("stamp", 0)
        return LinkedScheduler(choose, stamp, states, explain, printing_aside)

    def _explain(
        self, call: Structs, queues: Structs, states: Structs, error: Exception
    ) -> Exception:
        """Machine code knows no line, so the call that failed is made again in Python."""
        index = (call["state"].item() - states.ctypes.data) // states.itemsize
        if isinstance(error, ChoiceError):
            return self.policy.bad_choice(call["answer"].item(), queues["length"][index].tolist())
        interpreter = Interpreter(self.policy, call, queues)
        scheduler = interpreter.schedulers[index]
        for name in attributes(scheduler):
            value = states[name][index]
            object.__setattr__(scheduler, name, value if value.ndim else value.item())
        try:
            with printing_aside():
                interpreter.call(index)
        except InputError as explained:
            return explained
        place = self.policy.place("choose" if call["kind"].item() == NONE else "stamp")
        return InputError(f"{place}: {type(error).__name__} in this function: {error}")


def try_compiling(policy: CheckedScheduler) -> Compiled | str:
    """The compiled scheduler, or why there is none."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return _compile(policy, attributes(policy.scheduler))
    except UnlikePythonError as error:
        return str(error)
    except Exception as error:  # Numba raises many kinds for code that it does not know.
        return _reason(str(error), policy)


def _compile(policy: CheckedScheduler, values: dict[str, Any]) -> Compiled:
    state, done = state_of(values), dict[Function, Any]()
    addresses, entries = {}, []
    for name in ("choose", "stamp"):
        if (method := getattr(policy.scheduler, name, None)) is None:
            continue
        bound = getattr(method, "__self__", None) is policy.scheduler
        if not isinstance(function := method.__func__ if bound else method, FunctionType):
            raise UnlikePythonError("it is no plain function or method.")
        inner = with_helpers(function, njit(boundscheck=True), done)
        entries.append(njit(_entry(inner, name, bound)))
        addresses[name] = address(entries[-1], name, state.dtype)
        returned = inner.nopython_signatures[0].return_type
        wanted = types.Integer if name == "choose" else types.Integer | types.Float
        if not isinstance(getattr(returned, "type", returned), wanted):  # None fails when it comes.
            raise UnlikePythonError(f"{policy.place(name)}: it may return a {returned}.")

    for each in done.values():
        check_writes(each)
    # `self.total = 0` makes an integer, which would cut the fractions off whatever is added to it.
    wider = {name: kind(values[name]) for name, kind in narrowed(done.values()) if name in values}
    if wider:
        return _compile(policy, values | wider)
    return Compiled(policy, state, addresses, entries)


def _entry(inner: Any, name: str, bound: bool) -> Function:
    if name == "choose":
        if bound:
            return lambda state, node, queues: inner(state, node, queues)
        return lambda state, node, queues: inner(node, queues)
    if bound:
        return lambda state, node, queues, kind, size: inner(state, node, queues, kind, size)
    return lambda state, node, queues, kind, size: inner(node, queues, kind, size)


def _reason(message: str, policy: CheckedScheduler) -> str:
    """The cause and its place, out of Numba's many lines."""
    lines = re.sub(r"\x1b\[[\d;]*m", "", message).strip().splitlines()
    cause = next((line for line in lines if line.strip() and "mode pipeline" not in line), "")
    if field := re.fullmatch(r"(?:Cannot resolve setattr.*\.|')(\w+)(?:'| = .*)", cause.strip()):
        cause = f"{field[1]} is no number or NumPy array that exists from the start"
    found = re.findall(r'File "(.*)", line (\d+)', "\n".join(lines))
    name = Path(file_of(policy.scheduler)).name
    own = [f"{file}, line {line}" for file, line in found if Path(file).name == name]
    return f"{own[0] if own else policy.place()}: {cause.strip()[:160].rstrip('.:')}."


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
