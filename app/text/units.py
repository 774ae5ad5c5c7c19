"""Quantities as people write them: "64 kbps", "1,5 s", "1700 devices, every 15 min".

All come out in bytes, seconds and hertz. A text is read in two steps:

1. `split_number` takes the number off its front. The hard case is 1,234 or 1.234, whose mark may
   be a decimal point or a thousands separator. The caller says which, as `NumberMarks`. A table
   finds that out from its other cells, with `marks_shown`.
2. A `Quantity`, such as RATE or DURATION, gives the worth of the unit that follows.

What can be read in two ways is refused, never guessed: a wrong guess is a factor of 8 or of 1,000
in every result. That is also why no library of units is used. pint reads "1,5 s" as 15 s.
"""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeAlias

from m2msched.core.errors import InputError
from m2msched.text.problems import quoted

# Numbers

NumberMarks: TypeAlias = Mapping[str, str]
"""What the mark in 1,234 or 1.234 is replaced by: "." for decimals, or "" for thousands.

A mark that is left out is ambiguous, and a number that depends on it is refused.
"""

POINT: NumberMarks = {".": "."}
"""1.234 is a little over one, and 1,234 is ambiguous."""
WHOLE: NumberMarks = {".": "", ",": ""}
"""Both are over a thousand."""

_GAP = "[ \u00a0\u202f\u2009'’]"
"""The spaces and apostrophes that may group digits."""
_NUMBER = rf"[-+−]?(?:\d(?:[\d.,]|{_GAP}(?=\d{{3}}))*|[.,]\d+)(?:[eE][-+−]?\d+)?"
"""Whatever is meant as a number, well formed or not."""
_NUMBER_AND_REST = re.compile(rf"\s*({_NUMBER})\s*(.*?)\s*", re.DOTALL)
_SIGN_DIGITS_EXPONENT = re.compile(r"([-+]?)(.*?)([eE].*)?")

_AMBIGUOUS = re.compile(r"[1-9]\d{0,2}([.,])\d{3}")
"""1,234 or 1.234. The group is the mark."""
_UNGROUPED = re.compile(r"\d*([.,]?)\d*")
"""1234, 12.5 or 0,125. The group is the decimal mark, if any."""
_GROUPED = re.compile(
    rf"[1-9]\d{{0,2}}([.,]|{_GAP})(?:\d{{2,3}}(?=,)\1|\d{{3}}\1)*\d{{3}}(?:(?!\1)([.,])\d*)?"
)
"""1,234,567.5, 1 234,5 or India's 12,34,567. The groups are the separator and the decimal mark."""
_IP_ADDRESS = re.compile(r"\d{1,3}(\.\d{1,3}){3}")
_POINT_AND_THREE = re.compile(
    r"(?<![\w.,])([1-9]\d{0,2}\.\d{3})(?![\d.,]\d|\d|[eE][-+\d])(?=\s*(.*))"
)
"""1.234 as a whole number in a text, and the rest of the text."""
_INDIVISIBLE = re.compile(r"(?:b|bytes?|octets?|bits?|bps|hz)\b", re.IGNORECASE)

_MULTIPLES = {"k": 1e3, "K": 1e3, "thousand": 1e3, "M": 1e6, "million": 1e6, "billion": 1e9}
_MULTIPLIER = re.compile(r"(?:([kKM])|(?i:(thousand|million|billion)s?))(?![\w-])\s*(?:of )?")
"""What may follow the number of a count, as in 50k or 3 million."""
_NUMERAL = re.compile(
    r"""
    (?:[^\W\d_]|mil|mila|mille|miles|mill|mn|mm|mio|mln|mld|mrd|bn|tsd|tys|tis|bin|ribu|juta|ezer
      |[mb]il+[ijhyóo]\w*|milyon|tausend\w*|duizend|tusen|tusind|tuhat\w*|tysi\w+|tisíc\w*
      |hundreds?|hundert|dozens?|lakhs?|lacs?|crores?|grand|kilo|mega|тыс\w*|млн|миллион\w*
    )(?<![\u2e80-\ud7ff])(?!\w)|[十百千万萬億亿천만억²³¹⁰-⁹]
    """,
    re.IGNORECASE | re.VERBOSE,
)
"""Other words for a multiple, and single letters. None may pass for the name of a device."""

