"""Remarks on input that is no error: what was passed over, guessed or assumed.

A note is a Python warning, so that a program can filter it or make it an error. The command line
catches notes and prints them. A reader whose notes belong in a result gathers them with
`kept_notes`. This module imports no NumPy, as every command loads it.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class InputNote(UserWarning):
    """Something in the input was passed over or assumed, such as a column that nothing reads."""


class ShownNote(InputNote):
    """A note that the command shows with its answer, so the terminal does not print it twice."""


_kept: ContextVar[list[str] | None] = ContextVar("kept notes", default=None)


def note(text: str) -> None:
    """Issue an InputNote. Like an error's message, `text` should say where it applies."""
    kept = _kept.get()
    if kept is None:
        warnings.warn(text, InputNote, stacklevel=2)
    elif text not in kept:
        kept.append(text)


@contextmanager
def kept_notes(category: type[InputNote] = InputNote) -> Iterator[list[str]]:
    """Gather a block's notes in a list, and issue them at its end as warnings of this `category`.

    If the block fails they are plain notes, as no answer will show them.
    """
    kept: list[str] = []
    token = _kept.set(kept)
    try:
        yield kept
    except Exception:
        category = InputNote
        raise
    finally:
        _kept.reset(token)
        for text in kept:
            if category is InputNote:
                note(text)  # An outer block may be gathering too.
            else:
                warnings.warn(text, category, stacklevel=3)
