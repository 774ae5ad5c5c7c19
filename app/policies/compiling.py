"""A user's scheduler as machine code, wherever that does just what the Python would."""

import random
import re
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from types import FunctionType
from typing import Any

import numpy as np
from numba import njit, types

from m2msched.core.arrays import kernel
from m2msched.core.errors import InputError
from m2msched.core.simulator.calling import (
    ChoiceError,
    Function,
    Schedulers,
    address,
    attributes,
    state_of,
    with_helpers,
)
from m2msched.core.simulator.state import NONE, Structs
from m2msched.policies.checked import CheckedScheduler, file_of, printing_aside
from m2msched.policies.fidelity import UnlikePythonError, check_writes, narrowed
from m2msched.policies.interpreting import Interpreter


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

    def start(self, call: Structs, queues: Structs, seed: int) -> Schedulers:
        """Ready it for the network with this CALL and these QUEUEs."""
        _seed(seed % 2**32)
        states = self.state.repeat(len(queues))
        explain = partial(self._explain, call, queues, states)
        choose, stamp = self.addresses["choose"], self.addresses.get("stamp", 0)
        return Schedulers(choose, stamp, states, explain, printing_aside)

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
