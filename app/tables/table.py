"""The one reader of tables: aggregators, traces and conditions, as CSV or .xlsx."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path

import numpy as np

from m2msched.core.arrays import Flags, Floats, Ints
from m2msched.core.errors import InputError
from m2msched.tables.cells import CHUNK, Cells, read_cells
from m2msched.tables.headers import Column, Expected, folded, lacking
from m2msched.tables.sheets import open_sheet
from m2msched.tables.timestamps import Clock, are_moments, iso_seconds
from m2msched.text.notes import note
from m2msched.text.numerals import POINT, Marks, marks_shown
from m2msched.text.problems import Problems, quoted, suggestion
from m2msched.text.units import DURATION, PLAIN, Quantity

_SAMPLE = 5000
"""The rows, spread over the table, that are searched for proof of what its marks mean."""


@dataclass(frozen=True, eq=False)
class Table:
    """A table's cells. Columns go by the names given to `read_table`, and rows by index from 0."""

    path: Path
    header: tuple[str, ...]
    """As the file has it, with the columns that nothing reads."""
    columns: dict[str, Column]
    ignored: tuple[str, ...]
    """The headers that match no expected name."""
    cells: Cells
    row_numbers: Ints
    """Each row's number as a spreadsheet shows it."""
    delimiter: str
    header_row: int

    def __len__(self) -> int:
        return len(self.cells)

    def __contains__(self, column: str) -> bool:
        return column in self.columns

    def place(self, row: int, column: str) -> str:
        """The file, row and column of a cell, with which an error starts."""
        return f"{self.path}, row {self.row_numbers[row]}, column {quoted(column)}"

    def refuse(self, bad: Flags, column: str, problem: str) -> None:
        """Raise for the flagged rows, if any. `problem` follows the cell: "is negative. Give…"."""
        self._refuse(bad, column, lambda cell: f"{quoted(cell)} {problem}")

    def rows(self) -> Iterator[list[str]]:
        """The rows under `header`, to be written back."""
        for start in range(0, len(self), CHUNK):
            yield from self.cells[start : start + CHUNK].tolist()

    def blank(self, column: str) -> Flags:
        """Which of a column's cells are empty."""
        return np.asarray(self._cells(column) == "")

    def texts(self, column: str) -> list[str]:
        """A column's cells, without the spaces around them."""
        return list(self._cells(column).tolist())

    def indices(self, column: str, names: Sequence[str], blank: int | None = None) -> Ints:
        """Each cell's index in `names`. An empty cell is `blank`, or an error if that is None."""
        index = {name: at for at, name in enumerate(names)} | {"": blank or 0}
        texts = self.texts(column)
        if strays := set(texts).difference(index):
            loose: dict[str, int] = {}
            for at, name in enumerate(map(folded, names)):
                loose[name] = -2 if name in loose else at
            index |= {text: loose.get(folded(text), -2) for text in strays}
        if blank is None:
            self._refuse_blanks(column)
        found = np.fromiter(map(index.__getitem__, texts), np.int64, len(texts))
        self._refuse(
            found == -2,
            column,
            lambda cell: f"{quoted(cell)} is unknown. {suggestion(cell, names)}",
        )
        return found

    def numbers(self, column: str, kind: Quantity = PLAIN, blank: float | None = None) -> Floats:
        """A column's finite values. An empty cell is `blank`, or an error if that is None."""
        cells, unit = self._cells(column), self.columns[column].unit
        filled = ~self.blank(column)
        if blank is None:
            self._refuse_blanks(column)
        if kind.needs_unit and not unit and filled.any() and _all_bare(cells[filled]):
            raise InputError(
                f"{self.place(int(filled.argmax()), column)}: the unit is missing. Write each cell "
                f'as in "{kind.example}", or the header as "{column} ({kind.example.split()[-1]})".'
            )
        values = np.full(len(self), blank, np.float64)
        try:
            plain = self._plain(cells if filled.all() else cells[filled])
            values[filled] = plain * kind.scale(unit)
        except ValueError:
            values[filled] = self._parsed(column, lambda cell: kind.parse(cell, self._marks, unit))
        return values

    def times(self, column: str) -> Floats:
        """Seconds: a column's own numbers, or the time since its first row if it holds dates."""
        cells = self._cells(column)
        if are_moments(cells[:: len(self) // _SAMPLE + 1].tolist()):
            self._refuse_blanks(column)
            quick = iso_seconds(cells)
            return self._parsed(column, Clock(cells).seconds) if quick is None else quick
        seconds = self.numbers(column, DURATION)
        # A spreadsheet counts days from 1900, so these are its dates from 2009 to 2050.
        if not self.columns[column].unit and seconds.min() > 40_000 and seconds.max() < 55_000:
            note(
                f"{self.place(0, column)}: read as seconds. If these are a spreadsheet's dates, "
                f'call the column "{column} (days)".'
            )
        return seconds

    def _cells(self, column: str) -> Cells:
        return self.cells[:, self.columns[column].position]

    def _plain(self, cells: Cells) -> Floats:
        """The quick way, for bare numbers with no groups. It raises ValueError for others."""
        for mark in ".," if self._has_commas or self.delimiter == ";" else "":
            if (np.strings.find(cells, mark) >= 0).any():
                if self._marks.get(mark) != ".":
                    raise ValueError
                cells = cells if mark == "." else np.strings.replace(cells, mark, ".")
        with np.errstate(over="ignore"):
            values = cells.astype(np.float64)
        if not np.isfinite(values).all():
            raise ValueError
        return values

    def _parsed(self, column: str, parse: Callable[[str], float]) -> Floats:
        problems = {}

        @lru_cache(maxsize=1024)
        def value(cell: str) -> float:
            try:
                return parse(cell) if cell else 0.0
            except InputError as error:
                problems[cell] = str(error)
                return np.nan

        values = np.fromiter(map(value, self._cells(column)), np.float64, len(self))
        self._refuse(np.isnan(values), column, problems.__getitem__)
        return values[~self.blank(column)]

    @cached_property
    def _has_commas(self) -> bool:
        return any((np.strings.find(self._cells(name), ",") >= 0).any() for name in self.columns)

    @cached_property
    def _marks(self) -> Marks:
        # Semicolons come from the countries in which 1.234 is over a thousand.
        if self.delimiter != ";" and not self._has_commas:
            return POINT
        step = len(self) // _SAMPLE + 1
        sample = (cell for name in self.columns for cell in self._cells(name)[::step].tolist())
        return marks_shown(sample, {} if self.delimiter == ";" else POINT)

    def _refuse_blanks(self, column: str) -> None:
        self._refuse(self.blank(column), column, lambda _: "the cell is empty. Fill it in.")

    def _refuse(self, bad: Flags, column: str, problem: Callable[[str], str]) -> None:
        problems = Problems()
        problems.add_each(
            bad, lambda row: (self.place(row, column), problem(self._cells(column)[row]))
        )
        problems.stop()


def _all_bare(cells: Cells) -> bool:
    return bool((np.strings.strip(cells, "0123456789.,+-") == "").all())


def read_table(
    path: str | os.PathLike[str], required: Sequence[str], optional: Sequence[str] = ()
) -> Table:
    """Read a table that has all the `required` columns and at least one row."""
    path, expected = Path(path), Expected([*required, *optional])
    sheet = open_sheet(path, expected.count)
    place, problems = f"{path}, row {sheet.header_row}", Problems()
    columns, ignored = expected.find(sheet.header, place)
    for name in required:
        if name not in columns:
            problems.add(place, lacking(name, ignored))
    problems.stop()
    cells, numbers = read_cells(sheet, path)
    if not len(cells):
        raise InputError(f"{place}: there are no rows under this header. Add some.")
    unnamed = [at for at, cell in enumerate(sheet.header) if not cell.strip()]
    unread = [
        *map(quoted, ignored),
        *(f"{at + 1} (no header)" for at in unnamed if cells[:, at].any()),
    ]
    if unread:
        note(f"{place}: ignoring the column{'s' * (len(unread) > 1)} {', '.join(unread)}.")
    header = tuple(sheet.header)
    return Table(path, header, columns, ignored, cells, numbers, sheet.delimiter, sheet.header_row)