_LONGEST_TEXT = 400
_FROM_FULL_WIDTH = {ord(character) + 0xFEE0: character for character in "0123456789.,+-"}
"""Translates the forms of digits and marks that East Asian keyboards type."""


def split_number(text: str, marks: NumberMarks = POINT, example: str = "12.5") -> tuple[float, str]:
    """Give the number with which a text starts, and the rest. An error shows the `example`."""
    if not text.isascii():
        text = text.translate(_FROM_FULL_WIDTH)
    match = _NUMBER_AND_REST.fullmatch(text) if len(text) <= _LONGEST_TEXT else None
    if not match:
        raise InputError(f'{quoted(text)} is not a finite number. Write it as in "{example}".')

    sign, digits, exponent = _number_parts(match[1])
    if not exponent and (ambiguous := _AMBIGUOUS.fullmatch(digits)):
        mark = ambiguous[1]
        if mark not in marks:
            raise InputError(
                f"{quoted(text)} is ambiguous, as {mark!r} may mark decimals or thousands. "
                f"Write {digits.replace(mark, '')} or {digits.replace(mark, '.')}0."
            )
        digits = digits.replace(mark, marks[mark])
    elif _UNGROUPED.fullmatch(digits):
        digits = digits.replace(",", ".")
    elif grouped := _GROUPED.fullmatch(digits):
        separator = grouped[1]
        digits = digits.replace(separator, "").replace(",", ".")
    else:
        raise InputError(f'{quoted(text)} is not a number. Write it as in "{example}".')

    value = float(sign + digits + exponent)
    if not math.isfinite(value):
        raise InputError(f"{quoted(text)} is too large. Check its exponent.")
    return value, match[2]


def _split_count(text: str, marks: NumberMarks, example: str) -> tuple[float, str]:
    """Split a text as `split_number` does, where the number may be written as 50k or 3 million."""
    count, rest = split_number(text, marks, example)
    if multiplier := _MULTIPLIER.match(rest):
        # Before a multiplier, 1.500 may be one and a half even where counts are whole.
        count, _ = split_number(text, marks={})
        multiple = _MULTIPLES[multiplier[1] or multiplier[2].lower()]
        count = float(f"{count * multiple:.15g}")
        rest = rest[multiplier.end() :]
    if _DEVICES.fullmatch(" ".join(rest.split())) and (numeral := _NUMERAL.match(rest)):
        raise InputError(
            f"{quoted(numeral[0])} in {quoted(text)} may be a multiple. Write the whole number in "
            "digits, as in 50000."
        )
    return count, rest


def _counts_devices(text: str) -> bool:
    """Tell whether the text after a number names devices, and not packets or nothing."""
    noun = _COUNTED.search(text)
    return noun is not None and _a_second(f"{noun[1]}/s") is None


def _number_parts(number: str) -> tuple[str, ...]:
    """Split a number into its sign, its digits with their marks, and its exponent."""
    match = _SIGN_DIGITS_EXPONENT.fullmatch(number.replace("−", "-"))
    assert match
    return match.groups("")


def doubtful_point(text: str) -> str:
    """Say how a number in a text is read, if its point may have been meant to group thousands.

    That is so where decimals make little sense: they end in a zero, as in 1.500 ms, or split a
    byte, a bit or a hertz. There is no such doubt in 1.544 Mbps. With none, the answer is "".
    """
    for found in _POINT_AND_THREE.finditer(text[:_LONGEST_TEXT]):
        number, rest = found.groups()
        if _counts_devices(text) and _COUNTED.match(rest):  # Devices are whole, so it is thousands.
            continue
        if number.endswith("0") or _INDIVISIBLE.match(rest):
            return (
                f"the point in {quoted(text)} is read as a decimal point, which gives "
                f"{float(number):g}. Write {number.replace('.', '')} if it groups thousands, and "
                f"else {f'{float(number):g}' if number.endswith('0') else f'{number}0'}."
            )
    return ""


