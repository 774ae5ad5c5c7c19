"""The one reader of tables: aggregators, traces and conditions, as CSV or .xlsx."""

import os
from collections.abc import Sequence
from pathlib import Path

from m2msched.core.errors import InputError
from m2msched.tables.cells import read_cells
from m2msched.tables.columns import Table
from m2msched.tables.file_types import unpacked
from m2msched.tables.headers import Column, Expected, lacking
from m2msched.tables.sheets import Sheet, open_sheet
from m2msched.tables.workbooks import UNCOMPUTED, uncomputed_error
from m2msched.text import limits
from m2msched.text.decoding import read_bytes
from m2msched.text.notes import note
from m2msched.text.problems import Problems, quoted

_MOST_NAMED = 12


def read_table(
    path: str | os.PathLike[str], required: Sequence[str], optional: Sequence[str] = ()
) -> Table:
    """Read a table that has all the `required` columns and at least one row."""
    path, expected = Path(path), Expected([*required, *optional])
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
