"""Quantities and names as a person reads them."""

import re
from collections.abc import Sequence

_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_TIME_UNITS = ((3600.0, "h"), (60.0, "min"), (1.0, "s"), (1e-3, "ms"), (1e-6, "µs"), (1e-9, "ns"))
_BYTE_UNITS = ((1e12, "TB"), (1e9, "GB"), (1e6, "MB"), (1e3, "kB"), (1.0, "B"))
_BIT_RATES = ((1e12, "Tbit/s"), (1e9, "Gbit/s"), (1e6, "Mbit/s"), (1e3, "kbit/s"), (1.0, "bit/s"))
_FREQUENCIES = ((1e9, "GHz"), (1e6, "MHz"), (1e3, "kHz"), (1.0, "Hz"))


def scaled(value: float, units: Sequence[tuple[float, str]]) -> str:
    """The value in the largest of the `units`, largest first, that it reaches."""
    scale, unit = next(((s, u) for s, u in units if abs(value) >= s), units[-1])
    return f"{value / scale:.4g} {unit}"


def duration(seconds: float | None) -> str:
    """`1.5 ms`, or a dash where there is no value. 81.2 s reads better than 1.353 min."""
    if seconds is None:
        return "–"
    if 60 < seconds < 120 or 3600 < seconds < 7200:
        return scaled(seconds, [unit for unit in _TIME_UNITS if 2 * unit[0] <= seconds])
    return scaled(seconds, _TIME_UNITS) if seconds else "0 s"


def byte_count(count: float) -> str:
    """`1.5 kB`."""
    return scaled(count, _BYTE_UNITS)


def bit_rate(bytes_a_second: float) -> str:
    """`1.5 Mbit/s`."""
    return scaled(8 * bytes_a_second, _BIT_RATES)


def frequency(hertz: float) -> str:
    """`15 kHz`."""
    return scaled(hertz, _FREQUENCIES)


def amount(value: float) -> str:
    """`0.125`, or `1,250,000`."""
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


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


def listed(names: Sequence[str], most: int = 4, last: str = "and") -> str:
    """For a sentence: `a, b and c`, or `a, b, c and 97 more`."""
    shown = names if len(names) <= most else [*names[: most - 1], f"{len(names) - most + 1:,} more"]
    return f" {last} ".join(filter(None, (", ".join(shown[:-1]), *shown[-1:])))


def printable(text: str) -> str:
    """The text without control characters, which a terminal would obey."""
    return _CONTROLS.sub("\N{REPLACEMENT CHARACTER}", text)
