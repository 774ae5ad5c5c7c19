"""Matching a table's header to the columns that its reader expects."""

import re
import unicodedata
from collections.abc import Sequence
from difflib import get_close_matches
from typing import NamedTuple

from m2msched.core.errors import InputError
from m2msched.text import limits
from m2msched.text.problems import quoted

_WITH_UNIT = re.compile(r"(.+?)\s*[(\[]\s*(?:in )?(.+?)\s*[)\]]")
_WITH_SUFFIX = re.compile(
    r"(.+?)[ _](db|s|ms|us|ns|sec|seconds|bytes|bits|[kmg]?bps)", re.IGNORECASE
)
FORMULA_GUARD = re.compile(r"'+[-=+@]")
"""How a cell starts when an apostrophe keeps a spreadsheet from taking it for a formula."""


class Column(NamedTuple):
    """Where an expected column is, and the unit that its header gives, as in "rate (kbps)"."""

    position: int
    unit: str


def folded(name: str) -> str:
    """A name without what people vary: letter case, spacing, and how accents are encoded."""
    words = re.split(r"[\s_\u200b\ufeff]+", unicodedata.normalize("NFKC", name).casefold())
    return " ".join(filter(None, words))


def readings(cell: str) -> list[tuple[str, str]]:
    """Each name that a header's cell may stand for, with its unit. The most literal is first."""
    cell = cell.strip()[:300]
    cell = cell[1:] if FORMULA_GUARD.match(cell) else cell
    found = [(cell, ""), (cell.lstrip("#% "), "")]
    normalized = unicodedata.normalize("NFKC", cell)
    for pattern in (_WITH_UNIT, _WITH_SUFFIX):
        if parts := pattern.fullmatch(normalized):
            found += [(f"{parts[1]} {parts[2]}", ""), (parts[1], parts[2])]
    return found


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
        """The name that a header's cell stands for, and its unit."""
        for name, unit in readings(cell):
            if name in self._exact:
                return name, unit
            if folded(name) in self._loose:
                return self._loose[folded(name)], unit
        return None

    def count(self, row: Sequence[str]) -> int:
        """How many of the names a row holds."""
        return len({match[0] for cell in row if cell and (match := self.match(cell))})

    def find(self, header: Sequence[str], place: str) -> tuple[dict[str, Column], tuple[str, ...]]:
        """The expected columns that a header has, and its other cells."""
        check_width(header, place)
        columns: dict[str, Column] = {}
        others = []
        for position, cell in enumerate(header):
            if not (match := self.match(cell)):
                others.append(cell.strip())
            elif columns.setdefault(match[0], Column(position, match[1])).position != position:
                raise InputError(f"{place}: the column {quoted(match[0])} comes twice. Keep one.")
        return columns, tuple(filter(None, others))


def lacking(name: str, others: Sequence[str], remedy: str = "Add it to the header.") -> str:
    """The problem of a missing column, where the header has `others` that were not expected."""
    spellings = {folded(other[:300]): other for other in others}
    if close := get_close_matches(folded(name), spellings, n=1):
        return f"unknown column {quoted(spellings[close[0]])}. Did you mean {quoted(name)}?"
    beside = f" among {', '.join(map(quoted, others[:8]))}" if others else ""
    return f"no column {quoted(name)}{beside}. {remedy}"
