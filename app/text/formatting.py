"""Quantities and names as a person reads them.

The terminal, the report and all messages write them through these functions, so they agree.
Values come in the program's own units: seconds, bytes, bytes a second and hertz.
"""

import re
from collections.abc import Sequence

_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_TIME_UNITS = ((3600.0, "h"), (60.0, "min"), (1.0, "s"), (1e-3, "ms"), (1e-6, "µs"), (1e-9, "ns"))
_BYTE_UNITS = ((1e12, "TB"), (1e9, "GB"), (1e6, "MB"), (1e3, "kB"), (1.0, "B"))
_BIT_RATES = ((1e12, "Tbit/s"), (1e9, "Gbit/s"), (1e6, "Mbit/s"), (1e3, "kbit/s"), (1.0, "bit/s"))
_FREQUENCIES = ((1e9, "GHz"), (1e6, "MHz"), (1e3, "kHz"), (1.0, "Hz"))


def scaled(value: float, units: Sequence[tuple[float, str]]) -> str:
    """Write a value to four digits, in the largest unit that it reaches.

    `units` holds each unit's worth and its symbol, the largest first.
    """
    reached = [(worth, symbol) for worth, symbol in units if abs(value) >= worth]
    worth, symbol = reached[0] if reached else units[-1]
    return f"{value / worth:.4g} {symbol}"


def duration(seconds: float | None) -> str:
    """Write a time as `1.5 ms`, or a dash where there is no value."""
    if seconds is None:
        return "–"
    if not seconds:
        return "0 s"
    if 60 < seconds < 120 or 3600 < seconds < 7200:
        # Under two minutes or two hours the smaller unit reads better: 81.2 s, not 1.353 min.
        smaller = [(worth, symbol) for worth, symbol in _TIME_UNITS if 2 * worth <= seconds]
        return scaled(seconds, smaller)
    return scaled(seconds, _TIME_UNITS)


def byte_count(count: float) -> str:
    """Write a number of bytes as `1.5 kB`."""
    return scaled(count, _BYTE_UNITS)


def bit_rate(bytes_a_second: float) -> str:
    """Write a rate in bits a second, as `1.5 Mbit/s`."""
    return scaled(8 * bytes_a_second, _BIT_RATES)


def frequency(hertz: float) -> str:
    """Write a frequency as `15 kHz`."""
    return scaled(hertz, _FREQUENCIES)


def amount(value: float) -> str:
    """Write a plain number as `0.125`, or as `1,250,000` from a thousand up."""
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def counted(count: int, noun: str) -> str:
    """Write a count with its noun, as `1 round` or `1,200 rounds`."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def percent(share: float) -> str:
    """Write a share as `12.5%`. What is not quite nothing, or all, never shows as 0% or 100%."""
    if 0 < share < 0.0005:
        return "<0.1%"
    if 0.9995 <= share < 1:
        return ">99.9%"
    return f"{share:.1%}"


def some_names(names: Sequence[str], most: int = 4) -> str:
    """List at most `most` names for a table's cell, as `a, b, c` or `a, b, c and 97 more`."""
    if len(names) <= most:
        return ", ".join(names)
    return f"{', '.join(names[: most - 1])} and {len(names) - most + 1:,} more"


def listed(names: Sequence[str], most: int = 4, last: str = "and") -> str:
    """List names for a sentence, as `a, b and c` or `a, b, c and 97 more`.

    The list has at most `most` items, and the word `last` stands before the final one.
    """
    items = list(names[:most])
    if len(names) > most:
        items[-1] = f"{len(names) - most + 1:,} more"
    if len(items) < 2:
        return "".join(items)
    return f"{', '.join(items[:-1])} {last} {items[-1]}"


def printable(text: str) -> str:
    """Replace a text's control characters, which a terminal would obey."""
    return _CONTROLS.sub("\N{REPLACEMENT CHARACTER}", text)
