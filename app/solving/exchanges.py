"""What `--exchange` names: one of ours, FILE.py:NAME, or a Python object.

An exchange says what the nodes send in each round of stage 2. A user's is checked here before any
actor starts, and later errors that pass through it are reported at the line in the user's file.
"""

import inspect
import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, redirect_stdout, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from traceback import walk_tb
from types import ModuleType
from typing import Any

import numpy as np

from m2msched.actors.backend import Guard
from m2msched.core.errors import InputError
from m2msched.protocol.codec import MESSAGES
from m2msched.protocol.exchanges.checks import answer_dtype
from m2msched.protocol.exchanges.interface import Exchange
from m2msched.protocol.exchanges.one_round import CentralExchange, SumsExchange
from m2msched.protocol.exchanges.price import PriceExchange
from m2msched.protocol.exchanges.shares import AlphaExchange, GammaExchange
from m2msched.protocol.messages import BuiltIn, Message
from m2msched.protocol.relay import RELAYED
from m2msched.text.problems import quoted, suggestion
from m2msched.text.user_code import CodeRecord, UserCode, blaming, mistake, names_code

BUILT_IN: dict[str, type[Exchange]] = {
    exchange.name: exchange
    for exchange in (AlphaExchange, GammaExchange, PriceExchange, CentralExchange, SumsExchange)
}


@dataclass(frozen=True)
class ChosenExchange:
    """An exchange, and where its code is from."""

    exchange: Exchange
    label: str
    """What a result's options call it."""
    code: CodeRecord | None = None
    """What identifies a user's code in a result. It is None for one of ours."""
    file: str | None = None
    """The user's file, at whose lines errors are to point."""

    @property
    def settings(self) -> dict[str, Any]:
        """What tells this instance from others of its class. Ours have no settings."""
        return {} if self.code is None else self.code.get("settings", {})

    @property
    def title(self) -> str:
        """Its name with its settings, such as `rounded(steps=3)`."""
        listed = ", ".join(f"{name}={value!r}" for name, value in self.settings.items())
        return f"{self.exchange.name}({listed})" if listed else self.exchange.name

    @property
    def guard(self) -> Guard:
        """What is to stand around the exchange's work, to explain a user's errors."""
        return nullcontext if self.file is None else partial(_explaining, self.file)

    @property
    def module(self) -> ModuleType | None:
        """The user's module, if any. It is sent whole, as a cluster's hosts may not have it."""
        name = type(self.exchange).__module__
        return None if name.partition(".")[0] == "m2msched" else sys.modules.get(name)


def choose_exchange(given: object) -> ChosenExchange:
    """Find, load and check the exchange that a user gave.

    Raises:
        InputError: If there is none such, or it lacks a part that the protocol needs.
    """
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
    exchange = _checked(code.load(), where=given, file=code.file)
    record = _with_settings(code.record, exchange, file=code.file)
    return ChosenExchange(exchange, label=given, code=record, file=code.file)


def _from_object(given: Any) -> ChosenExchange:
    """Take an exchange that a program gave as a class or an instance."""
    kind = given if isinstance(given, type) else type(given)
    for name, ours in BUILT_IN.items():
        if kind is ours:
            return ChosenExchange(ours(), name)
    file = None
    digest = None
    with suppress(TypeError, OSError):  # A notebook's class has no file.
        file = inspect.getfile(kind)
        digest = UserCode(file, kind.__name__, Path(file).read_bytes()).sha256
    exchange = _checked(given, where="--exchange", file=file or "--exchange")
    record = CodeRecord(file=file, name=kind.__name__, sha256=digest)
    record = _with_settings(record, exchange, file=file or "--exchange")
    return ChosenExchange(exchange, label=kind.__name__, code=record, file=file)


def _with_settings(record: CodeRecord, exchange: Exchange, file: str) -> CodeRecord:
    """Add the exchange's settings, if it has any, in the form in which JSON gives them back."""
    with blaming(file):
        given = exchange.recorded_settings()
    try:
        settings = json.loads(json.dumps(dict(given), allow_nan=False))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{file}: recorded_settings gave {given!r}, where a dict of texts, finite numbers and "
            "lists of those is due."
        ) from error
    return record | {"settings": settings} if settings else record


def _checked(found: Any, where: str, file: str) -> Exchange:
    """Return `found` as an instance, if it is a whole exchange.

    `where` names it in an error, and `file` is blamed if its constructor fails.
    """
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
    if found.shared and found.answers_add_up:
        raise InputError(
            f"{where}: MAs behind relays cannot hear each other. Set `shared` or "
            "`answers_add_up`, but not both."
        )
    # The kinds that came after release 0.2.0 stay free, as users' exchanges may have those names.
    taken = {RELAYED, *(message.kind for message in MESSAGES.values())} - {"sums", "schedule"}
    for message in (*found.announcements, found.answer):
        if not (isinstance(message, type) and issubclass(message, Message)):
            raise InputError(f"{where}: {message!r} is not a subclass of m2msched.Message.")
        kind = message.kind or found.name
        if kind in taken and not issubclass(message, BuiltIn):
            raise InputError(
                f"{where}: frames of ours count as {quoted(kind)}. Set another `name`."
            )
    if answer_dtype(found) is None:
        raise InputError(
            f"{where}: {found.answer.__name__} must have one field, which is an array."
        )
    if found.answers_add_up and answer_dtype(found) is np.uint8:
        raise InputError(
            f"{where}: sums of {found.answer.__name__} would overflow its bytes. With "
            "`answers_add_up`, use np.int64 or np.float64."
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
