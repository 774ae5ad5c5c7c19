"""How the event loop calls a scheduler: at its address, as Numba calls any compiled function.

Were the scheduler an argument of the loop, Numba would compile the whole loop again for each one,
and could not cache it for a user's. So the loop is compiled once, and knows a scheduler only by the
addresses of its machine code. Getting those ready is called *linking*:

1. `numeric_attributes` finds the scheduler's state, and `state_record` packs it in a record. Each
   node gets a copy, which the compiled methods take as `self`.
2. `compile_with_helpers` hands a method, and the functions that it calls, to Numba.
3. `code_address` compiles it for that record, and for `node` and `queues` that are views of the
   public fields of CALL and QUEUE.
4. The loop calls that address through `call_choose` and `call_stamp`.

`link_built_in` does so for our own schedulers. `m2msched.policies` does it for a user's.
"""

import dis
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import fields
from functools import cache
from types import CodeType, FunctionType
from typing import Any, NamedTuple, TypeAlias

import numba
import numpy as np
from numba import types
from numba.extending import intrinsic

from m2msched.core.arrays import lean_kernel
from m2msched.core.simulator.schedulers.built_in import ONE_OF_EACH, Priority
from m2msched.core.simulator.schedulers.interface import Node, Queue, Scheduler
from m2msched.core.simulator.state import CALL, QUEUE, Structs

Function: TypeAlias = Callable[..., Any]


def _view_type(struct: np.dtype[Any], interface: type[Node | Queue]) -> Any:
    """The Numba type of a record in which only the fields of `interface` can be seen."""
    public = [field.name for field in fields(interface)]
    return numba.from_dtype(struct[public])


NODE_VIEW = _view_type(CALL, Node)
QUEUE_VIEW = _view_type(QUEUE, Queue)


class LinkedScheduler(NamedTuple):
    """A scheduler that the loop can call, with a copy of its state for every node."""

    choose: int
    """The address of its `choose`."""
    stamp: int
    """The address of its `stamp`, or 0 if it has none."""
    states: Structs
    """A record of its attributes for each node."""
    explain: Callable[[Exception], Exception] = lambda error: error
    """Turns an error that came out of the last call into the one to raise."""
    running: Callable[[], AbstractContextManager[object]] = nullcontext
    """Gives the context in which the loop must run."""
    timed: bool = True
    """Whether it may read how long packets have waited, which the loop must then work out."""
    pure: bool = False
    """Whether `choose` changes nothing, so that it need not be asked when there is no choice."""


class ChoiceError(Exception):
    """A scheduler chose a queue that holds no packet."""


# Calling an address


def _define_call(returns: Any) -> Any:
    """Make a compiled `call(address, arguments)` for functions that return this Numba type.

    It follows Numba's own calling convention, so an exception in the function passes through.
    """

    def define(_: Any, address: Any, arguments: Any) -> tuple[Any, Function]:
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

    return intrinsic(define)


# A record is passed as its address, so an integer can stand for the scheduler's state, whose type
# the loop does not know.
call_choose = _define_call(returns=types.int64)
call_stamp = _define_call(returns=types.float64)


# Linking any scheduler


def numeric_attributes(scheduler: object) -> dict[str, Any]:
    """Find the numbers, and arrays of numbers, that a scheduler or its classes hold."""
    found: dict[str, Any] = {}
    # As in Python's own look-up, an instance hides its class, and a class its bases.
    for holder in (*reversed(type(scheduler).__mro__), scheduler):
        found |= getattr(holder, "__dict__", {})
    return {
        name: value
        for name, value in found.items()
        if _is_numeric(value) and not name.startswith("__")
    }


def _is_numeric(value: object) -> bool:
    """Whether a record can hold this: Booleans, signed integers or floats."""
    if not isinstance(value, int | float | np.generic | np.ndarray):
        return False
    return np.asarray(value).dtype.kind in "bif"


def state_record(attributes: dict[str, Any]) -> Structs:
    """Pack these attributes in an array of one record."""
    arrays = {name: np.asarray(value) for name, value in attributes.items()}
    if not arrays:
        arrays = {"_": np.zeros(())}  # Each node's copy still needs an address of its own.
    layout = [(name, array.dtype, array.shape) for name, array in arrays.items()]
    return np.array([tuple(arrays.values())], np.dtype(layout, align=True))


