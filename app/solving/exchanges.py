"""What `--exchange` names: one of ours, FILE.py:NAME, or an object."""

import inspect
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, redirect_stdout, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from traceback import walk_tb
from types import ModuleType
from typing import Any

from m2msched.actors.backend import Guard
from m2msched.core.errors import InputError
from m2msched.protocol.codec import MESSAGES
from m2msched.protocol.exchanges.checks import answer_dtype
from m2msched.protocol.exchanges.interface import Exchange
from m2msched.protocol.exchanges.price import PriceExchange
from m2msched.protocol.exchanges.shares import AlphaExchange, GammaExchange
from m2msched.protocol.messages import BuiltIn, Message
from m2msched.protocol.relay import RELAYED
from m2msched.text.problems import quoted, suggestion
from m2msched.text.user_code import CodeRecord, UserCode, blaming, mistake, names_code

BUILT_IN: dict[str, type[Exchange]] = {
    exchange.name: exchange for exchange in (AlphaExchange, GammaExchange, PriceExchange)
}


@dataclass(frozen=True)
class ChosenExchange:
    """An exchange, and where its code is from."""

    exchange: Exchange
    label: str
    """What a result's options call it."""
    code: CodeRecord | None = None
    """None for one of ours."""
    file: str | None = None

    @property
    def guard(self) -> Guard:
        return nullcontext if self.file is None else partial(_explaining, self.file)

    @property
    def module(self) -> ModuleType | None:
        """A user's, which the hosts of a cluster may not have."""
        name = type(self.exchange).__module__
        return None if name.partition(".")[0] == "m2msched" else sys.modules.get(name)


def choose_exchange(given: object) -> ChosenExchange:
    if isinstance(given, ChosenExchange):
        return given
    if not isinstance(given, str):
        return _from_object(given)
    if given in BUILT_IN:
        return ChosenExchange(BUILT_IN[given](), given)
    if not names_code(given):
        hint = suggestion(given, list(BUILT_IN))
        raise InputError(f"--exchange: {quoted(given)} is not known. {hint} Or give FILE.py:NAME.")
    code = UserCode.read(given, "--exchange")
    return ChosenExchange(_checked(code.load(), given, code.file), given, code.record, code.file)


def _from_object(given: Any) -> ChosenExchange:
    kind = given if isinstance(given, type) else type(given)
    for name, ours in BUILT_IN.items():
        if kind is ours:
            return ChosenExchange(ours(), name)
    file, digest = None, None
    with suppress(TypeError, OSError):  # A notebook's class has no file.
        file = inspect.getfile(kind)
        digest = UserCode(file, kind.__name__, Path(file).read_bytes()).sha256
    exchange = _checked(given, "--exchange", file or "--exchange")
    record = CodeRecord(file=file, name=kind.__name__, sha256=digest)
    return ChosenExchange(exchange, kind.__name__, record, file)


def _checked(found: Any, where: str, file: str) -> Exchange:
    if isinstance(found, type) and issubclass(found, Exchange):
        with blaming(file):
            found = found()
    if not isinstance(found, Exchange):
        raise InputError(f"{where}: {found!r} is not an m2msched.Exchange.")
    for attribute in ("name", "announcements", "answer"):
        if not hasattr(found, attribute):
            raise InputError(f"{where}: {type(found).__name__} has no `{attribute}`.")
    if not isinstance(found.announcements, list | tuple):
        raise InputError(f"{where}: `announcements` must be a list of Message classes.")
    taken = {RELAYED, *(message.kind for message in MESSAGES.values())}
    for message in (*found.announcements, found.answer):
        if not (isinstance(message, type) and issubclass(message, Message)):
            raise InputError(f"{where}: {message!r} is not a subclass of m2msched.Message.")
        if not issubclass(message, BuiltIn) and (kind := message.kind or found.name) in taken:
            raise InputError(
                f"{where}: frames of ours count as {quoted(kind)}. Set another `name`."
            )
    if answer_dtype(found) is None:
        raise InputError(
            f"{where}: {found.answer.__name__} must have one field, which is an array."
        )
    return found


@contextmanager
def _explaining(file: str) -> Iterator[None]:
    """Give an error that passed through the user's file its line there."""
    try:
        with redirect_stdout(sys.stderr):  # Standard output may be carrying JSON.
            yield
    except (Exception, SystemExit) as error:
        if any(frame.f_code.co_filename == file for frame, _ in walk_tb(error.__traceback__)):
            raise mistake(error, file) from error
        if isinstance(error, InputError):
            raise
        # Our code has tripped over what theirs gave it.
        raise InputError(f"{mistake(error, file)}. Check what its methods return.") from error
