"""The one reader of tables: aggregators, traces and conditions, as CSV or .xlsx."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from itertools import compress, islice
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.dtypes import StringDType

from m2msched.core.arrays import Flags, Floats, Ints
from m2msched.core.errors import InputError
from m2msched.tables.file_types import unpacked
from m2msched.tables.headers import FORMULA_GUARD, Column, ExpectedColumns, folded, lacking
from m2msched.tables.sheets import Sheet, open_sheet
from m2msched.tables.workbooks import UNCOMPUTED, NumericCell, uncomputed_error
from m2msched.text import limits
from m2msched.text.encodings import read_bytes
from m2msched.text.notes import note
from m2msched.text.problems import Problems, quoted, suggestion
from m2msched.text.units import (
    COUNT,
    PLAIN,
    POINT,
    NumberMarks,
    Quantity,
    marks_of_counts,
    marks_shown,
)

Cells: TypeAlias = np.ndarray[Any, Any]

CHUNK = 512
"""The rows that are Python lists at one time. With more, the garbage collector keeps sweeping."""
_REGULAR = 2
"""After this many full rows and no other, a short last row is no habit of the writer's."""


class Body(NamedTuple):
    """The rows under a header that are not empty, with each cell trimmed."""

    cells: Cells
    row_numbers: Ints
    stored: Flags | None
    """In a workbook, which cells hold a number and not text."""


