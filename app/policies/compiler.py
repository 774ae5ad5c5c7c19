"""A user's scheduler as machine code, wherever that does just what the Python would.

A user writes plain Python and asks for no compiling, so compiling must never change a result. Numba
refuses most of what it cannot do, but some code it compiles without complaint to something else:

- An attribute that starts as `0` becomes an integer, and cuts the fraction off all that is added.
  Such an attribute is given a wider type, and the scheduler is compiled again.
- A change to an array can be lost, and a change to a field of `node` or a queue would last, where
  Python is given fresh copies. Such a scheduler is left to the `interpreter`.

Both are found in the statements of Numba's typed form of each function.

Machine code knows no line numbers. So when a call fails, it is made again in Python, on the same
queues, to tell the user where.
"""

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
    code_address,
    compile_with_helpers,
    numeric_attributes,
    state_record,
)
from m2msched.core.simulator.state import NONE, Structs
from m2msched.policies.checked_scheduler import CheckedScheduler, file_of, printing_aside
from m2msched.policies.interpreter import Interpreter

_IN_PLACE_METHODS = ("fill", "sort")
_LOST_WRITE = "compiled code would lose this change to an array"
_LONGEST_CAUSE = 160


class UnlikePythonError(Exception):
    """A scheduler would compile, but to something else than its Python does."""


@dataclass(frozen=True, eq=False)
class CompiledScheduler:
    """A user's scheduler as machine code, which can be linked to any number of networks."""

    policy: CheckedScheduler
    state: Structs
    """One record of its attributes, as they are before any packet."""
    addresses: dict[str, int]
    """Where the code of `choose` is, and that of `stamp` if it has one."""
    code: list[Any]
    """What the addresses point into, which must stay alive."""

    def link(self, call: Structs, queues: Structs, seed: int) -> LinkedScheduler:
        """Link it to the network with this CALL and these QUEUEs."""
        _seed_generators(seed % 2**32)
        states = self.state.repeat(len(queues))
        return LinkedScheduler(
            choose=self.addresses["choose"],
            stamp=self.addresses.get("stamp", 0),
            states=states,
            explain=partial(self._explain, call, queues, states),
            running=printing_aside,
        )

    def _explain(
        self, call: Structs, queues: Structs, states: Structs, error: Exception
    ) -> Exception:
        """Turn an error of the last call into one that names the user's line."""
        node = (call["state"].item() - states.ctypes.data) // states.itemsize
        if isinstance(error, ChoiceError):
            held = queues["length"][node].tolist()
            return self.policy.bad_choice(call["answer"].item(), held)

        # Give a Python copy the state of the node that failed, and make the same call.
        interpreter = Interpreter(self.policy, call, queues)
        scheduler = interpreter.schedulers[node]
        for name in numeric_attributes(scheduler):
            value = states[name][node]
            object.__setattr__(scheduler, name, value if value.ndim else value.item())
        try:
            with printing_aside():
                interpreter.call(node)
        except InputError as explained:
            return explained

        # It did not fail again, so only the method can be named.
        method = "choose" if call["kind"].item() == NONE else "stamp"
        place = self.policy.place(method)
        return InputError(f"{place}: {type(error).__name__} in this function: {error}")


@kernel
def _seed_generators(seed: int) -> None:
    """Seed Numba's own generators, from which compiled code draws. Only compiled code can."""
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002


# Compiling


