"""How the event loop calls a scheduler: at its address, as Numba calls any compiled function.

So the loop is compiled and cached once for every scheduler, a user's too. A scheduler's `self` is
a record of its attributes, and its `node` and `queues` are the public fields of CALL and QUEUE.
"""

import dis
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import fields
from functools import cache
from types import FunctionType
from typing import Any, NamedTuple, TypeAlias

import numba
import numpy as np
from numba import types
from numba.extending import intrinsic

from m2msched.core.arrays import lean_kernel
from m2msched.core.simulator.schedulers.built_in import BUILT_IN
from m2msched.core.simulator.schedulers.interface import Node, Queue, Scheduler
from m2msched.core.simulator.state import CALL, QUEUE, Structs

Function: TypeAlias = Callable[..., Any]


def _public(struct: np.dtype[Any], interface: type[Node | Queue]) -> Any:
    return numba.from_dtype(struct[[field.name for field in fields(interface)]])


NODE_VIEW, QUEUE_VIEW = _public(CALL, Node), _public(QUEUE, Queue)
"""The Numba types of what a scheduler sees."""


class LinkedScheduler(NamedTuple):
    """Every node's copy of one scheduler, ready for the loop."""

    choose: int
    stamp: int
    """The address of each method. That of `stamp` is 0 where there is none."""
    states: Structs
    """A record for each node."""
    explain: Callable[[Exception], Exception] = lambda error: error
    """The error to raise for one that came out of the last call."""
    running: Callable[[], AbstractContextManager[object]] = nullcontext
    """Entered whenever the loop runs."""
    timed: bool = True
    pure: bool = False
    """As in CALL. They only save time, and are known only of our own schedulers."""


class ChoiceError(Exception):
    """A scheduler chose a queue that holds no packet."""


def _caller(returns: Any) -> Any:
    def typer(_: Any, address: Any, arguments: Any) -> tuple[Any, Function]:
        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            convention = context.call_conv
            shape = convention.get_function_type(returns, arguments.types)
            function = builder.inttoptr(values[0], shape.as_pointer())
            given = [builder.extract_value(values[1], place) for place in range(len(arguments))]
            status, answer = convention.call_function(
                builder, function, returns, arguments.types, given
            )
            with builder.if_then(status.is_error, likely=False):
                convention.return_status_propagate(builder, status)
            return answer

        return returns(address, arguments), generate

    return intrinsic(typer)


call_choose, call_stamp = _caller(types.int64), _caller(types.float64)
"""Each takes an address and a tuple of arguments. A record is passed as its address, so an integer
can stand for the state, whose type the loop does not know."""


def address(compiled: Any, method: str, state: np.dtype[Any]) -> int:
    """Compile a scheduler's `choose` or `stamp` for this state, and tell where its code is."""
    shared = numba.from_dtype(state), NODE_VIEW, types.Array(QUEUE_VIEW, 1, "C", readonly=True)
    arguments = shared if method == "choose" else (*shared, types.int64, types.float64)
    compiled.compile((types.int64 if method == "choose" else types.float64)(*arguments))
    result = compiled.overloads[arguments]
    return int(result.library.get_pointer_to_function(result.fndesc.llvm_func_name))


def attributes(scheduler: object) -> dict[str, Any]:
    """The numbers and arrays of numbers that a scheduler or its class holds."""
    found: dict[str, Any] = {}
    for holder in (*reversed(type(scheduler).__mro__), scheduler):
        found |= getattr(holder, "__dict__", {})
    return {
        name: value
        for name, value in found.items()
        if isinstance(value, int | float | np.generic | np.ndarray)
        and np.asarray(value).dtype.kind in "bif"
        and not name.startswith("__")
    }


def state_of(values: dict[str, Any]) -> Structs:
    """One record that holds these attributes."""
    arrays = {name: np.asarray(value) for name, value in values.items()} or {"": np.zeros(())}
    layout = [(name or "_", array.dtype, array.shape) for name, array in arrays.items()]
    return np.array([tuple(arrays.values())], np.dtype(layout, align=True))


def with_helpers(
    function: Function, compiler: Callable[[Function], Any], done: dict[Function, Any]
) -> Any:
    """Compile a plain function, and those of its module that it calls. `done` gathers them all."""
    if function not in done:
        scope = dict(function.__globals__)
        copy = FunctionType(
            function.__code__, scope, None, function.__defaults__, function.__closure__
        )
        copy.__qualname__ = function.__qualname__
        done[function] = compiler(copy)
        for name in _names(function.__code__):
            if getattr(scope.get(name), "__globals__", None) is function.__globals__:
                scope[name] = with_helpers(scope[name], compiler, done)
    return done[function]


def _names(code: Any) -> set[str]:
    inner = (_names(constant) for constant in code.co_consts if hasattr(constant, "co_names"))
    return set(code.co_names).union(*inner)


@cache
def _kernel(method: Function) -> Any:
    return with_helpers(method, lean_kernel, {})


@cache
def _habits(kind: type[Scheduler]) -> tuple[bool, bool]:
    """`timed` and `pure`, read from the code of the methods and their helpers."""
    reached: dict[Function, Any] = {}
    with_helpers(kind.choose, lambda function: function, reached)
    steps = {step.opname for function in reached for step in dis.get_instructions(function)}
    with_helpers(getattr(kind, "stamp", kind.choose), lambda function: function, reached)
    timed = any(_names(function.__code__) & {"waited", "age"} for function in reached)
    return timed, not steps & {"STORE_ATTR", "STORE_SUBSCR"}


def built_in(scheduler: Scheduler, nodes: int) -> LinkedScheduler:
    """One of our own, whose machine code is kept for later processes."""
    ready, stats = _ready(scheduler, nodes), _kernel(type(scheduler).choose).stats
    if stats.cache_misses and stats.cache_path:
        _compile_all()
    return ready


@cache
def _compile_all() -> None:
    """The first start has the compiler loaded anyway, and so no later one waits for it."""
    for scheduler in BUILT_IN:
        _ready(scheduler, 1)


def _ready(scheduler: Scheduler, nodes: int) -> LinkedScheduler:
    state, kind = state_of(attributes(scheduler)), type(scheduler)
    choose, stamp = (
        address(_kernel(getattr(kind, name)), name, state.dtype) if hasattr(kind, name) else 0
        for name in ("choose", "stamp")
    )
    timed, pure = _habits(kind)
    return LinkedScheduler(choose, stamp, state.repeat(nodes), timed=timed, pure=pure)
