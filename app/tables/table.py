"""The one reader of tables, and the `Table` that it gives: of aggregators, packets or conditions.

A table may have twenty million rows, so its cells are one NumPy array of strings, which takes 16
bytes for a short cell. A column of numbers is read in two ways. If every cell is a bare number,
NumPy converts them all at once. Otherwise each is parsed in Python, with its own unit, and those
that fail are reported by row and column.

What 1,234 or 1.234 means is decided for the whole table, from the cells that leave no doubt.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from itertools import accumulate, compress, islice
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.dtypes import StringDType

from m2msched.core.arrays import Flags, Floats, Ints
from m2msched.core.errors import InputError
from m2msched.tables.file_types import unpacked
from m2msched.tables.headers import FORMULA_GUARD, Column, ExpectedColumns, folded, lacking
from m2msched.tables.sheets import Sheet, open_sheet
from m2msched.tables.workbooks import (
    MERGED,
    UNCOMPUTED,
    NumericCell,
    merged_error,
    uncomputed_error,
)
from m2msched.text import limits
from m2msched.text.encodings import read_bytes
from m2msched.text.notes import note
from m2msched.text.problems import Problems, quoted, suggestion
from m2msched.text.units import (
    BYTES,
    COUNT,
    DELAY,
    PLAIN,
    POINT,
    RATE,
    SIZE,
    TRAFFIC,
    NumberMarks,
    Quantity,
    doubtful_point,
    marks_of_counts,
    marks_shown,
)

Cells: TypeAlias = np.ndarray[Any, Any]
"""An array of NumPy's strings of any length."""

CHUNK = 512
"""The rows that are Python lists at one time. With more, the garbage collector keeps sweeping."""

_NAME_COLUMNS = ("name", "class", "aggregator")
"""These prove nothing of the table's numbers, as a site may be called "1,5 km"."""
_SAMPLE = 5000
"""The rows, spread over the table, that are searched for proof of what its marks mean."""
_REGULAR_ROWS = 2
"""After this many full rows and no other, a short last row is no habit of the writer's."""
_MOST_NAMED = 12
"""The unread columns that a note lists."""
_LARGE_KINDS = (RATE, SIZE, BYTES, TRAFFIC, DELAY)
"""The quantities that people write with a mark for thousands."""
_UNKNOWN = -2
"""The index of a cell that matches no name, or several."""


class NoRows(InputError):
    """A file is well formed, but holds nothing."""


