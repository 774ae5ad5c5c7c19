"""Numbers as people write them: decimal commas, and digits in groups."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

from m2msched.core.errors import InputError
from m2msched.text.problems import quoted

Marks: TypeAlias = Mapping[str, str]
"""What the mark in 1,234 or 1.234 becomes: "." or nothing. One that is left out is ambiguous."""

POINT: Marks = {".": "."}
WHOLE: Marks = {".": "", ",": ""}

_GAP = "[ \u00a0\u202f\u2009'’]"
NUMBER = rf"[-+−]?(?:\d(?:[\d.,]|{_GAP}(?=\d{{3}}))*|[.,]\d+)(?:[eE][-+−]?\d+)?"
"""A pattern for whatever is meant as a number."""

_LEADING = re.compile(rf"\s*({NUMBER})\s*(.*?)\s*", re.DOTALL)
_PARTS = re.compile(r"([-+]?)(.*?)([eE].*)?")
_EITHER = re.compile(r"[1-9]\d{0,2}([.,])\d{3}")
_PLAIN = re.compile(r"\d*([.,]?)\d*")
_GROUPED = re.compile(
    rf"[1-9]\d{{0,2}}([.,]|{_GAP})(?:\d{{2,3}}(?=,)\1|\d{{3}}\1)*\d{{3}}(?:(?!\1)([.,])\d*)?"
)
_ADDRESS = re.compile(r"\d{1,3}(\.\d{1,3}){3}")
_LONGEST = 400
_NARROW = {ord(character) + 0xFEE0: character for character in "0123456789.,+-"}
"""From the full-width forms that East Asian keyboards type."""


def split_number(text: str, marks: Marks = POINT, example: str = "12.5") -> tuple[float, str]:
    """The number with which a text starts, and the rest of it. An error shows the `example`."""
    text = text if text.isascii() else text.translate(_NARROW)
    match = _LEADING.fullmatch(text) if len(text) <= _LONGEST else None
    if not match:
        raise InputError(f'{quoted(text)} is not a finite number. Write it as in "{example}".')
    sign, digits, exponent = _parts(match[1])
    if not exponent and (either := _EITHER.fullmatch(digits)):
        mark = either[1]
        if mark not in marks:
            raise InputError(
                f"{quoted(text)} is ambiguous, as {mark!r} may mark decimals or thousands. "
                f"Write {digits.replace(mark, '')} or {digits.replace(mark, '.')}0."
            )
        digits = digits.replace(mark, marks[mark])
    elif _PLAIN.fullmatch(digits):
        digits = digits.replace(",", ".")
    elif grouped := _GROUPED.fullmatch(digits):
        digits = digits.replace(grouped[1], "").replace(",", ".")
    else:
        raise InputError(f'{quoted(text)} is not a number. Write it as in "{example}".')
    value = float(sign + digits + exponent)
    if not math.isfinite(value):
        raise InputError(f"{quoted(text)} is too large. Check its exponent.")
    return value, match[2]


def _parts(number: str) -> tuple[str, ...]:
    match = _PARTS.fullmatch(number.replace("−", "-"))
    assert match
    return match.groups("")


def marks_shown(texts: Iterable[str], default: Marks) -> Marks:
    """What a file's unambiguous numbers prove of its marks. `default` is for want of any proof."""
    decimal, grouping = set(), set()
    for text in texts:
        if len(text) > _LONGEST or not (match := _LEADING.fullmatch(text)):
            continue
        _, digits, exponent = _parts(match[1])
        if (not exponent and _EITHER.fullmatch(digits)) or _ADDRESS.fullmatch(digits):
            continue
        if plain := _PLAIN.fullmatch(digits):
            decimal.add(plain[1])
        elif grouped := _GROUPED.fullmatch(digits):
            grouping.add(grouped[1])
            decimal.add(grouped[2] or "")
    decimal, grouping = decimal & {".", ","}, grouping & {".", ","}
    if not decimal and not grouping:
        return default
    if len(decimal) == 2:  # Written by several hands, so one cell proves nothing of another.
        return {} if "." in grouping else POINT
    return dict.fromkeys(decimal - grouping, ".") | dict.fromkeys(grouping - decimal, "")


def marks_of_counts(texts: Sequence[str]) -> Marks:
    """What the marks mean in a column of whole things, where 1.700 cannot be 1.7.

    They are left open by a column such as 2.000 and 5.000, which is whole either way.
    """
    numbers = [match[1] for text in texts if (match := _LEADING.fullmatch(text[:_LONGEST]))]
    grouped = any(
        number.isdigit() or (_EITHER.fullmatch(number) and not number.endswith("000"))
        for number in numbers
    )
    return {**(WHOLE if grouped else {}), **marks_shown(numbers, {})}
