"""Users' own code, such as a policy or an exchange, named as FILE.py:NAME.

Only an option names code, and never a stored file: opening a result or a checkpoint runs nothing.
Reading and running are separate steps. `UserCode.read` takes the file's bytes once, and
`UserCode.load` runs those bytes in whichever process needs them. So an actor on another host needs
no copy of the file, and the hash in a result is that of the code which ran.
"""

import hashlib
import linecache
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass, field
from importlib.util import decode_source
from pathlib import Path
from types import ModuleType
from typing import Any, NotRequired

from typing_extensions import TypedDict  # Pydantic cannot read typing's before Python 3.12.

from m2msched.core.errors import InputError
from m2msched.text.problems import quoted, suggestion


class CodeRecord(TypedDict):
    """What a stored result says of the code that made it."""

    file: str | None
    name: str
    sha256: str | None
    settings: NotRequired[dict[str, Any]]
    """What tells an exchange from others of its class. It is absent if there is nothing."""


def names_code(text: str) -> bool:
    """Tell whether an option's text is meant as FILE.py:NAME, even with the name left out."""
    return text.lower().endswith(".py") or text.rpartition(":")[0].lower().endswith(".py")


@dataclass(frozen=True)
class UserCode:
    """A name in a file, with the file's bytes, so that a process without the file can load it."""

    file: str
    name: str
    source: bytes = field(repr=False)

    @classmethod
    def read(cls, text: str, option: str) -> "UserCode":
        """Read the file of FILE.py:NAME, and run none of it. Errors name the flag `option`."""
        file, _, name = text.rpartition(":")
        if not name.isidentifier():
            if text.lower().endswith(".py"):
                file = text
            example = f"{file}:{option.lstrip('-')}"
            raise InputError(f"{option}: say which name in the file to use, as in {example}.")
        try:
            return cls(file, name, Path(file).expanduser().read_bytes())
        except OSError as error:
            raise InputError(f"{option}: cannot read {file}: {error.strerror}.") from error

    def __str__(self) -> str:
        return f"{self.file}:{self.name}"

    @property
    def sha256(self) -> str:
        """The hash of the file's bytes, in hexadecimal."""
        return hashlib.sha256(self.source).hexdigest()

    @property
    def record(self) -> CodeRecord:
        """What a result stores of this code."""
        return {"file": self.file, "name": self.name, "sha256": self.sha256}

    def load(self) -> Any:
        """Run the file afresh as a module, and give what it calls `name`."""
        module = ModuleType(f"m2msched_user_{self.sha256[:16]}")
        module.__file__ = self.file
        sys.modules[module.__name__] = module  # Dataclasses and pickle look for it there.
        # Standard output may be carrying JSON.
        with blaming(self.file), redirect_stdout(sys.stderr):
            code = compile(self.source, self.file, "exec", dont_inherit=True)
            # Tracebacks then show the lines that ran, even where the file is absent or changed.
            lines = decode_source(self.source).splitlines(keepends=True)
            linecache.cache[self.file] = len(self.source), None, lines, self.file
            exec(code, vars(module))
        if self.name not in vars(module):
            own = [name for name in vars(module) if not name.startswith("_")]
            advice = suggestion(self.name, own) if own else "It is empty."
            raise InputError(f"{self.file}: defines no {quoted(self.name)}. {advice}")
        return vars(module)[self.name]


def mistake(error: BaseException, file: str) -> InputError:
    """Retell an error of a user's code in one line, at the last line of `file` that it passed."""
    if isinstance(error, SyntaxError) and error.filename == file:
        lines = [error.lineno] if error.lineno else []
        message = error.msg
    else:
        frames = traceback.walk_tb(error.__traceback__)
        lines = [line for frame, line in frames if frame.f_code.co_filename == file]
        message = str(error)
    place = f"{file}, line {lines[-1]}" if lines else file
    one_line = " ".join(message.split())
    return InputError(f"{place}: {type(error).__name__}: {one_line}".rstrip(": "))


@contextmanager
def blaming(file: str) -> Iterator[None]:
    """Turn whatever the block raises, an exit included, into a `mistake` in this file."""
    try:
        yield
    except (Exception, SystemExit) as error:
        raise mistake(error, file) from error
