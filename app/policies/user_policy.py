"""A user's own policy: what results call it, how it travels, and how the simulator runs it."""

import hashlib
import linecache
import pickle
from functools import cached_property
from typing import TYPE_CHECKING, Any

from m2msched.core.errors import InputError
from m2msched.core.simulator.state import Structs
from m2msched.policies.checked_scheduler import (
    CheckedScheduler,
    definition,
    file_of,
    plain_function,
)
from m2msched.text.user_code import CodeRecord, UserCode

if TYPE_CHECKING:  # These load Numba, which a Dispatcher does without.
    from m2msched.core.simulator.scheduler_calls import LinkedScheduler
    from m2msched.policies.compiler import CompiledScheduler


class UserPolicy(CheckedScheduler):
    """A checked scheduler with a name and a hash, which can be sent to another process.

    It is compiled at its first use in the simulator, once in each process.
    """

    @property
    def name(self) -> str:
        """Its name in results: FILE.py:NAME, or an object's own name in angle brackets.

        The brackets keep it from being taken for a built-in policy or a file.
        """
        if isinstance(self.source, UserCode):
            return str(self.source)
        name = getattr(self.source, "name", None)
        if not isinstance(name, str):
            name = self._definition.__name__.strip("<>")  # A lambda's has brackets already.
        return f"<{name}>"

    @cached_property
    def record(self) -> CodeRecord:
        """What a result stores of its code. An object whose source is not known has no hash."""
        if isinstance(self.source, UserCode):
            return self.source.record
        name = self.name[1:-1]
        file = file_of(self._definition)
        linecache.checkcache(file)
        text = "".join(linecache.getlines(file))
        if not text:
            return {"file": None, "name": name, "sha256": None}
        digest = hashlib.sha256(text.encode(errors="replace")).hexdigest()
        return {"file": file, "name": name, "sha256": digest}

    @property
    def module(self) -> str:
        """The name of the module that defines an object that the user gave. A file has none."""
        return "" if isinstance(self.source, UserCode) else str(self._definition.__module__)

    def digest(self) -> str:
        """Hash its code, and an object's values too, since two instances may act differently."""
        if isinstance(self.source, UserCode):
            return self.source.sha256
        return hashlib.sha256(f"{self.record}".encode() + self._pickled()).hexdigest()

    @property
    def notes(self) -> list[str]:
        """A sentence that says why it runs slowly in the simulator, if it does."""
        if not isinstance(self._compiled, str):
            return []
        return [
            f"The policy {self.name} runs as plain Python, tens of times more slowly, because "
            f"Numba cannot compile it: {self._compiled}"
        ]

    def link(self, call: Structs, queues: Structs, seed: int) -> "LinkedScheduler":
        """Link it to a network of the simulator: as machine code if it compiles, else as Python."""
        from m2msched.policies.interpreter import link_interpreted

        if isinstance(self._compiled, str):
            return link_interpreted(self, call, queues, seed)
        return self._compiled.link(call, queues, seed)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle only what the user gave. Another process loads and compiles it for itself."""
        return _unpickle, (self._pickled(), self.classes)

    @property
    def _definition(self) -> Any:
        """The function or class behind an object that the user gave."""
        return definition(plain_function(self.source))

    @cached_property
    def _compiled(self) -> "CompiledScheduler | str":
        """Its machine code, or the reason that there is none."""
        from m2msched.policies.compiler import try_compiling

        return try_compiling(self)

    def _pickled(self) -> bytes:
        """Pickle what the user gave, even if a script or a notebook defines it."""
        from numba import cloudpickle

        try:
            return bytes(cloudpickle.dumps(self.source))
        except Exception as error:
            raise InputError(
                f"--policy: {self.name} cannot be sent to another process ({error}). "
                "Give it as FILE.py:NAME."
            ) from error


def _unpickle(source: bytes, classes: tuple[str, ...]) -> UserPolicy:
    return UserPolicy(pickle.loads(source), classes)