def marks_shown(texts: Iterable[str], default: NumberMarks) -> NumberMarks:
    """Work out what a file's marks mean, from those of its numbers that leave no doubt.

    0,5 proves that the comma marks decimals, and 1.234.567 that the point groups thousands.
    Where no number proves anything, the answer is `default`.
    """
    decimal: set[str] = set()
    grouping: set[str] = set()
    for text in texts:
        if len(text) > _LONGEST_TEXT or not (match := _NUMBER_AND_REST.fullmatch(text)):
            continue
        _, digits, exponent = _number_parts(match[1])
        is_ambiguous = not exponent and _AMBIGUOUS.fullmatch(digits)
        if is_ambiguous or _IP_ADDRESS.fullmatch(digits):
            continue
        if ungrouped := _UNGROUPED.fullmatch(digits):
            decimal.add(ungrouped[1])
        elif grouped := _GROUPED.fullmatch(digits):
            grouping.add(grouped[1])
            decimal.add(grouped[2] or "")

    decimal &= {".", ","}
    grouping &= {".", ","}
    if not decimal and not grouping:
        return default
    if len(decimal) == 2:  # Written by several hands, so one cell proves nothing of another.
        return {} if "." in grouping else POINT
    # A mark that is seen in both uses stays ambiguous.
    return dict.fromkeys(decimal - grouping, ".") | dict.fromkeys(grouping - decimal, "")


def marks_of_counts(texts: Sequence[str]) -> NumberMarks:
    """Work out what the marks mean in a column of whole things, where 1.700 cannot be 1.7.

    They are left open by a column such as 2.000 and 5.000, which is whole either way.
    """
    matches = (_NUMBER_AND_REST.fullmatch(text[:_LONGEST_TEXT]) for text in texts)
    numbers = [match[1] for match in matches if match]
    shown = marks_shown(numbers, default={})
    for number in numbers:
        # A column that is written to three decimals has neither 850 nor 1.700 devices.
        if number.isdigit() or (_AMBIGUOUS.fullmatch(number) and not number.endswith("000")):
            return {**WHOLE, **shown}
    return shown


# Units. Each function gives the worth of a unit of its own kind, or None for any other text.

_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}
_PREFIXES |= {"kilo": 1e3, "mega": 1e6, "giga": 1e9, "tera": 1e12}
_PREFIXES |= {"ki": 2.0**10, "mi": 2.0**20, "gi": 2.0**30, "ti": 2.0**40}
_SECONDS = {
    spelling: seconds
    for spellings, seconds in {
        "ns nsec nanosecond": 1e-9,
        "us μs usec μsec microsecond": 1e-6,
        "ms msec millisecond": 1e-3,
        "s sec second": 1.0,
        "min minute": 60.0,
        "h hr hour": 3600.0,
        "d day": 86400.0,
        "wk week": 604800.0,
    }.items()
    for spelling in spellings.split()
}
_PERIODS = {"hourly": 3600.0, "daily": 86400.0, "weekly": 604800.0}
_PREFIX = f"({'|'.join(_PREFIXES)})[ -]?"
_DATA = re.compile(rf"{_PREFIX}(bits?|bytes?|octets?|b)", re.IGNORECASE)
_DATA_PER_TIME = re.compile(r"(.*?) ?(?:/ ?|\bper )(.+)|(.+)ps", re.IGNORECASE)
"""kB/s and "bits per minute" fill the groups 1 and 2, and kbps the group 3."""
_DEVICES = re.compile(r"(?:[^\W\d]+ ?)??[,;]? ?\b(every|at) (.+)", re.IGNORECASE)
"""What follows the number in "30 meters, every 15 min" or "30 devices at 4/h"."""
_SECOND_NUMBER = re.compile(r"^[-–:]\s*\d|^[^\W\d]+ ?\d")
"""What follows the first number of 100-200 B, 0:15 or 1 h 30 min."""
_COUNTED = re.compile(r"([^\W\d]{2,30})[,; ]+(?:every|at) ", re.IGNORECASE)
"""The noun of such a phrase."""
_PLUS = re.compile(r"(?<=[^eE\s])\s*\+")
"""A plus between two terms, which is no sign of a number or of its exponent."""
_LONGEST_SUM = 2000