def try_compiling(policy: CheckedScheduler) -> CompiledScheduler | str:
    """Return the compiled scheduler, or a sentence that says why there is none."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return _compile(policy, numeric_attributes(policy.scheduler))
    except UnlikePythonError as error:
        return str(error)
    except Exception as error:  # Numba raises many kinds for code that it does not know.
        return _short_reason(str(error), policy)


def _compile(policy: CheckedScheduler, attributes: dict[str, Any]) -> CompiledScheduler:
    """Compile a scheduler whose state starts as `attributes`, and has their types."""
    state = state_record(attributes)
    compiled: dict[Function, Any] = {}
    addresses = {}
    entry_points = []
    for name in ("choose", "stamp"):
        method = getattr(policy.scheduler, name, None)
        if method is None:
            continue
        takes_self = getattr(method, "__self__", None) is policy.scheduler
        function = method.__func__ if takes_self else method
        if not isinstance(function, FunctionType):
            raise UnlikePythonError("it is no plain function or method.")
        inner = compile_with_helpers(function, njit(boundscheck=True), done=compiled)
        entry_point = njit(_entry_point(inner, name, takes_self))
        entry_points.append(entry_point)
        addresses[name] = code_address(entry_point, name, state.dtype)
        _check_return_type(inner, name, policy)

    for each in compiled.values():
        _check_writes(each)
    widened = {
        name: wider_type(attributes[name])
        for name, wider_type in _narrow_attributes(compiled.values())
        if name in attributes
    }
    if widened:
        return _compile(policy, attributes | widened)
    return CompiledScheduler(policy, state, addresses, code=entry_points)


def _entry_point(inner: Any, name: str, takes_self: bool) -> Function:
    """Wrap a compiled method in a function with the arguments that the event loop passes.

    The wrapper is compiled to return what the loop expects. So `inner` keeps the return type that
    its own code has, which can then be checked.
    """
    if name == "choose":
        if takes_self:
            return lambda state, node, queues: inner(state, node, queues)
        return lambda state, node, queues: inner(node, queues)
    if takes_self:
        return lambda state, node, queues, kind, size: inner(state, node, queues, kind, size)
    return lambda state, node, queues, kind, size: inner(node, queues, kind, size)


def _short_reason(message: str, policy: CheckedScheduler) -> str:
    """Pick the cause and the user's line out of Numba's long message."""
    plain = re.sub(r"\x1b\[[\d;]*m", "", message).strip()  # Without the terminal's colours.
    lines = [line.strip() for line in plain.splitlines()]
    cause = next((line for line in lines if line and "mode pipeline" not in line), "")
    # Reading an attribute that the state lacks gives just 'name', and setting one says so.
    if missing := re.fullmatch(r"(?:Cannot resolve setattr.*\.|')(\w+)(?:'| = .*)", cause):
        cause = f"{missing[1]} is no number or NumPy array that exists from the start"

    own_file = Path(file_of(policy.scheduler)).name
    own_places = [
        f"{file}, line {number}"
        for file, number in re.findall(r'File "(.*)", line (\d+)', plain)
        if Path(file).name == own_file
    ]
    place = own_places[0] if own_places else policy.place()
    return f"{place}: {cause[:_LONGEST_CAUSE].rstrip('.:')}."


# Finding what would act unlike Python


def _check_return_type(inner: Any, name: str, policy: CheckedScheduler) -> None:
    """Refuse a method whose answer would be converted, such as a choice of 1.5."""
    returned = inner.nopython_signatures[0].return_type
    # An optional number will do, since a None fails when it comes.
    unless_none = getattr(returned, "type", returned)
    wanted = types.Integer if name == "choose" else types.Integer | types.Float
    if not isinstance(unless_none, wanted):
        raise UnlikePythonError(f"{policy.place(name)}: it may return a {returned}.")


def _check_writes(function: Any) -> None:
    """Refuse a compiled function whose writes would not act as they do in Python."""
    lines_with_writes = set()
    for statement, type_of in _statements([function]):
        if (target := _written_variable(statement)) is not None:
            lines_with_writes.add(statement.loc.line)
            target_type = type_of[target.name]
            if isinstance(target_type, types.Array) and not target_type.mutable:
                raise _unlike_python(statement, _LOST_WRITE)
        if isinstance(statement, ir.SetAttr) and statement.attr != "credit":
            changes_view = type_of[statement.target.name] in (NODE_VIEW, QUEUE_VIEW)
            if changes_view:
                why = f"it changes {statement.attr}, which a policy may only read"
                raise _unlike_python(statement, why)

    if not function.overloads:
        return  # It is named but never called, so it was not compiled.
    # In a function with a comprehension, Numba drops the writes that it takes to be unread.
    code = function.py_func.__code__
    for instruction in dis.get_instructions(code):
        line = instruction.positions and instruction.positions.lineno
        if instruction.opname in ("STORE_SUBSCR", "STORE_SLICE") and line not in lines_with_writes:
            raise UnlikePythonError(f"{code.co_filename}, line {line}: {_LOST_WRITE}.")


def _narrow_attributes(functions: Iterable[Any]) -> Iterator[tuple[str, type]]:
    """Find the attributes that are given values which they cannot hold, and a type that can."""
    for statement, type_of in _statements(functions):
        if not isinstance(statement, ir.SetAttr):
            continue
        held = type_of[statement.target.name].typeof(statement.attr)
        given = types.unliteral(type_of[statement.value.name])
        if not all(isinstance(each, types.Number | types.Boolean) for each in (held, given)):
            raise _unlike_python(statement, f"{statement.attr} is given a {given}, not a number")
        if isinstance(given, types.Float) and not isinstance(held, types.Float):
            yield statement.attr, float
        elif isinstance(given, types.Integer) and isinstance(held, types.Boolean):
            yield statement.attr, int


def _statements(functions: Iterable[Any]) -> Iterator[tuple[Any, Any]]:
    """List each statement of these compiled functions, with its function's variables' types."""
    for function in functions:
        for compilation in function.overloads.values():
            typed = compilation.type_annotation
            for block in typed.blocks.values():
                for statement in block.body:
                    yield statement, typed.typemap


def _written_variable(statement: Any) -> Any:
    """Find the variable whose entries a statement changes, if there is one."""
    if isinstance(statement, ir.SetItem | ir.StaticSetItem):
        return statement.target
    if isinstance(statement, ir.Assign) and isinstance(statement.value, ir.Expr):
        expression = statement.value
        if expression.op == "inplace_binop":
            return expression.lhs
        if expression.op == "getattr" and expression.attr in _IN_PLACE_METHODS:
            return expression.value
    return None


def _unlike_python(statement: Any, why: str) -> UnlikePythonError:
    return UnlikePythonError(f"{statement.loc.filename}, line {statement.loc.line}: {why}.")