def read_cells(sheet: Sheet, path: Path) -> Body:
    """Gather a sheet's rows, each made as wide as the header."""
    width, first, short = len(sheet.header), sheet.header_row + 1, 0
    most = min(limits.TABLE_ROWS, limits.TABLE_CELLS // width)
    blocks, numbers = [np.empty((0, width), StringDType())], [np.empty(0, np.int64)]
    stored = [np.empty((0, width), np.bool_)]
    while chunk := list(islice(sheet.rows, CHUNK)):
        if first + len(chunk) - sheet.header_row - 1 > most:
            raise InputError(
                f"{path}: over the limit of {most:,} {sheet.item}s of this width. Split it."
            )
        for number, row in enumerate(chunk, first):
            if len(row) == width:
                continue
            if sheet.delimiter and any(map(str.strip, row[width:])):
                raise InputError(
                    f"{path}, row {number}: {len(row)} cells under a header of {width}. Put quotes "
                    f"around any cell that holds {sheet.delimiter!r}, or add to the header."
                )
            if sheet.delimiter and any(map(str.strip, row)) and any(sheet.header[len(row) :]):
                short = short or number
            chunk[number - first] = row[:width] + [""] * (width - len(row))
        block = np.strings.strip(np.array(chunk, StringDType()))
        for at in zip(*np.nonzero(np.strings.startswith(block, "'")), strict=True):
            if FORMULA_GUARD.match(block[at]):
                block[at] = block[at][1:]
        kept = (block != "").any(axis=1)
        blocks.append(block if kept.all() else block[kept])
        numbers.append(first + np.flatnonzero(kept))
        if sheet.is_workbook:
            stored.append(
                np.array([[type(cell) is NumericCell for cell in row] for row in chunk])[kept]
            )
        first += len(chunk)
    if sheet.may_be_cut and short == first - 1 and short > sheet.header_row + _REGULAR:
        raise InputError(
            f"{path}, row {short}: the file is cut short within this row. Mend or remove the row."
        )
    if short:
        note(f"{path}, row {short}: fewer cells than the header. Those missing count as empty.")
    flags = np.concatenate(stored) if sheet.is_workbook else None
    return Body(np.concatenate(blocks), np.concatenate(numbers), flags)


_NAMES = ("name", "class", "aggregator")
"""The columns of names. A site called "1,5 km" proves nothing of the table's numbers."""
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
    stored: Flags | None
    """In a workbook, which cells hold a number and not text."""
    delimiter: str
    header_row: int
    item: str
    """What a message calls a row."""

    def __len__(self) -> int:
        return len(self.cells)

    def __contains__(self, column: str) -> bool:
        return column in self.columns

    def place(self, row: int, column: str) -> str:
        """The file, row and column of a cell, with which an error starts."""
        part = "column" if self.item == "row" else "field"
        return f"{self.path}, {self.item} {self.row_numbers[row]}, {part} {quoted(column)}"

    def refuse(self, bad: Flags, column: str, problem: str) -> None:
        """Raise for the flagged rows, if any. `problem` follows the cell: "is negative. Give…"."""
        self._refuse(bad, column, lambda cell: f"{quoted(cell)} {problem}")

    def rows(self) -> Iterator[list[str]]:
        """The rows under `header`, to be written back."""
        for start in range(0, len(self), CHUNK):
            yield from self.cells[start : start + CHUNK].tolist()

    def blank(self, column: str) -> Flags:
        """Which of a column's cells are empty."""
        return np.asarray(self.column(column) == "")

    def texts(self, column: str) -> list[str]:
        """A column's cells, without the spaces around them."""
        return list(self.column(column).tolist())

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
            self.refuse_blanks(column)
        found = np.fromiter(map(index.__getitem__, texts), np.int64, len(texts))
        self._refuse(
            found == -2,
            column,
            lambda cell: f"{quoted(cell)} is unknown. {suggestion(cell, names)}",
        )
        return found

    def numbers(self, column: str, kind: Quantity = PLAIN, blank: float | None = None) -> Floats:
        """A column's finite values. An empty cell is `blank`, or an error if that is None."""
        cells, unit = self.column(column), self.columns[column].unit
        filled = ~self.blank(column)
        if blank is None:
            self.refuse_blanks(column)
        if kind.needs_unit and not unit and filled.any() and _all_bare(cells[filled]):
            raise InputError(
                f"{self.place(int(filled.argmax()), column)}: the unit is missing. Write each cell "
                f'as in "{kind.example}", or the header as "{column} ({kind.example.split()[-1]})".'
            )
        values = np.full(len(self), blank, np.float64)
        typed = filled & self._typed(column)
        for rows, marks in ((filled & ~typed, POINT), (typed, self._marks_for(column, kind))):
            try:
                plain = _plain(cells if rows.all() else cells[rows], marks)
                with np.errstate(over="ignore"):  # Its reader refuses what is out of range.
                    values[rows] = plain * kind.scale(unit) if rows.any() else 0
            except ValueError:
                values[rows] = self.parsed(
                    column, partial(kind.parse, marks=marks, unit=unit), rows
                )
        return values

    def parsed(self, column: str, parse: Callable[[str], float], rows: Flags) -> Floats:
        """The flagged rows' values. What `parse` refuses is reported with its place."""
        problems = {}

        @lru_cache(maxsize=1024)
        def value(cell: str) -> float:
            try:
                return parse(cell)
            except InputError as error:
                problems[cell] = str(error)
                return np.nan

        values = np.zeros(len(self))
        values[rows] = np.fromiter(map(value, compress(self.column(column), rows)), np.float64)
        self._refuse(np.isnan(values), column, problems.__getitem__)
        return values[rows]

    def column(self, column: str) -> Cells:
        """A column's cells, as an array."""
        return self.cells[:, self.columns[column].position]

    def sample(self, column: str) -> list[str]:
        """Some cells from all over a column, but for those that a workbook holds as numbers."""
        step = len(self) // _SAMPLE + 1
        return list(compress(self.column(column)[::step].tolist(), self._typed(column)[::step]))

    def _typed(self, column: str) -> Flags:
        if self.stored is None:
            return np.ones(len(self), np.bool_)
        return ~self.stored[:, self.columns[column].position]

    def _marks_for(self, column: str, kind: Quantity) -> NumberMarks:
        if kind is not COUNT:
            return self._marks
        default = {",": "", **self._marks} if self.delimiter == "," else self._marks
        marked = np.strings.strip(cells := self.column(column), "0123456789") != ""
        odd = np.flatnonzero(marked & self._typed(column))[:_SAMPLE]
        texts = [*self.sample(column), *(cells[row] for row in odd)]
        marks, cell = marks_of_counts(texts), cells[odd[0]] if len(odd) else ""
        if not marks and default.get(".") == "." and cell.endswith(".000"):
            note(
                f"{self.place(int(odd[0]), column)}: {quoted(cell)} is read as {cell[:-4]}. "
                "If it is thousands, leave out the point."
            )
        return {**default, **marks}

    @cached_property
    def _marks(self) -> NumberMarks:
        numeric = [name for name in self.columns if name not in _NAMES]
        has_commas = any(_holds(self.column(name), ",") for name in numeric)
        # Semicolons come from the countries in which 1.234 is over a thousand.
        if self.delimiter != ";" and not has_commas:
            return POINT
        sample = (cell for name in numeric for cell in self.sample(name))
        return marks_shown(sample, {} if self.delimiter == ";" else POINT)

    def refuse_blanks(self, column: str) -> None:
        """Raise for a column's empty cells, if any."""
        self._refuse(self.blank(column), column, lambda _: "the cell is empty. Fill it in.")

    def _refuse(self, bad: Flags, column: str, problem: Callable[[str], str]) -> None:
        problems = Problems()
        problems.add_each(
            bad, lambda row: (self.place(row, column), problem(self.column(column)[row]))
        )
        problems.stop()


def _all_bare(cells: Cells) -> bool:
    return bool((np.strings.strip(cells, "0123456789.,+-") == "").all())


def _holds(cells: Cells, mark: str) -> bool:
    return bool((np.strings.find(cells, mark) >= 0).any())


def _plain(cells: Cells, marks: NumberMarks) -> Floats:
    """The quick way, for bare numbers with no groups. It raises ValueError for others."""
    if marks.get(".") != "." and _holds(cells, "."):
        raise ValueError
    if marks.get(",") == ".":
        cells = np.strings.replace(cells, ",", ".")
    with np.errstate(over="ignore"):
        values = cells.astype(np.float64)
    if not np.isfinite(values).all():
        raise ValueError
    return values


_MOST_NAMED = 12


def read_table(
    path: str | os.PathLike[str], required: Sequence[str], optional: Sequence[str] = ()
) -> Table:
    """Read a table that has all the `required` columns and at least one row."""
    path, expected = Path(path), ExpectedColumns([*required, *optional])
    sheet = open_sheet(unpacked(read_bytes(path, limits.TABLE_BYTES), path), path, expected.count)
    place, problems = f"{path}, row {sheet.header_row}", Problems()
    columns, ignored = expected.find(sheet.header, place)
    for name in required:
        if name not in columns:
            problems.add(place, lacking(name, ignored))
    problems.stop()
    table = gather(sheet, path, columns, ignored)
    refuse_uncomputed(table, [column.position for column in columns.values()])
    note_unread(table, ignored)
    return table


def gather(sheet: Sheet, path: Path, columns: dict[str, Column], ignored: Sequence[str]) -> Table:
    """The table under a sheet's header."""
    if sheet.is_workbook and UNCOMPUTED in sheet.header:
        raise uncomputed_error(path, sheet.header_row, sheet.header.index(UNCOMPUTED))
    body = read_cells(sheet, path)
    if not len(body.cells):
        raise InputError(
            f"{path}, row {sheet.header_row}: there are no rows under this header. Add some."
        )
    layout = sheet.delimiter, sheet.header_row, sheet.item
    return Table(path, tuple(sheet.header), columns, tuple(ignored), *body, *layout)


def refuse_uncomputed(table: Table, positions: Sequence[int]) -> None:
    """Raise for a workbook's formula with no value, in the columns that are read."""
    for position in positions if table.stored is not None else ():
        if (found := table.cells[:, position] == UNCOMPUTED).any():
            raise uncomputed_error(table.path, int(table.row_numbers[found.argmax()]), position)


def note_unread(table: Table, ignored: Sequence[str]) -> None:
    """Name the `ignored` columns, and those that hold something under no header."""
    unnamed = [at for at, cell in enumerate(table.header) if not cell.strip()]
    unread = [
        *map(quoted, ignored),
        *(f"{at + 1} (no header)" for at in unnamed if (table.cells[:, at] != "").any()),
    ]
    if unread:
        more = f" and {len(unread) - _MOST_NAMED:,} more" if len(unread) > _MOST_NAMED else ""
        note(
            f"{table.path}, row {table.header_row}: ignoring the column{'s' * (len(unread) > 1)} "
            f"{', '.join(unread[:_MOST_NAMED])}{more}."
        )