def _seconds(unit: str) -> float | None:
    """Read a unit of time, in the singular or the plural."""
    word = unit.lower().rstrip(".")
    if word not in _SECONDS and len(word) > 2:
        word = word.removesuffix("s")
    return _SECONDS.get(word)


def _bits_or_bytes(unit: str, prefix: str, per: str) -> InputError:
    """Make the error for a unit that may mean either, with both clear spellings of it."""
    stem = prefix.replace("m", "M")
    return InputError(
        f"the unit {unit!r} is ambiguous, as it may mean bits or bytes. "
        f"Write {stem}bit{per} or {stem}B{per}."
    )


def _bytes(unit: str, per_second: bool = False) -> float | None:
    """Read a unit of data, in bytes. With `per_second` it is the first half of a rate's unit."""
    if not (match := _DATA.fullmatch(unit)):
        return None
    prefix, word = match.groups()
    # kbps and Mb/s are the field's spellings of bits. In a size, b is as often meant for bytes.
    if per_second and prefix + word == "mb":
        raise _bits_or_bytes(unit, prefix, per="/s")
    if not per_second and (word == "b" or prefix + word == "mB"):
        raise _bits_or_bytes(unit, prefix, per="")
    is_bits = word == "b" or word.lower().startswith("bit")
    return _PREFIXES[prefix.lower()] / (8 if is_bits else 1)


def _bytes_a_second(unit: str) -> float | None:
    """Read the unit of a link's rate, such as kbps, MB/s or "bytes per minute"."""
    if not (match := _DATA_PER_TIME.fullmatch(unit)):
        return None
    if unit == "mbps":  # Nobody means millibits, or writes megabytes so.
        return 1e6 / 8
    if unit.endswith("BPS"):
        raise _bits_or_bytes(unit, unit.removesuffix("BPS"), per="/s")
    size = _bytes(match[1] or match[3] or "", per_second=True)
    time = _seconds(match[2] or "s")
    return size / time if size and time else None


def _hertz(unit: str) -> float | None:
    """Read a unit of bandwidth, such as kHz."""
    match = re.fullmatch(rf"{_PREFIX}(?:hz|hertz)", unit.lower())
    return _PREFIXES[match[1]] if match else None


def _a_second(unit: str) -> float | None:
    """Read a unit of events in time, such as pps, /min or "packets per hour"."""
    if unit.lower() in ("pps", "hz", "s^-1", "s-1", "s−1"):
        return 1.0
    match = re.fullmatch(r"(?:1|packets?|pkts?|messages?|msgs?)? ?(?:/ ?|per )(.+)", unit.lower())
    time = _seconds(match[1]) if match else None
    return 1 / time if time else None


def _decibels(unit: str) -> float | None:
    """Accept dB, in which the number then stays."""
    if unit.lower() == "dbm":
        raise InputError("dBm is a power. Give the signal's less the noise's, in dB.")
    return 1.0 if unit.lower() == "db" else None


def no_unit(unit: str) -> None:
    """Know no unit, as for a plain number."""


# Kinds of quantity


@dataclass(frozen=True)
class Quantity:
    """A kind of quantity, and the units in which it may be written."""

    noun: str
    """What a message calls it."""
    example: str
    """A good value, which errors show."""
    scales: Callable[[str], float | None]
    """Gives a unit's worth, or None for one that it does not know."""
    needs_unit: bool = False
    """Whether a bare number is refused, as 64 could be bits, kilobits or bytes."""

    @lru_cache(maxsize=256)  # noqa: B019 (the instances live for ever)
    def scale(self, unit: str) -> float:
        """Give the worth of one `unit`, or refuse it. An empty one is that of a bare number."""
        if not unit:
            if self.needs_unit:
                raise InputError(f'the unit is missing. Write it as in "{self.example}".')
            return 1.0
        scale = self.scales(" ".join(unicodedata.normalize("NFKC", unit).split()))
        if scale is None:
            raise InputError(
                f'unknown unit {quoted(unit)} for {self.noun}. Write it as in "{self.example}".'
            )
        return scale

    def parse(self, text: str, marks: NumberMarks = POINT, unit: str = "") -> float:
        """Read a number and its unit. `unit` is that of a number which has none of its own."""
        value, own_unit = split_number(text, marks, self.example)
        if _SECOND_NUMBER.search(own_unit):
            raise InputError(
                f'{quoted(text)} is more than one number. Write {self.noun} as in "{self.example}".'
            )
        return value * self.scale(own_unit or unit)


