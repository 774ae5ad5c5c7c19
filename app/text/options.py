"""Checks of the options that functions take. Messages name the flag, which is also the keyword."""

import math
import os
from numbers import Integral, Real
from typing import Any, get_args

from m2msched.core.errors import InputError
from m2msched.text.problems import quoted, suggestion
from m2msched.text.units import parse_duration


def is_whole(value: object, least: int, most: float = math.inf) -> bool:
    """Whether a value is an integer within bounds. True and False are not."""
    return (
        not isinstance(value, bool) and isinstance(value, Integral) and least <= int(value) <= most
    )


def _refuse(option: str, problem: str) -> InputError:
    """An `option` in capitals is a positional argument."""
    name = option if option.isupper() else f"--{option.replace('_', '-')}"
    return InputError(f"{name}: {problem}")


def check_choice(option: str, value: object, choices: Any) -> None:
    """`choices` is a Literal type."""
    if value not in get_args(choices):
        hint = suggestion(str(value), get_args(choices))
        raise _refuse(option, f"{quoted(value)} is unknown. {hint}")


def check_path(option: str, value: object) -> None:
    if not isinstance(value, str | os.PathLike):
        raise _refuse(option, f"{quoted(value)} is not a path. Give a text or a Path.")


def whole_number(option: str, value: Any, least: int, most: float = math.inf) -> int:
    if not is_whole(value, least, most):
        limits = f"of {least:,} or more" if most == math.inf else f"from {least:,} to {most:,}"
        raise _refuse(option, f"{quoted(value)} will not do. Give a whole number {limits}.")
    return int(value)


def number(option: str, value: Any, least: float, most: float = math.inf) -> float:
    is_real = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if not (is_real and least <= value <= most):
        limits = f"of {least:g} or more" if most == math.inf else f"from {least:g} to {most:g}"
        raise _refuse(option, f"{quoted(value)} will not do. Give a number {limits}.")
    return float(value)


def seconds(option: str, value: str | float) -> float:
    """From a number of seconds, or a text such as "50 ms"."""
    try:
        return parse_duration(value)
    except InputError as error:
        raise _refuse(option, str(error)) from error
