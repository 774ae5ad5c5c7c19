"""Users' own code, named as FILE.py:NAME. Only an option names it, and never a stored file."""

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
from typing import Any

from typing_extensions import TypedDict  # Pydantic cannot read typing's before Python 3.12.

from m2msched.core.errors import InputError
from m2msched.text.problems import quoted, suggestion


class CodeRecord(TypedDict):
    """What a stored result says of the code that made it."""

    file: str | None
    name: str
    sha256: str | None


def names_code(text: str) -> bool:
    """Whether an option's text is meant as FILE.py:NAME, even with the name left out."""
    return text.lower().endswith(".py") or text.rpartition(":")[0].lower().endswith(".py")


@dataclass(frozen=True)
class UserCode:
    """A name in a file, with the file's bytes, so that a process without the file can load it."""

    file: str
    name: str
    source: bytes = field(repr=False)

    @classmethod
    def read(cls, text: str, option: str) -> "UserCode":
        """Read the file of FILE.py:NAME, and run none of it."""
        file, _, name = text.rpartition(":")
        if not name.isidentifier():
            example = f"{text if text.lower().endswith('.py') else file}:{option.lstrip('-')}"
            raise InputError(f"{option}: say which name in the file to use, as in {example}.")
        try:
            return cls(file, name, Path(file).expanduser().read_bytes())
        except OSError as error:
            raise InputError(f"{option}: cannot read {file}: {error.strerror}.") from error

    def __str__(self) -> str:
        return f"{self.file}:{self.name}"

    @property
    def sha256(self) -> str:
        return hashlib.sha256(self.source).hexdigest()

    @property
    def record(self) -> CodeRecord:
        return {"file": self.file, "name": self.name, "sha256": self.sha256}

    def load(self) -> Any:
        """Run the file afresh as a module, and give what it calls `name`."""
        module = ModuleType(f"m2msched_user_{self.sha256[:16]}")
        module.__file__ = self.file
        sys.modules[module.__name__] = module  # Dataclasses and pickle look for it there.
        # Standard output may be carrying JSON.
        with blaming(self.file), redirect_stdout(sys.stderr):
            code = compile(self.source, self.file, "exec", dont_inherit=True)
            lines = decode_source(self.source).splitlines(keepends=True)
            linecache.cache[self.file] = len(self.source), None, lines, self.file
            exec(code, vars(module))
        if self.name not in vars(module):
            own = [name for name in vars(module) if not name.startswith("_")]
            advice = suggestion(self.name, own) if own else "It is empty."
            raise InputError(f"{self.file}: defines no {quoted(self.name)}. {advice}")
        return vars(module)[self.name]


def mistake(error: BaseException, file: str) -> InputError:
    """An error of a user's code, told by the last line of `file` that it passed through."""
    frames = traceback.walk_tb(error.__traceback__)
    lines = [line for frame, line in frames if frame.f_code.co_filename == file]
    text = str(error)
    if isinstance(error, SyntaxError) and error.filename == file:
        lines, text = [error.lineno] if error.lineno else [], error.msg
    place = f"{file}, line {lines[-1]}" if lines else file
    return InputError(f"{place}: {type(error).__name__}: {' '.join(text.split())}".rstrip(": "))


@contextmanager
def blaming(file: str) -> Iterator[None]:
    """Turn whatever the block raises, an exit included, into a `mistake` in this file."""
    try:
        yield
    except (Exception, SystemExit) as error:
        raise mistake(error, file) from error
