"""A user's scheduler as plain Python, which the compiled event loop calls back.

The loop can call only machine code. So it is linked to two small kernels, `_choose` and `_stamp`,
which stand in for any Python scheduler:

    event loop → _choose → _leave_the_loop → _call_back → Interpreter.call → the user's method

Compiled code cannot hold a Python object. So a node's state is two integers, the id of its
`Interpreter` and its own index, and `_call_back` looks the interpreter up by that id. No other
argument makes the trip: the interpreter reads the call from the network's own records.
"""

import random
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields
from functools import partial
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from numba import objmode

from m2msched.core.arrays import kernel
from m2msched.core.simulator.scheduler_calls import LinkedScheduler, code_address
from m2msched.core.simulator.schedulers.interface import Node, Queue, Scheduler
from m2msched.core.simulator.state import NONE, Struct, Structs
from m2msched.policies.checked_scheduler import CheckedScheduler, printing_aside

_STATE = np.dtype([("interpreter", np.int64), ("node", np.int64)], align=True)


def link_interpreted(
    policy: CheckedScheduler, call: Structs, queues: Structs, seed: int
) -> LinkedScheduler:
    """Link a policy, as Python, to the network with this CALL and these QUEUEs."""
    interpreter = Interpreter(policy, call, queues)
    _INTERPRETERS[id(interpreter)] = interpreter
    states = np.zeros(len(queues), _STATE)
    states["interpreter"] = id(interpreter)
    states["node"] = np.arange(len(queues))
    return LinkedScheduler(
        choose=code_address(_choose, "choose", _STATE),
        stamp=code_address(_stamp, "stamp", _STATE) if hasattr(policy.scheduler, "stamp") else 0,
        states=states,
        explain=interpreter.explain,  # This also keeps the interpreter alive with its network.
        running=_RandomStates(seed).running,
    )


class Interpreter:
    """Makes the call that a network's CALL describes, in Python."""

    def __init__(self, policy: CheckedScheduler, call: Structs, queues: Structs) -> None:
        self._policy = policy
        # These are views, so they always show what the loop last wrote.
        self._packet = call[["kind", "length"]]
        self._node = call[[field.name for field in fields(Node)]]
        self._queues = queues[[field.name for field in fields(Queue)]]
        self._credits = queues["credit"]
        self.schedulers = defaultdict[int, Scheduler](partial(policy.copy_of, policy.load()))
        """Each node's copy of the scheduler, which is made at its first call."""

    def call(self, index: int) -> float:
        """Return the tag or the choice of the node with this index, and keep its new credits."""
        scheduler = self.schedulers[index]
        node = Node(*self._node.item())
        queues = tuple([Queue(*values) for values in self._queues[index].tolist()])
        kind, size = self._packet.item()
        answer: float
        if kind == NONE:
            answer = self._policy.choose(scheduler, node, queues)
        else:
            answer = self._policy.stamp(scheduler, node, queues, kind, size)
        self._credits[index] = self._policy.credits(queues)
        return float(answer)

    def explain(self, error: Exception) -> Exception:
        """Return a copy of an error, which names the user's line already."""
        return type(error)(*error.args)


class _RandomStates:
    """A run's own states of `random` and `np.random`, so that its seed fixes a policy's draws."""

    def __init__(self, seed: int) -> None:
        self._python = random.Random(seed).getstate()
        self._numpy = np.random.RandomState(seed % 2**32).get_state()

    @contextmanager
    def running(self) -> Iterator[None]:
        """Put the run's states in force, and afterwards give the program its own back."""
        self._swap()
        try:
            with printing_aside():
                yield
        finally:
            self._swap()

    def _swap(self) -> None:
        """Exchange the states in force for those that are kept here."""
        python = random.getstate()
        numpy = np.random.get_state()  # noqa: NPY002
        random.setstate(self._python)
        np.random.set_state(self._numpy)  # noqa: NPY002
        self._python = python
        self._numpy = numpy


_INTERPRETERS = WeakValueDictionary[int, Interpreter]()
"""The interpreters of all networks that exist, by id."""


@kernel
def _choose(state: Struct, node: Any, queues: Any) -> int:
    return int(_leave_the_loop(state.interpreter, state.node))


@kernel
def _stamp(state: Struct, node: Any, queues: Any, kind: int, size: float) -> float:
    return _leave_the_loop(state.interpreter, state.node)


@kernel
def _leave_the_loop(interpreter: int, node: int) -> float:
    """Step out of machine code into Python, for one call."""
    with objmode(answer="float64"):
        answer = _call_back(interpreter, node)
    return answer  # noqa: RET504 (no return may leave the block)


def _call_back(interpreter: int, node: int) -> float:
    return _INTERPRETERS[interpreter].call(node)
