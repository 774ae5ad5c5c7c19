"""Remarks on input that is no error. This module is light, as every command loads it."""

import warnings


class InputNote(UserWarning):
    """Something in the input was passed over or assumed, such as a column that nothing reads."""


def note(text: str) -> None:
    """Remark on the input."""
    warnings.warn(text, InputNote, stacklevel=2)
