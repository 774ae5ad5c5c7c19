"""A sheet's rows as one array of text, which takes 16 bytes for a short cell."""

from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.dtypes import StringDType

from m2msched.core.arrays import Flags, Ints
from m2msched.core.errors import InputError
from m2msched.tables.headers import FORMULA_GUARD
from m2msched.tables.sheets import Sheet
from m2msched.tables.workbooks import Stored
from m2msched.text import limits
from m2msched.text.notes import note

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
            stored.append(np.array([[type(cell) is Stored for cell in row] for row in chunk])[kept])
        first += len(chunk)
    if sheet.may_be_cut and short == first - 1 and short > sheet.header_row + _REGULAR:
        raise InputError(
            f"{path}, row {short}: the file is cut short within this row. Mend or remove the row."
        )
    if short:
        note(f"{path}, row {short}: fewer cells than the header. Those missing count as empty.")
    flags = np.concatenate(stored) if sheet.is_workbook else None
    return Body(np.concatenate(blocks), np.concatenate(numbers), flags)