def compile_with_helpers(
    function: Function, compiler: Callable[[Function], Any], done: dict[Function, Any]
) -> Any:
    """Apply `compiler` to a plain function, and to those of its module that it calls.

    Compiled code can call only compiled code, so each function is copied, with globals in which
    its helpers are the compiled ones. The originals stay plain Python. `done` gathers every
    function that was reached, with what became of it.
    """
    if function not in done:
        scope = dict(function.__globals__)
        copy = FunctionType(
            function.__code__, scope, argdefs=function.__defaults__, closure=function.__closure__
        )
        copy.__qualname__ = function.__qualname__
        done[function] = compiler(copy)
        for name in _names_used(function.__code__):
            is_helper = getattr(scope.get(name), "__globals__", None) is function.__globals__
            if is_helper:
                scope[name] = compile_with_helpers(scope[name], compiler, done)
    return done[function]


def _names_used(code: CodeType) -> set[str]:
    """The globals and attributes that some code names, in its inner functions too."""
    names = set(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            names |= _names_used(constant)
    return names


def code_address(compiled: Any, method: str, state: np.dtype[Any]) -> int:
    """Compile a scheduler's `choose` or `stamp` for this state, and tell where its code is."""
    queues = types.Array(QUEUE_VIEW, 1, "C", readonly=True)
    arguments: tuple[Any, ...] = (numba.from_dtype(state), NODE_VIEW, queues)
    returns = types.int64
    if method == "stamp":
        arguments += (types.int64, types.float64)  # The packet's class and size.
        returns = types.float64
    compiled.compile(returns(*arguments))
    result = compiled.overloads[arguments]
    return int(result.library.get_pointer_to_function(result.fndesc.llvm_func_name))


# Linking our own


def link_built_in(scheduler: Scheduler, nodes: int) -> LinkedScheduler:
    """Link one of our own schedulers, whose machine code is kept for later processes."""
    linked = _link(scheduler, nodes)
    cache_use = _kernel(type(scheduler).choose).stats
    if cache_use.cache_misses and cache_use.cache_path:
        _compile_all()
    return linked


@cache
def _compile_all() -> None:
    """Fill the cache while the compiler is loaded anyway, so that no later start waits for it."""
    for scheduler in ONE_OF_EACH:
        _link(scheduler, nodes=1)


def _link(scheduler: Scheduler, nodes: int) -> LinkedScheduler:
    state = state_record(numeric_attributes(scheduler))
    scheduler_type = type(scheduler)
    choose = code_address(_kernel(scheduler_type.choose), "choose", state.dtype)
    stamp = 0
    if hasattr(scheduler_type, "stamp"):
        stamp = code_address(_kernel(scheduler_type.stamp), "stamp", state.dtype)
    return LinkedScheduler(
        choose=choose,
        stamp=stamp,
        states=state.repeat(nodes),
        timed=_reads_waits(scheduler_type),
        pure=_is_pure(scheduler_type),
    )


@cache
def _kernel(method: Function) -> Any:
    """A built-in scheduler's method as a cached kernel. It is kept, as its address must last."""
    return compile_with_helpers(method, lean_kernel, done={})


choose_by_rank = _kernel(Priority.choose)
"""Most runs serve by rank. So the loop holds this code itself, which spares it the call."""


def _reached_from(*methods: Function) -> list[Function]:
    """These methods, and all the helpers that they call."""
    reached: dict[Function, Any] = {}
    for method in methods:
        compile_with_helpers(method, compiler=lambda function: function, done=reached)
    return list(reached)


@cache
def _reads_waits(scheduler_type: type[Scheduler]) -> bool:
    """Whether a built-in scheduler's code names a queue's `waited` or `age`."""
    choose = scheduler_type.choose
    functions = _reached_from(choose, getattr(scheduler_type, "stamp", choose))
    return any(_names_used(function.__code__) & {"waited", "age"} for function in functions)


@cache
def _is_pure(scheduler_type: type[Scheduler]) -> bool:
    """Whether a built-in scheduler's `choose` writes to no attribute and no array."""
    return not any(
        instruction.opname in ("STORE_ATTR", "STORE_SUBSCR")
        for function in _reached_from(scheduler_type.choose)
        for instruction in dis.get_instructions(function)
    )
