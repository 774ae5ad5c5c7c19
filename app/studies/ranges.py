"""The values that a study runs through, written as a range or as a list."""

import re
from collections.abc import Iterable
from numbers import Real
from typing import NamedTuple, TypeAlias, TypeGuard

import numpy as np

from m2msched.core.errors import InputError
from m2msched.text.notes import note
from m2msched.text.options import whole_number
from m2msched.text.problems import quoted
from m2msched.text.units import COUNT, INTERVAL, PLAIN, Quantity, doubtful_point, split_number

Values: TypeAlias = str | Iterable[float | str]
"""`"20..60 B/s"`, `"20, 30, 45 B/s"`, or a sequence of numbers or of texts with units."""

MOST_POINTS = 10_000
_DEFAULT_POINTS = 9
_MOST_CONSECUTIVE = 100
"""A range of whole numbers has every one of them by default, if they are no more than this."""


class Scale(NamedTuple):
    """Values in the unit that the user chose, so that results show them as they were typed."""

    values: list[float]
    unit: str
    worth: float
    """How many bytes, seconds or hertz one such unit is."""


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
    """Read a range or a list, and return its distinct values in rising order.

    Args:
        option: The option's name, for error messages.
        values: What the user gave.
        kind: The quantity, which decides what units are known.
        base: The unit of a Python number, and of a text that has none.
        points: How many values a range has. By default it has 9, or every one where they are
            `whole` and few.
        log: Whether a range has even ratios, and not even steps.
        whole: Whether only whole numbers are allowed. Those of a range are rounded.
    """
    if points is not None:
        points = whole_number("points", points, 2, MOST_POINTS)
    try:
        items, is_range = _items(values, kind, base)
        if whole and kind is PLAIN:  # A count of 1.000 is a thousand, and one of 50k is known.
            items = [f"{COUNT.parse(item):.17e}" for item in items]
        if doubt := next(filter(None, map(doubtful_point, items)), None):
            note(f"--{option}: {doubt}")
        scale = _in_one_unit(items, kind, base)
        numbers = np.sort(scale.values)
        fractions = numbers[numbers % 1 > 0]
        if whole and len(fractions):
            raise InputError(f"{fractions[0]:g} is not whole. Give whole numbers.")
        if log and numbers[0] <= 0:
            raise InputError(f"{numbers[0]:g} has no logarithm. Start above 0, or leave out --log.")
        if points is not None and not is_range:
            raise InputError("a list takes no --points. Give a range, as in 2..8, or leave it out.")
    except InputError as error:
        raise InputError(f"--{option}: {error}") from error

    if is_range:
        low, high = numbers
        if points is None:
            consecutive = whole and not log and high - low < _MOST_CONSECUTIVE
            points = int(high - low) + 1 if consecutive else _DEFAULT_POINTS
        numbers = np.geomspace(low, high, points) if log else np.linspace(low, high, points)
    # Twelve digits drop what spacing and units add by rounding, as in 0.30000000000000004.
    distinct = {float(round(number) if whole else f"{number:.12g}") for number in numbers.tolist()}
    return scale._replace(values=sorted(distinct))


def _split(text: str) -> tuple[list[str], bool]:
    """Return the items of a text, and whether they are the two ends of a range."""
    if ".." in text:
        ends = re.split(r"\.{2,}", text)
        if len(ends) != 2:
            raise InputError(f"{quoted(text)} has more than two ends. Write it as in 2..8.")
        return ends, True
    if ";" in text:
        return text.strip(" ,;").split(";"), False
    text = text.strip(" ,")
    if doubt := _doubtful_separator(text):
        raise InputError(
            f"the {doubt} in {quoted(text)} may be parts of numbers, or stand between them. "
            "Put ; between the values, and write each with no mark for thousands."
        )
    return text.split(","), False


def _doubtful_separator(text: str) -> str:
    """Name the "commas" or "spaces" of a list, if it is not clear that they part its values."""
    if re.search(r"\d,0\d", text) or (re.search(r"\d,\d", text) and ", " in text):
        return "commas"
    # As a list, 1,200,1,500 would fall and rise again.
    if pairs := re.match(r"\d{1,3},\d{3}(?:,\d{1,3},\d{3})+(?![\d,.])", text):
        numbers = list(map(int, pairs[0].split(",")))
        if numbers not in (sorted(numbers), sorted(numbers, reverse=True)):
            return "commas"
    # No value starts with a zero, so 10 000 is one.
    is_spaced = "," not in text and re.search(r"\d\s+\d", text) and not re.search(r"\d\s0\d", text)
    return "spaces" if is_spaced else ""


def _items(values: Values, kind: Quantity, base: str) -> tuple[list[str], bool]:
    """Return each value as a text that starts with a number, and whether they are a range."""
    given: list[object]
    is_range = False
    if isinstance(values, str):
        texts, is_range = _split(values)
        given = list(texts)
    else:
        given = list(values) if np.iterable(values) else [values]
    if not 1 <= len(given) <= MOST_POINTS:
        raise InputError(f"{len(given):,} values. Give 1 to {MOST_POINTS:,}.")

    items = []
    for value in given:
        # An exponent keeps a number such as 1.234 from being taken for one with a thousands mark.
        item = f"{float(value):.17e} {base}" if _is_number(value) else str(value)
        if kind is INTERVAL and not re.search(r"\d", item):  # Such as "daily".
            item = f"{kind.parse(item) / 3600} h"
        items.append(item)
    return items, is_range


def _in_one_unit(items: list[str], kind: Quantity, base: str) -> Scale:
    """Convert all items to the last one's unit, which also serves those that have none."""
    units = [split_number(item)[1] for item in items]
    unit = units[-1]
    if not unit and any(units):
        raise InputError(f"{quoted(items[-1].strip())} has no unit, but others do. Give it one.")
    worth = kind.parse(f"1 {unit}")
    if not worth > 0:
        raise InputError(f"unknown unit {quoted(unit)}.")
    numbers = [
        kind.parse(item if own else f"{item} {unit}") / worth
        for item, own in zip(items, units, strict=True)
    ]
    return Scale(numbers, unit or base, worth)


def _is_number(item: object) -> TypeGuard[Real]:
    return isinstance(item, Real) and not isinstance(item, bool)
