"""Matching a table's header to the columns that its reader expects.

A reader asks for "rate", and the file may say "Rate (kbps)", "rate_kbps" or "# rate". So each cell
of the header has several `readings`, each a name and a unit, and names are compared `folded`. The
most literal reading that fits is taken. A misspelling never fits: it is only suggested in an error.
"""

import re
import unicodedata
from collections.abc import Sequence
from difflib import get_close_matches
from typing import NamedTuple

from m2msched.core.errors import InputError
from m2msched.text import limits
from m2msched.text.problems import quoted
from m2msched.text.units import is_unit

LONGEST_HEADING = 300
"""Only this much of a header's cell is matched, as the patterns are slow on long texts."""

_WITH_UNIT = re.compile(r"(.+?)\s*[(\[]\s*(?:in )?(.+?)\s*[)\]]")
"""A name and its unit, as in "rate (kbps)" or "size [in bytes]"."""
_WITH_SUFFIX = re.compile(
    r"(.+?)[ _](db|s|ms|us|ns|sec|seconds|bytes|bits|[kmg]?bps)", re.IGNORECASE
)
"""A name and its unit, as in "time_ms"."""
_DATE_PATTERN = re.compile(r"(?:[dmyhs]+[-./: T]*){3,}|(?:day|month)[- ]first", re.IGNORECASE)
_NO_UNIT = re.compile(r"[-–#1]?|count|number|no\.?|pcs\.?|devices|text|name|id", re.IGNORECASE)
FORMULA_GUARD = re.compile(r"'+[-=+@]")
"""How a cell starts when an apostrophe keeps a spreadsheet from taking it for a formula."""


class Column(NamedTuple):
    """Where an expected column is, and the unit that its header gives, as in "rate (kbps)"."""

    position: int
    unit: str


def folded(name: str) -> str:
    """Strip a name of what people vary: letter case, spacing, and how accents are encoded."""
    words = re.split(r"[\s_\u200b\ufeff]+", unicodedata.normalize("NFKC", name).casefold())
    return " ".join(filter(None, words))


def readings(cell: str) -> list[tuple[str, str]]:
    """List the names that a header's cell may stand for, each with its unit, most literal first."""
    cell = cell.strip()[:LONGEST_HEADING]
    if FORMULA_GUARD.match(cell):
        cell = cell[1:]
    uncommented = cell.lstrip("#% ")
    found = [(cell, ""), (uncommented, "")]
    normalized = unicodedata.normalize("NFKC", cell)
    for pattern in (_WITH_UNIT, _WITH_SUFFIX):
        if parts := pattern.fullmatch(normalized):
            name, unit = parts.groups()
            found.append((f"{name} {unit}", ""))  # "alarm (devices)" is "alarm devices".
            found.append((name, unit))
    return found


def is_date_pattern(unit: str) -> bool:
    """Tell whether a header's unit shows how dates are written, as dd/mm/yyyy does."""
    return bool(_DATE_PATTERN.fullmatch(unit))


def with_units(
    header: Sequence[str], second: Sequence[str], third: Sequence[str]
) -> list[str] | None:
    """Join a header to its `second` row if that holds units, or else give None.

    It does if it has no figure, and some known unit that stands over a figure in the `third` row.
    Its other cells over figures are then units too, so that an unknown one is not passed over.
    """
    if any(second) and all(re.fullmatch(r"\s*[-–]*\s*", cell) for cell in second):
        return list(header)  # Dashes stand for no unit.
    units = {}
    for position, cell in enumerate(second[: len(header)]):
        unit = cell.strip().strip("()[]").removeprefix("in ")
        if _NO_UNIT.fullmatch(unit):
            continue
        is_known = is_unit(unit) or is_date_pattern(unit)
        if _has_figure(unit) and not is_known:
            return None
        is_over_figure = any(map(_has_figure, third[position : position + 1]))
        is_over_blank = not "".join(third[position : position + 1]).strip()
        if is_over_figure or (is_known and is_over_blank):
            units[position] = unit
    if not any(is_unit(unit) or is_date_pattern(unit) for unit in units.values()):
        return None
    return [
        f"{name} ({units[at]})" if at in units and f"({units[at]})" not in name else name
        for at, name in enumerate(header)
    ]


def _has_figure(cell: str) -> bool:
    """Tell whether a cell starts as a number does."""
    return bool(re.match(r"\s*[-+.]?\d", cell))


def check_width(header: Sequence[str], place: str) -> None:
    """Refuse a header of too many columns."""
    if len(header) > limits.TABLE_COLUMNS:
        raise InputError(
            f"{place}: over the limit of {limits.TABLE_COLUMNS:,} columns. Remove some."
        )


class ExpectedColumns:
    """The names of the columns that a reader wants."""

    def __init__(self, names: Sequence[str]) -> None:
        self._exact = set(names)
        self._loose = {folded(name): name for name in names}

    def match(self, cell: str) -> tuple[str, str] | None:
        """Give the expected name that a header's cell stands for, and its unit; or None."""
        for name, unit in readings(cell):
            if name in self._exact:
                return name, unit
            if folded(name) in self._loose:
                return self._loose[folded(name)], unit
        return None

    def count(self, row: Sequence[str]) -> int:
        """Count the expected names in a row. The row with the most is taken for the header."""
        return len({match[0] for cell in row if cell and (match := self.match(cell))})

    def find(self, header: Sequence[str], place: str) -> tuple[dict[str, Column], tuple[str, ...]]:
        """Split a header into the expected columns that it has, and its other headings."""
        check_width(header, place)
        columns: dict[str, Column] = {}
        others = []
        for position, cell in enumerate(header):
            if match := self.match(cell):
                name, unit = match
                if name in columns:
                    raise InputError(f"{place}: the column {quoted(name)} comes twice. Keep one.")
                columns[name] = Column(position, unit)
            elif cell.strip():
                others.append(cell.strip())
        return columns, tuple(others)


def lacking(name: str, others: Sequence[str], remedy: str = "Add it to the header.") -> str:
    """Say that a column is missing, or misspelt as one of the header's `others`."""
    spellings = {folded(other[:LONGEST_HEADING]): other for other in others}
    if close := get_close_matches(folded(name), spellings, n=1):
        return f"unknown column {quoted(spellings[close[0]])}. Did you mean {quoted(name)}?"
    beside = f" among {', '.join(map(quoted, others[:8]))}" if others else ""
    return f"no column {quoted(name)}{beside}. {remedy}"
