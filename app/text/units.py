"""Quantities with units, in their usual spellings. All come out in bytes, seconds and hertz."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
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
_PER = re.compile(r"(.*?) ?(?:/ ?|\bper )(.+)|(.+)ps", re.IGNORECASE)
_DEVICES = re.compile(r"(?:[^\W\d]+ ?)??[,;]? ?\b(every|at) (.+)", re.IGNORECASE)
_SECOND_NUMBER = re.compile(r"^[-–:]\s*\d|^[^\W\d]+ ?\d")
"""What follows the first number of 100-200 B, 0:15 or 1 h 30 min."""
_COUNTED = re.compile(r"([^\W\d]{2,30})[,; ]+(?:every|at) ", re.IGNORECASE)


def _seconds(unit: str) -> float | None:
    word = unit.lower().rstrip(".")
    return _SECONDS.get(word) or (_SECONDS.get(word.removesuffix("s")) if len(word) > 2 else None)


def _ambiguous(unit: str, prefix: str, per: str) -> InputError:
    stem = prefix.replace("m", "M")
    return InputError(
        f"the unit {unit!r} is ambiguous, as it may mean bits or bytes. "
        f"Write {stem}bit{per} or {stem}B{per}."
    )


def _bytes(unit: str, per_second: bool = False) -> float | None:
    if not (match := _DATA.fullmatch(unit)):
        return None
    prefix, word = match.groups()
    # kbps and Mb/s are the field's spellings of bits. In a size, b is as often meant for bytes.
    if (prefix + word == "mb") if per_second else (word == "b" or prefix + word == "mB"):
        raise _ambiguous(unit, prefix, "/s" * per_second)
    is_bits = word == "b" or word.lower().startswith("bit")
    return _PREFIXES[prefix.lower()] / (8 if is_bits else 1)


def _bytes_a_second(unit: str) -> float | None:
    if not (match := _PER.fullmatch(unit)):
        return None
    if unit == "mbps":  # Nobody means millibits, or writes megabytes so.
        return 1e6 / 8
    if unit.endswith("BPS"):
        raise _ambiguous(unit, unit.removesuffix("BPS"), "/s")
    size, time = _bytes(match[1] or match[3] or "", True), _seconds(match[2] or "s")
    return size / time if size and time else None


def _hertz(unit: str) -> float | None:
    match = re.fullmatch(rf"{_PREFIX}(?:hz|hertz)", unit.lower())
    return _PREFIXES[match[1]] if match else None


def _a_second(unit: str) -> float | None:
    if unit.lower() in ("pps", "hz", "s^-1", "s-1", "s−1"):
        return 1.0
    match = re.fullmatch(r"(?:1|packets?|pkts?|messages?|msgs?)? ?(?:/ ?|per )(.+)", unit.lower())
    time = _seconds(match[1]) if match else None
    return 1 / time if time else None


def _decibels(unit: str) -> float | None:
    if unit.lower() == "dbm":
        raise InputError("dBm is a power. Give the signal's less the noise's, in dB.")
    return 1.0 if unit.lower() == "db" else None


@dataclass(frozen=True)
class Quantity:
    """A kind of quantity, and the units in which it may be written."""

    noun: str
    example: str
    scales: Callable[[str], float | None]
    needs_unit: bool = False

    @lru_cache(maxsize=256)  # noqa: B019 (the instances live for ever)
    def scale(self, unit: str) -> float:
        """What one of `unit` is worth."""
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

    def parse(self, text: str, marks: Marks = POINT, unit: str = "") -> float:
        """Read a number and its unit. `unit` is that of a number which has none of its own."""
        value, own_unit = split_number(text, marks, self.example)
        if _SECOND_NUMBER.search(own_unit):
            raise InputError(
                f'{quoted(text)} is more than one number. Write {self.noun} as in "{self.example}".'
            )
        return value * self.scale(own_unit or unit)


class _Count(Quantity):
    """Whole things, of which "1.700" and "1,700" can only be 1700."""

    def parse(self, text: str, marks: Marks = WHOLE, unit: str = "") -> float:
        return super().parse(text, marks, unit)


class _Interval(Quantity):
    """The time between reports, also as "daily", as "every 15 min", or as a unit alone."""

    def parse(self, text: str, marks: Marks = POINT, unit: str = "") -> float:
        word = text.strip().lower().removeprefix("every ")
        return _PERIODS.get(word) or _seconds(word) or super().parse(word, marks, unit)


class _Traffic(Quantity):
    """Packets a second, also as "1700 devices, every 15 min" and as sums of such terms."""

    def parse(self, text: str, marks: Marks = POINT, unit: str = "") -> float:
        terms = re.split(r"(?<=[^eE\s])\s*\+", text[:2000])
        return sum(self._term(term, marks, unit) for term in terms)

    def _term(self, text: str, marks: Marks, unit: str) -> float:
        counts_devices = (noun := _COUNTED.search(text)) and _a_second(f"{noun[1]}/s") is None
        count, rest = split_number(text, WHOLE if counts_devices else marks, self.example)
        each = 1.0
        if not (match := _DEVICES.fullmatch(" ".join(rest.split()))):
            each = self.scale(rest or unit)
        elif match[1].lower() == "at":
            each = FREQUENCY.parse(match[2], marks)
        else:
            if (seconds := INTERVAL.parse(match[2], marks)) <= 0:
                raise InputError(f"the interval in {quoted(text)} must be more than 0. Correct it.")
            each = 1 / seconds
        if min(count, each) < 0:
            raise InputError(f"{quoted(text)} is negative. Give 0 or more.")
        return count * each


PLAIN = Quantity("a plain number", "12.5", lambda unit: None)
COUNT = _Count("a count", "1700", lambda unit: None)
SIZE = Quantity("a size", "2500 B", _bytes, needs_unit=True)
BYTES = Quantity("a size", "2500 B", _bytes)
"""A size where a bare number is known to be bytes, as in a trace."""
RATE = Quantity("a rate", "4 Mbps", _bytes_a_second, needs_unit=True)
BANDWIDTH = Quantity("a bandwidth", "15 kHz", _hertz, needs_unit=True)
DURATION = Quantity("a time", "50 ms", _seconds)
INTERVAL = _Interval("an interval", "15 min", _seconds, needs_unit=True)
FREQUENCY = Quantity("a frequency", "4 /s", _a_second)
DECIBELS = Quantity("a ratio of powers", "10 dB", _decibels, needs_unit=True)
TRAFFIC = _Traffic("traffic", '0.5", "30/min" or "1700 devices, every 15 min', _a_second)


def parse_duration(text: str | float) -> float:
    """Seconds, from "50 ms" or "15 min". A bare number is seconds."""
    seconds = DURATION.parse(text if isinstance(text, str) else str(text))
    if seconds < 0:
        raise InputError(f"{quoted(text)} is negative. Give a duration of 0 or more.")
    return seconds
