"""Quantities and names as a person reads them."""

import re
from collections.abc import Sequence

_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_TIME_UNITS = ((3600.0, "h"), (60.0, "min"), (1.0, "s"), (1e-3, "ms"), (1e-6, "µs"), (1e-9, "ns"))
_BYTE_UNITS = ((1e12, "TB"), (1e9, "GB"), (1e6, "MB"), (1e3, "kB"), (1.0, "B"))


def scaled(value: float, units: Sequence[tuple[float, str]]) -> str:
    """The value in the largest of the `units`, largest first, that it reaches."""
    scale, unit = next(((s, u) for s, u in units if abs(value) >= s), units[-1])
    return f"{value / scale:.4g} {unit}"


def duration(seconds: float | None) -> str:
    """`1.5 ms`, or a dash where there is no value."""
    if seconds is None:
        return "–"
    return scaled(seconds, _TIME_UNITS) if seconds else "0 s"


def byte_count(count: float) -> str:
    """`1.5 kB`."""
    return scaled(count, _BYTE_UNITS)


def counted(count: int, noun: str) -> str:
    """`1 round`, or `1,200 rounds`."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def percent(share: float) -> str:
    """`12.5%`. What is not quite nothing, or not quite all, never shows as 0% or 100%."""
    if 0 < share < 0.0005:
        return "<0.1%"
    return ">99.9%" if 0.9995 <= share < 1 else f"{share:.1%}"


def order_in_words(order: Sequence[str], preemptive: bool) -> str:
    """`alarm, then meter (preemptive)`."""
    return ", then ".join(order) + (" (preemptive)" if preemptive else "")


def some_names(names: Sequence[str], most: int = 4) -> str:
    """`a, b, c and 97 more`."""
    if len(names) <= most:
        return ", ".join(names)
    return f"{', '.join(names[: most - 1])} and {len(names) - most + 1:,} more"


def printable(text: str) -> str:
    """The text without control characters, which a terminal would obey."""
    return _CONTROLS.sub("\N{REPLACEMENT CHARACTER}", text)