@dataclass(frozen=True, eq=False)
class Table:
    """A table's cells. Columns go by the names given to `read_table`, and rows by index from 0."""

    path: Path
    header: tuple[str, ...]
    """The headings as the file has them, with those of the columns that nothing reads."""
    columns: dict[str, Column]
    """The expected columns that the table has."""
    ignored: tuple[str, ...]
    """The headings that match no expected name."""
    cells: Cells
    """The rows under the header that are not empty, with each cell trimmed."""
    row_numbers: Ints
    """Each row's number as a spreadsheet shows it."""
    numeric: Flags | None
    """In a workbook, which cells hold a number and not text."""
    delimiter: str
    header_row: int
    item: str
    """What a message calls a row."""
    parts: tuple[Path, ...] = ()
    """The files from which it was joined, if it was."""
    part_of_row: Ints | None = None
    """Each row's index in `parts`."""

    def __len__(self) -> int:
        return len(self.cells)

    def __contains__(self, column: str) -> bool:
        return column in self.columns

    def only_rows(self, kept: Flags | Ints) -> "Table":
        """Give the table of the flagged or listed rows, which keep their numbers."""
        return replace(
            self,
            cells=self.cells[kept],
            row_numbers=self.row_numbers[kept],
            numeric=None if self.numeric is None else self.numeric[kept],
            part_of_row=None if self.part_of_row is None else self.part_of_row[kept],
        )

    def rows_by_part(self) -> list[Ints]:
        """List the rows of each of the `parts`, which need not lie together."""
        assert self.part_of_row is not None
        ends = np.cumsum(np.bincount(self.part_of_row, minlength=len(self.parts)))
        return np.split(np.argsort(self.part_of_row, kind="stable"), ends[:-1])

    # Cells as text

    def column(self, column: str) -> Cells:
        """Give a column's cells, as an array."""
        return self.cells[:, self.columns[column].position]

    def texts(self, column: str) -> list[str]:
        """Give a column's cells, as a list."""
        return list(self.column(column).tolist())

    def blank(self, column: str) -> Flags:
        """Flag a column's empty cells."""
        return np.asarray(self.column(column) == "")

    def sample(self, column: str) -> list[str]:
        """Pick some cells from all over a column, but none that a workbook holds as a number."""
        step = len(self) // _SAMPLE + 1
        cells = self.column(column)[::step].tolist()
        return list(compress(cells, self._written_as_text(column)[::step]))

    def rows(self) -> Iterator[list[str]]:
        """Give the rows with all their cells, to be written back under `header`."""
        for start in range(0, len(self), CHUNK):
            yield from self.cells[start : start + CHUNK].tolist()

    # Cells as values

    def indices(self, column: str, names: Sequence[str], blank: int | None = None) -> Ints:
        """Find each cell's index in `names`. An empty cell is `blank`, or an error if that is None.

        A cell may differ from its name in letter case or spacing, if only one name then fits.
        """
        if blank is None:
            self.refuse_blanks(column)
        index = {name: at for at, name in enumerate(names)}
        index[""] = blank or 0
        texts = self.texts(column)
        if inexact := set(texts).difference(index):
            loose: dict[str, int] = {}
            for at, name in enumerate(map(folded, names)):
                loose[name] = _UNKNOWN if name in loose else at
            index |= {text: loose.get(folded(text), _UNKNOWN) for text in inexact}
        found = np.fromiter(map(index.__getitem__, texts), np.int64, len(texts))
        self._refuse(
            found == _UNKNOWN,
            column,
            lambda cell: f"{quoted(cell)} is unknown. {suggestion(cell, names)}",
        )
        return found

    def numbers(self, column: str, kind: Quantity = PLAIN, blank: float | None = None) -> Floats:
        """Read a column of quantities. An empty cell is `blank`, or an error if that is None.

        A cell with no unit of its own has that of the header.
        """
        if blank is None:
            self.refuse_blanks(column)
        filled = ~self.blank(column)
        lacks_unit = kind.needs_unit and not self.columns[column].unit
        if lacks_unit and filled.any() and _all_bare(self.column(column)[filled]):
            raise InputError(
                f"{self.place(int(filled.argmax()), column)}: the unit is missing. Write each cell "
                f'as in "{kind.example}", or the header as "{column} ({kind.example.split()[-1]})".'
            )

        as_text = filled & self._written_as_text(column)
        as_number = filled & ~as_text
        marks = self._marks_for(column, kind)
        if marks.get(".") == "." and kind in _LARGE_KINDS:
            self._note_doubtful_point(column, kind)
        values = np.full(len(self), blank, np.float64)
        values[as_number] = self._convert(column, kind, as_number, POINT)
        values[as_text] = self._convert(column, kind, as_text, marks)
        return values

    def _convert(self, column: str, kind: Quantity, rows: Flags, marks: NumberMarks) -> Floats:
        """Read the flagged cells: all at once if they are bare numbers, and else one by one."""
        if not rows.any():
            return np.empty(0)
        cells = self.column(column)
        unit = self.columns[column].unit
        try:
            bare = _bare_numbers(cells if rows.all() else cells[rows], marks)
            with np.errstate(over="ignore"):  # Its reader refuses what is out of range.
                return bare * kind.scale(unit)
        except ValueError:  # An unknown unit in the header comes here too, and so gets a place.
            return self.parsed(column, partial(kind.parse, marks=marks, unit=unit), rows)

    def parsed(self, column: str, parse: Callable[[str], float], rows: Flags) -> Floats:
        """Read the flagged cells with `parse`. What it refuses is reported with its place."""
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

    # What the marks in numbers mean

    def _written_as_text(self, column: str) -> Flags:
        """Flag the cells whose marks are as someone wrote them: all but a workbook's numbers."""
        if self.numeric is None:
            return np.ones(len(self), np.bool_)
        return ~self.numeric[:, self.columns[column].position]

    @cached_property
    def _marks(self) -> NumberMarks:
        """What the marks mean in this table, by the evidence of all its columns of numbers."""
        columns = [name for name in self.columns if name not in _NAME_COLUMNS]
        has_commas = any(_holds(self.column(name), ",") for name in columns)
        # Semicolons come from the countries in which 1.234 is over a thousand.
        if self.delimiter != ";" and not has_commas:
            return POINT
        sample = (cell for name in columns for cell in self.sample(name))
        return marks_shown(sample, default={} if self.delimiter == ";" else POINT)

    def _marks_for(self, column: str, kind: Quantity) -> NumberMarks:
        """Say what the marks mean in one column. Counts are whole, which is further evidence."""
        if kind is not COUNT:
            return self._marks
        default = dict(self._marks)
        if self.delimiter == ",":  # Where commas part the cells, they do not mark decimals.
            default.setdefault(",", "")

        # Few counts are long enough to have a mark, so the sample alone might miss them.
        cells = self.column(column)
        has_mark = np.strings.strip(cells, "0123456789") != ""
        marked_rows = np.flatnonzero(has_mark & self._written_as_text(column))[:_SAMPLE]
        marked = [cells[row] for row in marked_rows]
        marks = marks_of_counts(self.sample(column) + marked)

        if not marks and default.get(".") == "." and marked and marked[0].endswith(".000"):
            note(
                f"{self.place(int(marked_rows[0]), column)}: {quoted(marked[0])} is read as "
                f"{marked[0].removesuffix('.000')}. If it is thousands, leave out the point."
            )
        return {**default, **marks}

    def _note_doubtful_point(self, column: str, kind: Quantity) -> None:
        """Note a cell such as 1.500, unless another in its column shows a decimal point."""
        sample = self.sample(column)
        if not any("." in cell for cell in sample) or marks_shown(sample, default={}):
            return
        unit = self.columns[column].unit or ("B" if kind is BYTES else "")
        for cell in sample:
            if doubt := doubtful_point(f"{cell} {unit}".strip() if cell[-1:].isdigit() else cell):
                row = int((self.column(column) == cell).argmax())
                note(f"{self.place(row, column)}: {doubt}")
                return

    # Errors

    def place(self, row: int, column: str) -> str:
        """Name a cell by its file, row and column, as an error starts."""
        part = "column" if self.item == "row" else "field"
        path = self.path if self.part_of_row is None else self.parts[self.part_of_row[row]]
        return f"{path}, {self.item} {self.row_numbers[row]}, {part} {quoted(column)}"

    def refuse(self, bad: Flags, column: str, problem: str) -> None:
        """Raise for the flagged rows, if any. `problem` follows the cell: "is negative. Give…"."""
        self._refuse(bad, column, lambda cell: f"{quoted(cell)} {problem}")

    def refuse_blanks(self, column: str) -> None:
        """Raise for a column's empty cells, if any."""
        self._refuse(self.blank(column), column, lambda _: "the cell is empty. Fill it in.")

    def _refuse(self, bad: Flags, column: str, problem: Callable[[str], str]) -> None:
        """Raise for the flagged rows, if any, with the `problem` of each one's cell."""
        if not bad.any():  # The table then need not even have the column.
            return
        cells = self.column(column)
        problems = Problems()
        problems.add_each(bad, lambda row: (self.place(row, column), problem(cells[row])))
        problems.stop()


