"""A user's scheduler in Python, with every mistake told by the user's own file and line.

A user may give a function, a class or an instance, directly or in a file. `CheckedScheduler` turns
each into an object with a `choose` method, and makes every call to it. What a user gives is never
changed: each node runs a copy.
"""

import copy
import inspect
import operator
import sys
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, redirect_stdout
from dataclasses import dataclass
from functools import partial
from typing import Any

from m2msched.core.errors import InputError
from m2msched.core.simulator.schedulers.interface import Node, Queue, Scheduler
from m2msched.text.problems import quoted
from m2msched.text.user_code import UserCode, blaming, mistake

_PARAMETERS = {"choose": ("node", "queues"), "stamp": ("node", "queues", "kind", "size")}


@dataclass
class FunctionScheduler:
    """A scheduler that is only a function."""

    choose: Callable[[Node, Sequence[Queue]], int]


class CheckedScheduler:
    """Loads a user's scheduler, and checks its methods and all their answers.

    Args:
        source: A file's code, or a function, a class or an instance.
        classes: The names of the scenario's classes.
    """

    def __init__(self, source: object, classes: tuple[str, ...]) -> None:
        self.source = source
        self.classes = classes
        self.scheduler = self.load()
        """The scheduler as it is before any packet."""
        self.preemptive = bool(getattr(self.scheduler, "preemptive", False))
        for method in _PARAMETERS:
            self._check_signature(method)

    def load(self) -> Any:
        """Make the scheduler anew. A file is run again for it, so its globals start afresh too."""
        found: Any = self.source.load() if isinstance(self.source, UserCode) else self.source
        if hasattr(found, "choose"):
            file = self.source.file if isinstance(self.source, UserCode) else file_of(found)
            with blaming(file):
                return self._instantiate(found) if isinstance(found, type) else copy.deepcopy(found)
        if callable(found) and not isinstance(found, type):
            return FunctionScheduler(plain_function(found))
        what = self.source if isinstance(self.source, UserCode) else quoted(found)
        raise InputError(
            f"--policy: {what} is no policy. Give a name, a function of (node, queues), "
            "or a class with the method choose(self, node, queues)."
        )

    def copy_of(self, scheduler: Scheduler) -> Scheduler:
        """Copy a scheduler, for one more node."""
        with blaming(file_of(scheduler)):
            return copy.deepcopy(scheduler)

    def choose(self, scheduler: Scheduler, node: Node, queues: Sequence[Queue]) -> int:
        """Call a copy's `choose`, and refuse all but the index of a queue that holds a packet."""
        held = [queue.packets for queue in queues]  # Taken first, as the call could change them.
        try:
            answer = scheduler.choose(node, queues)
        except (Exception, SystemExit) as error:
            raise mistake(error, file_of(scheduler.choose)) from error
        if not (_is_index(answer, held) and held[answer]):
            raise self.bad_choice(answer, held)
        return operator.index(answer)

    def stamp(
        self, scheduler: Any, node: Node, queues: Sequence[Queue], kind: int, size: float
    ) -> float:
        """Call a copy's `stamp`, and refuse all but a number."""
        try:
            tag = scheduler.stamp(node, queues, kind, size)
        except (Exception, SystemExit) as error:
            raise mistake(error, file_of(scheduler.stamp)) from error
        if not hasattr(tag, "__float__"):
            raise InputError(f"{self.place('stamp')}: it returned {quoted(tag)}, not a number.")
        return float(tag)

    def credits(self, queues: Sequence[Queue]) -> list[float]:
        """Read back the credits that a call left in the queues, and refuse all but numbers."""
        try:
            return [float(queue.credit) for queue in queues]
        except (TypeError, ValueError) as error:
            raise InputError(f"{self.place()}: a queue's credit must stay a number.") from error

    def bad_choice(self, answer: Any, held: Sequence[int]) -> InputError:
        """Make the error for a wrong answer of `choose`, given each queue's packets."""
        what = f"returned {quoted(answer)}"
        if _is_index(answer, held):
            what = f"chose queue {answer} ({self.classes[answer]}), which is empty"
        filled = ", ".join(str(kind) for kind, count in enumerate(held) if count)
        return InputError(
            f"{self.place()}: the policy {what}. It must return the index of a queue that holds a "
            f"packet, which here was one of: {filled}."
        )

    def place(self, method: str = "choose") -> str:
        """Name the file and line at which a method is defined."""
        function = definition(getattr(self.scheduler, method))
        code = getattr(function, "__code__", None)
        return "the policy" if code is None else f"{code.co_filename}, line {code.co_firstlineno}"

    def _instantiate(self, scheduler_type: type) -> Any:
        """Call a class with no arguments, or with the classes' names if it needs one."""
        parameters = inspect.signature(scheduler_type).parameters.values()
        needs_argument = any(
            parameter.default is parameter.empty and parameter.kind < parameter.VAR_POSITIONAL
            for parameter in parameters
        )
        return scheduler_type(self.classes) if needs_argument else scheduler_type()

    def _check_signature(self, method: str) -> None:
        """Refuse a method that cannot take the arguments which it will be given."""
        parameters = _PARAMETERS[method]
        try:
            if hasattr(self.scheduler, method):
                inspect.signature(getattr(self.scheduler, method)).bind(*parameters)
        except (TypeError, ValueError) as error:
            wanted = ", ".join(parameters)
            if not isinstance(self.scheduler, FunctionScheduler):
                wanted = f"self, {wanted}"
            raise InputError(f"{self.place(method)}: it must take ({wanted}).") from error


def _is_index(answer: Any, held: Sequence[int]) -> bool:
    """Whether an answer is the index of one of the queues."""
    return hasattr(answer, "__index__") and bool(0 <= answer < len(held))


def printing_aside() -> AbstractContextManager[object]:
    """Send what a policy prints to standard error, since standard output may be carrying JSON."""
    return redirect_stdout(sys.stderr)


def plain_function(thing: Any) -> Any:
    """The Python behind a function that the user has compiled with Numba; else the thing itself."""
    return getattr(thing, "py_func", thing)


def definition(thing: Any) -> Any:
    """Find the function or class behind a policy, a method or a partial."""
    if isinstance(thing, partial):
        return definition(thing.func)
    return inspect.unwrap(thing) if hasattr(thing, "__name__") else type(thing)


def file_of(thing: Any) -> str:
    """Name the file in which a policy or a method is defined, or else say "the policy"."""
    defined = definition(getattr(thing, "choose", thing))
    function = defined.__call__ if isinstance(defined, type) else defined
    code = getattr(function, "__code__", None)
    return "the policy" if code is None else str(code.co_filename)
