"""The values that a study runs through, written as a range or as a list."""

import re
from collections.abc import Iterable
from numbers import Real
from typing import NamedTuple, TypeAlias, TypeGuard

import numpy as np

from m2msched.core.errors import InputError
from m2msched.text.options import whole_number
from m2msched.text.problems import quoted
from m2msched.text.units import INTERVAL, PLAIN, Quantity, split_number

Values: TypeAlias = str | Iterable[float | str]
"""`"20..60 B/s"`, `"20, 30, 45 B/s"`, or a sequence of numbers or of texts with units."""

MOST_POINTS = 10_000
_POINTS = 9


class Scale(NamedTuple):
    """Values in the unit that the user chose, which is worth `worth` bytes, seconds or hertz."""

    values: list[float]
    unit: str
    worth: float


def _split(text: str) -> tuple[list[str], bool]:
    """The items, and whether they are the ends of a range."""
    if ".." in text:
        if len(ends := re.split(r"\.{2,}", text)) != 2:
            raise InputError(f"{quoted(text)} has more than two ends. Write it as in 2..8.")
        return ends, True
    if ";" not in text and re.search(r"\d,0\d", text):
        raise InputError(
            f"the commas in {quoted(text)} may be parts of numbers. Put ; between the values."
        )
    return text.strip(" ,;").split(";" if ";" in text else ","), False


def _read(values: Values, kind: Quantity, base: str) -> tuple[Scale, bool]:
    given: list[object]
    if isinstance(values, str):
        texts, is_range = _split(values)
        given = list(texts)
    else:
        given, is_range = list(values) if np.iterable(values) else [values], False
    if not 1 <= len(given) <= MOST_POINTS:
        raise InputError(f"{len(given):,} values. Give 1 to {MOST_POINTS:,}.")
    # An exponent keeps a number such as 1.234 from being taken for one with a thousands mark.
    items = [f"{float(item):.17e} {base}" if _is_number(item) else str(item) for item in given]
    if kind is INTERVAL:  # "daily" has no number to split off.
        items = [
            item if re.search(r"\d", item) else f"{kind.parse(item) / 3600} h" for item in items
        ]
    units = [split_number(item)[1] for item in items]
    # The last unit also serves the items that have none, as in "20..60 B/s".
    unit = units[-1]
    if not unit and any(units):
        raise InputError(f"{quoted(items[-1].strip())} has no unit, but others do. Give it one.")
    if not (worth := kind.parse(f"1 {unit}")) > 0:
        raise InputError(f"unknown unit {quoted(unit)}.")
    numbers = [
        kind.parse(item if own else f"{item} {unit}") / worth
        for item, own in zip(items, units, strict=True)
    ]
    return Scale(numbers, unit or base, worth), is_range


def _is_number(item: object) -> TypeGuard[Real]:
    return isinstance(item, Real) and not isinstance(item, bool)


def read_scale(
    option: str,
    values: Values,
    kind: Quantity = PLAIN,
    base: str = "",
    *,
    points: int | None = None,
    log: bool = False,
    whole: bool = False,
) -> Scale:
    """The distinct values, rising. A Python number is in the unit `base`.

    A range has `points` values, evenly spaced, or in even ratios with `log`. By default it has 9,
    or every one where they are `whole` and few.
    """
    if points is not None:
        points = whole_number("points", points, 2, MOST_POINTS)
    try:
        scale, is_range = _read(values, kind, base)
        numbers = np.sort(scale.values)
        if whole and (numbers % 1).any():
            raise InputError(f"{numbers[numbers % 1 > 0][0]:g} is not whole. Give whole numbers.")
        if log and numbers[0] <= 0:
            raise InputError(f"{numbers[0]:g} has no logarithm. Start above 0, or leave out --log.")
        if points is not None and not is_range:
            raise InputError("a list takes no --points. Give a range, as in 2..8, or leave it out.")
    except InputError as error:
        raise InputError(f"--{option}: {error}") from error
    if is_range:
        low, high = numbers
        every = whole and not log and high - low < 100
        count = points or (int(high - low) + 1 if every else _POINTS)
        numbers = np.geomspace(low, high, count) if log else np.linspace(low, high, count)
    distinct = {float(round(number) if whole else f"{number:.12g}") for number in numbers.tolist()}
    return scale._replace(values=sorted(distinct))