def _all_bare(cells: Cells) -> bool:
    """Tell whether no cell has anything but digits, marks and signs."""
    return bool((np.strings.strip(cells, "0123456789.,+-") == "").all())


def _holds(cells: Cells, mark: str) -> bool:
    """Tell whether any cell has this character."""
    return bool((np.strings.find(cells, mark) >= 0).any())


def _bare_numbers(cells: Cells, marks: NumberMarks) -> Floats:
    """Convert cells all at once. Raise ValueError unless each is a finite, ungrouped number."""
    if marks.get(".") != "." and _holds(cells, "."):
        raise ValueError("a point may group thousands here")
    if marks.get(",") == ".":
        cells = np.strings.replace(cells, ",", ".")
    with np.errstate(over="ignore"):
        values = cells.astype(np.float64)
    if not np.isfinite(values).all():
        raise ValueError("not finite")
    return values


# From a file to a table


def read_table(
    path: str | os.PathLike[str], required: Sequence[str], optional: Sequence[str] = ()
) -> Table:
    """Read a table that has all the `required` columns and at least one row.

    It may have the `optional` ones too. Any other column is passed over, with a note.
    """
    path = Path(path)
    expected = ExpectedColumns([*required, *optional])
    data = unpacked(read_bytes(path, limits.TABLE_BYTES), path)
    sheet = open_sheet(data, path, score=expected.count)
    del data  # The sheet has the text, so the bytes need not be held while the cells are gathered.

    place = f"{path}, row {sheet.header_row}"
    columns, ignored = expected.find(sheet.header, place)
    problems = Problems()
    for name in required:
        if name not in columns:
            problems.add(place, lacking(name, ignored))
    problems.stop()

    table = gather(sheet, path, columns, ignored)
    refuse_valueless(table, [column.position for column in columns.values()])
    note_unread(table, ignored)
    return table


