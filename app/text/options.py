"""Checks of the options that the public functions take.

The command line passes its options on unchecked, so one message serves both kinds of user. It
names the flag, as in `--max-rounds`, which is also the keyword `max_rounds`. Each check takes that
keyword as `option`; one in capitals stands for a positional argument, and is shown as it is.
"""

import math
import os
from numbers import Integral, Real
from typing import Any, get_args

from m2msched.core.errors import InputError
from m2msched.text.notes import note
from m2msched.text.problems import quoted, suggestion
from m2msched.text.units import doubtful_point, parse_duration


def is_whole(value: object, least: int, most: float = math.inf) -> bool:
    """Tell whether a value is an integer from `least` to `most`. True and False are not."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        return False
    return least <= int(value) <= most


def is_number(value: Any, least: float, most: float = math.inf) -> bool:
    """Tell whether a value is a finite number from `least` to `most`. True and False are not."""
    is_real = isinstance(value, Real) and not isinstance(value, bool)
    return bool(is_real and least <= value <= most and math.isfinite(value))


def unknown_choice(value: object, choices: Any) -> str:
    """Say that a value is not one of `choices`, a Literal type, and suggest one that is."""
    return f"{quoted(value)} is unknown. {suggestion(str(value), get_args(choices))}"


def check_choice(option: str, value: object, choices: Any) -> None:
    """Refuse a value that is not one of `choices`, which is a Literal type."""
    if value not in get_args(choices):
        raise _refusal(option, unknown_choice(value, choices))


def check_path(option: str, value: object) -> None:
    """Refuse a value that cannot be a path. The file need not exist."""
    if not isinstance(value, str | os.PathLike):
        raise _refusal(option, f"{quoted(value)} is not a path. Give a text or a Path.")


def whole_number(option: str, value: Any, least: int, most: float = math.inf) -> int:
    """Give a value as an int, or refuse it unless it is whole and from `least` to `most`."""
    if not is_whole(value, least, most):
        bounds = f"of {least:,} or more" if most == math.inf else f"from {least:,} to {most:,}"
        raise _refusal(option, f"{quoted(value)} will not do. Give a whole number {bounds}.")
    return int(value)


def number(option: str, value: Any, least: float, most: float = math.inf) -> float:
    """Give a value as a float, or refuse it unless it is finite and from `least` to `most`."""
    if not is_number(value, least, most):
        bounds = f"of {least:g} or more" if most == math.inf else f"from {least:g} to {most:g}"
        raise _refusal(option, f"{quoted(value)} will not do. Give a number {bounds}.")
    return float(value)


def seconds(option: str, value: str | float) -> float:
    """Read a duration, which is a number of seconds or a text such as "50 ms"."""
    if isinstance(value, str) and (doubt := doubtful_point(value)):
        note(str(_refusal(option, doubt)))
    try:
        return parse_duration(value)
    except InputError as error:
        raise _refusal(option, str(error)) from error


def _refusal(option: str, problem: str) -> InputError:
    """Make the error for an option, under the name that the command line gives it."""
    name = option if option.isupper() else f"--{option.replace('_', '-')}"
    return InputError(f"{name}: {problem}")
