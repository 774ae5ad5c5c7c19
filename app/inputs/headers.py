"""Matching a table's header to the columns that its reader expects."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

_WITH_UNIT = re.compile(r"(.+?)\s*[(\[]\s*(?:in )?(.+?)\s*[)\]]")
_WITH_SUFFIX = re.compile(r"(.+?)[ _](db|s|ms|us|sec|seconds|bytes|bits|[kmg]?bps)", re.IGNORECASE)
FORMULA_GUARDS = ("'=", "'+", "'-", "'@")
"""How a cell starts when an apostrophe keeps a spreadsheet from taking it for a formula."""


class Column(NamedTuple):
    """Where an expected column is, and the unit that its header gives, as in "rate (kbps)"."""

    position: int
    unit: str


def folded(name: str) -> str:
    """A name without what people vary: letter case, spacing, and how accents are encoded."""
    words = re.split(r"[\s_\u200b\ufeff]+", unicodedata.normalize("NFKC", name).casefold())
    return " ".join(filter(None, words))


class Expected:
    """The names of the columns that a reader wants."""

    def __init__(self, names: Sequence[str]) -> None:
        self._exact = set(names)
        self._loose = {folded(name): name for name in names}

    def match(self, cell: str) -> tuple[str, str] | None:
        """The name that a header's cell stands for, and its unit."""
        cell = cell.strip()[:300]
        cell = cell[1:] if cell.startswith(FORMULA_GUARDS) else cell
        readings = [(cell, ""), (cell.lstrip("# "), "")]
        for pattern in (_WITH_UNIT, _WITH_SUFFIX):
            if parts := pattern.fullmatch(cell):
                readings.append((parts[1], parts[2]))
        for name, unit in readings:
            if name in self._exact:
                return name, unit
            if folded(name) in self._loose:
                return self._loose[folded(name)], unit
        return None

    def count(self, row: Sequence[str]) -> int:
        """How many of the names a row holds."""
        return len({match[0] for cell in row if cell and (match := self.match(cell))})