def gather(sheet: Sheet, path: Path, columns: dict[str, Column], ignored: Sequence[str]) -> Table:
    """Gather a sheet's rows into a table, a chunk at a time, and drop the empty ones."""
    if sheet.is_workbook and UNCOMPUTED in sheet.header:
        raise uncomputed_error(path, sheet.header_row, sheet.header.index(UNCOMPUTED))
    most_rows = min(limits.TABLE_ROWS, limits.TABLE_CELLS // len(sheet.header))

    blocks: list[Cells] = []
    row_numbers: list[Ints] = []
    numeric: list[Flags] = []
    last_row = sheet.header_row
    first_short_row = None
    while chunk := list(islice(sheet.rows, CHUNK)):
        first_row = last_row + 1
        last_row += len(chunk)
        if last_row - sheet.header_row > most_rows:
            raise InputError(
                f"{path}: over the limit of {most_rows:,} {sheet.item}s of this width. Split it."
            )
        short_row = _fit_to_header(chunk, first_row, sheet, path)
        first_short_row = first_short_row or short_row
        block = _to_cells(chunk)
        kept = (block != "").any(axis=1)
        blocks.append(block if kept.all() else block[kept])
        row_numbers.append(first_row + np.flatnonzero(kept))
        if sheet.is_workbook:
            is_numeric = [[type(cell) is NumericCell for cell in row] for row in chunk]
            numeric.append(np.array(is_numeric)[kept])

    if first_short_row is not None:
        _tell_of_short_row(first_short_row, last_row, sheet, path)
    if not any(map(len, blocks)):
        raise NoRows(
            f"{path}, row {sheet.header_row}: there are no rows under this header. Add some."
        )
    return Table(
        path=path,
        header=tuple(sheet.header),
        columns=columns,
        ignored=tuple(ignored),
        cells=np.concatenate(blocks),
        row_numbers=np.concatenate(row_numbers),
        numeric=np.concatenate(numeric) if sheet.is_workbook else None,
        delimiter=sheet.delimiter,
        header_row=sheet.header_row,
        item=sheet.item,
    )


def _fit_to_header(chunk: list[list[str]], first_row: int, sheet: Sheet, path: Path) -> int | None:
    """Make each row as wide as the header, in place, and give the number of the first short one.

    Only in delimited text does a row's length mean anything. There a long row is refused, as a
    stray delimiter has likely moved its cells into the wrong columns.
    """
    width = len(sheet.header)
    first_short_row = None
    for at, row in enumerate(chunk):
        if len(row) == width:
            continue
        if sheet.delimiter:
            number = first_row + at
            if any(map(str.strip, row[width:])):
                raise InputError(
                    f"{path}, row {number}: {len(row)} cells under a header of {width}. Put quotes "
                    f"around any cell that holds {sheet.delimiter!r}, or add to the header."
                )
            if any(map(str.strip, row)) and any(sheet.header[len(row) :]):
                first_short_row = first_short_row or number
        chunk[at] = row[:width] + [""] * (width - len(row))
    return first_short_row


def _to_cells(chunk: list[list[str]]) -> Cells:
    """Turn rows into an array, without the spaces around a cell or the guard against a formula."""
    block = np.strings.strip(np.array(chunk, StringDType()))
    for row, position in np.argwhere(np.strings.startswith(block, "'")):
        if FORMULA_GUARD.match(block[row, position]):
            block[row, position] = block[row, position][1:]
    return block


def _tell_of_short_row(row: int, last_row: int, sheet: Sheet, path: Path) -> None:
    """Note the first short row, or refuse it if it shows that the file was cut off there."""
    if sheet.may_be_cut and row == last_row and row > sheet.header_row + _REGULAR_ROWS:
        raise InputError(
            f"{path}, row {row}: the file is cut short within this row. Mend or remove the row."
        )
    note(f"{path}, row {row}: fewer cells than the header. Those missing count as empty.")


def refuse_valueless(table: Table, positions: Sequence[int]) -> None:
    """Raise for a workbook's uncomputed formula or merged cell, in these columns."""
    if table.numeric is None:
        return
    for position in positions:
        uncomputed = table.cells[:, position] == UNCOMPUTED
        if uncomputed.any():
            row = int(table.row_numbers[uncomputed.argmax()])
            raise uncomputed_error(table.path, row, position)
        merged = np.strings.startswith(table.cells[:, position], MERGED)
        if merged.any():
            raise merged_error(table.path, table.cells[merged.argmax(), position])


def joined(tables: Sequence[Table], path: Path) -> Table:
    """Put the tables of several files under one another, with their columns matched by heading."""
    places: dict[tuple[str, int], int] = {}  # By heading, and by how often it came before.
    columns = []
    for table in tables:
        keys = [(name, table.header[:at].count(name)) for at, name in enumerate(table.header)]
        columns.append([places.setdefault(key, len(places)) for key in keys])
    lengths = list(map(len, tables))
    if sum(lengths) > min(limits.TABLE_ROWS, limits.TABLE_CELLS // len(places)):
        raise InputError(f"{path}: its {sum(lengths):,} rows are over the limit. Give fewer files.")

    cells = np.zeros((sum(lengths), len(places)), StringDType())
    numeric = np.zeros(cells.shape, np.bool_)
    for table, positions, end in zip(tables, columns, accumulate(lengths), strict=True):
        rows = slice(end - len(table), end)
        for at, position in enumerate(positions):
            cells[rows, position] = table.cells[:, at]
        if table.numeric is not None:
            numeric[rows, positions] = table.numeric
    return replace(
        tables[0],
        path=path,
        header=tuple(name for name, _ in places),
        cells=cells,
        row_numbers=np.concatenate([table.row_numbers for table in tables]),
        numeric=numeric if any(table.numeric is not None for table in tables) else None,
        header_row=0,
        parts=tuple(table.path for table in tables),
        part_of_row=np.repeat(np.arange(len(tables)), lengths),
    )


def note_unread(table: Table, ignored: Sequence[str]) -> None:
    """Name the `ignored` columns, and those that hold something under no heading."""
    unread = [quoted(heading) for heading in ignored]
    for position, heading in enumerate(table.header):
        if not heading.strip() and (table.cells[:, position] != "").any():
            unread.append(f"{position + 1} (no header)")
    if not unread:
        return
    noun = "columns" if len(unread) > 1 else "column"
    named = ", ".join(unread[:_MOST_NAMED])
    if len(unread) > _MOST_NAMED:
        named += f" and {len(unread) - _MOST_NAMED:,} more"
    row = f", row {table.header_row}" if table.header_row else ""
    note(f"{table.path}{row}: ignoring the {noun} {named}.")
