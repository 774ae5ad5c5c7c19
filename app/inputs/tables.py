"""The one reader of tables: aggregators, traces and conditions, as CSV or .xlsx."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.dtypes import StringDType

from m2msched.core.arrays import Flags, Floats, Ints
from m2msched.core.errors import InputError
from m2msched.inputs import limits
from m2msched.inputs.faults import Faults, quoted, suggestion
from m2msched.inputs.headers import FORMULA_GUARDS, Column, Expected, folded
from m2msched.inputs.moments import parse_moment
from m2msched.inputs.notes import note
from m2msched.inputs.numerals import POINT, Marks, marks_shown
from m2msched.inputs.sheets import Sheet, open_sheet
from m2msched.inputs.units import DURATION, PLAIN, Quantity

Cells: TypeAlias = np.ndarray[Any, StringDType]

_CHUNK = 4096


@dataclass(frozen=True, eq=False)
class Table:
    """A table's cells. Columns go by the names given to `read_table`, and rows by index from 0."""

    path: Path
    header: tuple[str, ...]
    """As the file has it, with the columns that nothing reads."""
    columns: dict[str, Column]
    cells: Cells
    row_numbers: Ints
    """Each row's number as a spreadsheet shows it."""
    delimiter: str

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
        for start in range(0, len(self), _CHUNK):
            yield from self.cells[start : start + _CHUNK].tolist()

    def blank(self, column: str) -> Flags:
        """Which of a column's cells are empty."""
        return np.asarray(self._cells(column) == "")

    def texts(self, column: str) -> list[str]:
        """A column's cells, without the spaces around them."""
        return list(self._cells(column).tolist())

    def indices(self, column: str, names: Sequence[str], blank: int | None = None) -> Ints:
        """Each cell's index in `names`. An empty cell is `blank`, or an error if that is None."""
        index = {name: at for at, name in enumerate(names)} | {"": -2 if blank is None else blank}
        texts = self.texts(column)
        if strays := set(texts).difference(index):
            loose: dict[str, int] = {}
            for at, name in enumerate(map(folded, names)):
                loose[name] = -2 if name in loose else at
            index |= {text: loose.get(folded(text), -2) for text in strays}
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
            self._refuse(~filled, column, lambda _: "the cell is empty. Fill it in.")
        values = np.full(len(self), blank, np.float64)
        try:
            values[filled] = self._plain(cells[filled]) * kind.scale(unit)
        except ValueError:
            values[filled] = self._parsed(column, lambda cell: kind.parse(cell, self._marks, unit))
        return values

    def times(self, column: str) -> Floats:
        """Seconds: a column's own numbers, or the time since its first row if it holds dates."""
        try:
            DURATION.parse(self._cells(column)[0] or "0", {".": ".", ",": "."})
        except InputError:
            first = parse_moment(self._cells(column)[0])
            return self._parsed(column, lambda cell: (parse_moment(cell) - first).total_seconds())
        return self.numbers(column, DURATION)

    def _cells(self, column: str) -> Cells:
        return self.cells[:, self.columns[column].position]

    def _plain(self, cells: Cells) -> Floats:
        """The quick way, for bare numbers with decimal points. It raises ValueError for others."""
        values = cells.astype(np.float64)
        if self._marks.get(".") != "." or not np.isfinite(values).all():
            raise ValueError
        return values

    def _parsed(self, column: str, parse: Callable[[str], float]) -> Floats:
        problems = {}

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
    def _marks(self) -> Marks:
        columns = [self._cells(column) for column in self.columns]
        # Semicolons come from the countries in which 1.234 is over a thousand.
        if self.delimiter != ";" and all((np.strings.find(c, ",") < 0).all() for c in columns):
            return POINT
        step = len(self) // 20_000 + 1
        sample = (cell for cells in columns for cell in cells[::step].tolist())
        return marks_shown(sample, {} if self.delimiter == ";" else POINT)

    def _refuse(self, bad: Flags, column: str, problem: Callable[[str], str]) -> None:
        faults = Faults()
        faults.add_each(
            bad, lambda row: (self.place(row, column), problem(self._cells(column)[row]))
        )
        faults.stop()


def read_table(
    path: str | os.PathLike[str], required: Sequence[str], optional: Sequence[str] = ()
) -> Table:
    """Read a table that has all the `required` columns and at least one row."""
    path, names = Path(path), [*required, *optional]
    expected = Expected(names)
    sheet = open_sheet(path, expected.count)
    header = list(sheet.header)
    place, faults = f"{path}, row {sheet.header_row}", Faults()
    if len(header) > limits.TABLE_COLUMNS:
        raise InputError(f"{place}: over the limit of {limits.TABLE_COLUMNS:,} columns. Drop some.")
    columns: dict[str, Column] = {}
    extra = []
    for position, cell in enumerate(header):
        if not (match := expected.match(cell)):
            extra += [cell.strip()] if cell.strip() else []
        elif columns.setdefault(match[0], Column(position, match[1])).position != position:
            faults.add(place, f"the column {quoted(match[0])} comes twice. Keep one.")
    for name in required:
        if name not in columns:
            faults.add(place, f"no column {quoted(name)} in {quoted(header)}. Add it.")
    faults.stop()
    if extra:
        note(f"{place}: ignoring the columns {', '.join(map(quoted, extra))}.")
    cells, numbers = _body(sheet, path)
    if not len(cells):
        raise InputError(f"{place}: there are no rows under this header. Add some.")
    return Table(path, tuple(header), columns, cells, numbers, sheet.delimiter)


def _body(sheet: Sheet, path: Path) -> tuple[Cells, Ints]:
    width, first = len(sheet.header), sheet.header_row + 1
    blocks, numbers = [np.empty((0, width), StringDType())], [np.empty(0, np.int64)]
    while chunk := list(islice(sheet.rows, _CHUNK)):
        for at, row in enumerate(chunk):
            if len(row) != width:
                if sheet.delimiter and any(map(str.strip, row[width:])):
                    raise InputError(
                        f"{path}, row {first + at}: {len(row)} cells under a header of {width}. "
                        f"Put quotes around any cell that holds {sheet.delimiter!r}."
                    )
                row[:] = row[:width] + [""] * (width - len(row))
        block = np.strings.strip(np.array(chunk, StringDType()))
        for at in zip(*np.nonzero(np.strings.startswith(block, "'")), strict=True):
            if block[at].startswith(FORMULA_GUARDS):
                block[at] = block[at][1:]
        kept = (block != "").any(axis=1)
        blocks.append(block if kept.all() else block[kept])
        numbers.append(first + np.flatnonzero(kept))
        first += len(chunk)
    return np.concatenate(blocks), np.concatenate(numbers)
