"""Remarks on input that is no error: what was passed over, guessed or assumed.

A note is a Python warning, so that a program can filter it or make it an error. The command line
catches notes and prints them. This module imports no NumPy, as every command loads it.
"""

import warnings


class InputNote(UserWarning):
    """Something in the input was passed over or assumed, such as a column that nothing reads."""


def note(text: str) -> None:
    """Issue an InputNote. Like an error's message, `text` should say where it applies."""
    warnings.warn(text, InputNote, stacklevel=2)
