"""A user's own policy: its name, its hash, and its start in a network."""

import hashlib
import linecache
import pickle
from functools import cached_property
from typing import TYPE_CHECKING, Any

from m2msched.core.errors import InputError
from m2msched.core.simulator.state import Structs
from m2msched.policies.checked_scheduler import CheckedScheduler, definition, file_of
from m2msched.text.user_code import CodeRecord, UserCode

if TYPE_CHECKING:
    from m2msched.core.simulator.scheduler_calls import LinkedScheduler
    from m2msched.policies.compiler import Compiled


class UserPolicy(CheckedScheduler):
    """It is compiled at its first use in the simulator, once in each process."""

    @property
    def _definition(self) -> Any:
        return definition(getattr(self.source, "py_func", self.source))

    @property
    def name(self) -> str:
        """An object's is in brackets, so that it is never taken for a built-in policy or a file."""
        if isinstance(self.source, UserCode):
            return str(self.source)
        name = getattr(self.source, "name", None)
        return f"<{name if isinstance(name, str) else self._definition.__name__.strip('<>')}>"

    @cached_property
    def record(self) -> CodeRecord:
        if isinstance(self.source, UserCode):
            return self.source.record
        file = file_of(self._definition)
        linecache.checkcache(file)
        text = "".join(linecache.getlines(file))
        digest = hashlib.sha256(text.encode(errors="replace")).hexdigest() if text else None
        return {"file": file if text else None, "name": self.name[1:-1], "sha256": digest}

    def digest(self) -> str:
        """Of the code, and of an object's values too."""
        if isinstance(self.source, UserCode):
            return self.source.sha256
        return hashlib.sha256(f"{self.record}".encode() + self._pickled()).hexdigest()

    def _pickled(self) -> bytes:
        from numba import cloudpickle  # It takes what a script or a notebook defines.

        try:
            return bytes(cloudpickle.dumps(self.source))
        except Exception as error:
            raise InputError(
                f"--policy: {self.name} cannot be sent to another process ({error}). "
                "Give it as FILE.py:NAME."
            ) from error

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, (self._pickled(), self.classes)

    @cached_property
    def _compiled(self) -> "Compiled | str":
        from m2msched.policies.compiler import try_compiling

        return try_compiling(self)

    @property
    def notes(self) -> list[str]:
        if not isinstance(self._compiled, str):
            return []
        return [
            f"The policy {self.name} runs as plain Python, tens of times more slowly, because "
            f"Numba cannot compile it: {self._compiled}"
        ]

    def start(self, call: Structs, queues: Structs, seed: int) -> "LinkedScheduler":
        """Ready it for a network of the simulator."""
        from m2msched.policies.interpreter import interpreted

        if isinstance(self._compiled, str):
            return interpreted(self, call, queues, seed)
        return self._compiled.start(call, queues, seed)


def _unpickle(source: bytes, classes: tuple[str, ...]) -> UserPolicy:
    return UserPolicy(pickle.loads(source), classes)