class _Count(Quantity):
    """Whole things, of which "1.700" and "1,700" can only be 1700."""

    def parse(self, text: str, marks: NumberMarks = WHOLE, unit: str = "") -> float:
        """Read a count, whose marks group thousands unless `marks` says otherwise."""
        count, rest = _split_count(text, marks, self.example)
        return super().parse(text, marks, unit) if rest else count * self.scale(unit)


class _Interval(Quantity):
    """The time between reports, also as "daily", as "every 15 min", or as a unit alone."""

    def parse(self, text: str, marks: NumberMarks = POINT, unit: str = "") -> float:
        """Read an interval. A unit alone, as in "every hour", is one of it."""
        word = text.strip().lower().removeprefix("every ")
        return _PERIODS.get(word) or _seconds(word) or super().parse(word, marks, unit)


class _Traffic(Quantity):
    """Packets a second, also as "1700 devices, every 15 min" and as sums of such terms."""

    def parse(self, text: str, marks: NumberMarks = POINT, unit: str = "") -> float:
        """Read traffic, as the sum of the terms between its plus signs."""
        terms = _PLUS.split(text[:_LONGEST_SUM])
        return sum(self._term(term, marks, unit) for term in terms)

    def _term(self, text: str, marks: NumberMarks, unit: str) -> float:
        """Read one term, which is a count times the packets a second that each one brings."""
        # Devices come whole, so "1.700 meters every hour" is 1700. Packets may be a mean of 1.7.
        count, rest = _split_count(text, WHOLE if _counts_devices(text) else marks, self.example)

        phrase = _DEVICES.fullmatch(" ".join(rest.split()))
        if phrase is None:
            each = self.scale(rest or unit)
        elif phrase[1].lower() == "at":
            each = FREQUENCY.parse(phrase[2], marks)
        else:
            interval = INTERVAL.parse(phrase[2], marks)
            if interval <= 0:
                raise InputError(f"the interval in {quoted(text)} must be more than 0. Correct it.")
            each = 1 / interval

        if min(count, each) < 0:
            raise InputError(f"{quoted(text)} is negative. Give 0 or more.")
        return count * each


PLAIN = Quantity("a plain number", "12.5", no_unit)
COUNT = _Count("a count", "1700", no_unit)
SIZE = Quantity("a size", "2500 B", _bytes, needs_unit=True)
BYTES = Quantity("a size", "2500 B", _bytes)
"""A size where a bare number is known to be bytes, as in a trace."""
RATE = Quantity("a rate", "4 Mbps", _bytes_a_second, needs_unit=True)
BANDWIDTH = Quantity("a bandwidth", "15 kHz", _hertz, needs_unit=True)
DURATION = Quantity("a time", "50 ms", _seconds)
DELAY = Quantity("a delay", "20 ms", _seconds, needs_unit=True)
INTERVAL = _Interval("an interval", "15 min", _seconds, needs_unit=True)
FREQUENCY = Quantity("a frequency", "4 /s", _a_second)
DECIBELS = Quantity("a ratio of powers", "10 dB", _decibels, needs_unit=True)
TRAFFIC = _Traffic("traffic", '0.5", "30/min" or "1700 devices, every 15 min', _a_second)


def is_unit(text: str) -> bool:
    """Tell whether a text is the unit of any quantity, even one that is refused as ambiguous."""
    try:
        readers = (_seconds, _bytes, _bytes_a_second, _hertz, _a_second, _decibels)
        return any(read(unicodedata.normalize("NFKC", text)) for read in readers)
    except InputError:
        return True


def parse_duration(text: str | float) -> float:
    """Read a time of 0 or more, such as "50 ms" or "15 min". A bare number is seconds."""
    seconds = DURATION.parse(str(text))
    if seconds < 0:
        raise InputError(f"{quoted(text)} is negative. Give a duration of 0 or more.")
    return seconds
