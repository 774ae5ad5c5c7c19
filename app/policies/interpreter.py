"""A user's scheduler as plain Python, which the compiled event loop calls back."""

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
from m2msched.core.simulator.scheduler_calls import LinkedScheduler, address
from m2msched.core.simulator.schedulers.interface import Node, Queue, Scheduler
from m2msched.core.simulator.state import NONE, Struct, Structs
from m2msched.policies.checked_scheduler import CheckedScheduler, printing_aside

_STATE = np.dtype([("interpreter", np.int64), ("node", np.int64)], align=True)


class Interpreter:
    """Makes the call that a network's CALL describes, in Python."""

    def __init__(self, policy: CheckedScheduler, call: Structs, queues: Structs) -> None:
        self._policy, self._packet = policy, call[["kind", "length"]]
        self._node = call[[field.name for field in fields(Node)]]
        self._queues = queues[[field.name for field in fields(Queue)]]
        self._credits = queues["credit"]
        self.schedulers = defaultdict[int, Scheduler](partial(policy.copy_of, policy.load()))

    def call(self, index: int) -> float:
        """Returns the tag or the choice of the node with this index."""
        node, queues = Node(*self._node.item()), [Queue(*q) for q in self._queues[index].tolist()]
        kind, size = self._packet.item()
        if kind == NONE:
            answer: float = self._policy.choose(self.schedulers[index], node, tuple(queues))
        else:
            answer = self._policy.stamp(self.schedulers[index], node, tuple(queues), kind, size)
        self._credits[index] = self._policy.credits(queues)
        return float(answer)

    def explain(self, error: Exception) -> Exception:
        """Errors are the user's already. Whoever holds this method keeps the interpreter alive."""
        return type(error)(*error.args)


class _Generators:
    """A run's own states of `random` and `np.random`, so its seed fixes a policy's draws."""

    def __init__(self, seed: int) -> None:
        self._states = (
            random.Random(seed).getstate(),
            np.random.RandomState(seed % 2**32).get_state(),
        )

    def _swap(self) -> None:
        python, numpy = self._states
        self._states = random.getstate(), np.random.get_state()  # noqa: NPY002
        random.setstate(python)
        np.random.set_state(numpy)  # noqa: NPY002

    @contextmanager
    def running(self) -> Iterator[None]:
        self._swap()
        try:
            with printing_aside():
                yield
        finally:
            self._swap()


_RUNNING = WeakValueDictionary[int, Interpreter]()


def _call_back(interpreter: int, node: int) -> float:
    return _RUNNING[interpreter].call(node)


@kernel
def _leave_the_loop(interpreter: int, node: int) -> float:
    with objmode(answer="float64"):
        answer = _call_back(interpreter, node)
    return answer  # noqa: RET504 (no return may leave the block)


@kernel
def _choose(state: Struct, node: Any, queues: Any) -> int:
    return int(_leave_the_loop(state.interpreter, state.node))


@kernel
def _stamp(state: Struct, node: Any, queues: Any, kind: int, size: float) -> float:
    return _leave_the_loop(state.interpreter, state.node)


def interpreted(
    policy: CheckedScheduler, call: Structs, queues: Structs, seed: int
) -> LinkedScheduler:
    """Ready the policy for the network with this CALL and these QUEUEs."""
    interpreter = Interpreter(policy, call, queues)
    _RUNNING[id(interpreter)] = interpreter
    states = np.zeros(len(queues), _STATE)
    states["interpreter"], states["node"] = id(interpreter), np.arange(len(queues))
    stamp = address(_stamp, "stamp", _STATE) if hasattr(policy.scheduler, "stamp") else 0
    choose = address(_choose, "choose", _STATE)
    return LinkedScheduler(choose, stamp, states, interpreter.explain, _Generators(seed).running)
