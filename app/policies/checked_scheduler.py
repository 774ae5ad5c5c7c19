"""A user's scheduler in Python, with every mistake told by the user's own file and line."""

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
    """`source` is a file's code, or a function, a class or an instance, which stays unchanged."""

    def __init__(self, source: object, classes: tuple[str, ...]) -> None:
        self.source, self.classes = source, classes
        self.scheduler = self.load()
        self.preemptive = bool(getattr(self.scheduler, "preemptive", False))
        for method, parameters in _PARAMETERS.items():
            try:
                if hasattr(self.scheduler, method):
                    inspect.signature(getattr(self.scheduler, method)).bind(*parameters)
            except (TypeError, ValueError) as error:
                own = () if isinstance(self.scheduler, FunctionScheduler) else ("self",)
                wanted = ", ".join((*own, *parameters))
                raise InputError(f"{self.place(method)}: it must take ({wanted}).") from error

    def load(self) -> Any:
        """The scheduler as it is before any packet. A file is run again for it."""
        found: Any = self.source.load() if isinstance(self.source, UserCode) else self.source
        if hasattr(found, "choose"):
            with blaming(self.source.file if isinstance(self.source, UserCode) else file_of(found)):
                if not isinstance(found, type):
                    return copy.deepcopy(found)
                parameters = inspect.signature(found).parameters.values()
                needy = any(p.default is p.empty and p.kind < p.VAR_POSITIONAL for p in parameters)
                return found(self.classes) if needy else found()
        if callable(found) and not isinstance(found, type):
            return FunctionScheduler(getattr(found, "py_func", found))  # Numba's keeps it there.
        what = self.source if isinstance(self.source, UserCode) else quoted(found)
        raise InputError(
            f"--policy: {what} is no policy. Give a name, a function of (node, queues), "
            "or a class with the method choose(self, node, queues)."
        )

    def place(self, method: str = "choose") -> str:
        """The file and line at which a method is defined."""
        code = getattr(definition(getattr(self.scheduler, method)), "__code__", None)
        return "the policy" if code is None else f"{code.co_filename}, line {code.co_firstlineno}"

    def copy_of(self, scheduler: Scheduler) -> Scheduler:
        with blaming(file_of(scheduler)):
            return copy.deepcopy(scheduler)

    def choose(self, scheduler: Scheduler, node: Node, queues: Sequence[Queue]) -> int:
        """Call it in Python, and refuse anything but the index of a queue that holds a packet."""
        held = [queue.packets for queue in queues]
        try:
            answer = scheduler.choose(node, queues)
        except (Exception, SystemExit) as error:
            raise mistake(error, file_of(scheduler.choose)) from error
        if not (hasattr(answer, "__index__") and 0 <= answer < len(held) and held[answer]):
            raise self.bad_choice(answer, held)
        return operator.index(answer)

    def stamp(self, scheduler: Any, *arguments: object) -> float:
        try:
            tag = scheduler.stamp(*arguments)
        except (Exception, SystemExit) as error:
            raise mistake(error, file_of(scheduler.stamp)) from error
        if not hasattr(tag, "__float__"):
            raise InputError(f"{self.place('stamp')}: it returned {quoted(tag)}, not a number.")
        return float(tag)

    def bad_choice(self, answer: Any, held: Sequence[int]) -> InputError:
        what = f"returned {quoted(answer)}"
        if hasattr(answer, "__index__") and 0 <= answer < len(held):
            what = f"chose queue {answer} ({self.classes[answer]}), which is empty"
        filled = ", ".join(str(kind) for kind, count in enumerate(held) if count)
        return InputError(
            f"{self.place()}: the policy {what}. It must return the index of a queue that holds a "
            f"packet, which here was one of: {filled}."
        )

    def credits(self, queues: Sequence[Queue]) -> list[float]:
        try:
            return [float(queue.credit) for queue in queues]
        except (TypeError, ValueError) as error:
            raise InputError(f"{self.place()}: a queue's credit must stay a number.") from error


def printing_aside() -> AbstractContextManager[object]:
    """Send what a policy prints to standard error, since standard output may be carrying JSON."""
    return redirect_stdout(sys.stderr)


def definition(thing: Any) -> Any:
    """The function or class behind a policy, a method or a partial."""
    if isinstance(thing, partial):
        return definition(thing.func)
    return inspect.unwrap(thing) if hasattr(thing, "__name__") else type(thing)


def file_of(thing: Any) -> str:
    defined = definition(getattr(thing, "choose", thing))
    function = defined.__call__ if isinstance(defined, type) else defined
    return str(getattr(getattr(function, "__code__", None), "co_filename", "the policy"))
