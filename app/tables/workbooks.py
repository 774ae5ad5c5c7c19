"""The sheets of an .xlsx workbook, as rows of text.

Three things must survive the change to text. A cell that is stored as a number becomes a
`NumericCell`, so that 1.234 is never taken for a thousand. A formula that has no value becomes
UNCOMPUTED, so that it is never taken for an empty cell, which would mean no traffic. Libraries that
write workbooks leave their formulas so, for a spreadsheet to compute when it opens the file. And a
cell that is merged into another starts with MERGED, as it looks filled and is stored as empty.
"""

import io
import re
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from typing import Any

from m2msched.core.errors import InputError
from m2msched.text import limits

UNCOMPUTED = "=(never computed)"
"""The text of a cell whose formula has no value."""
MERGED = "=(merged) "
"""How the text of a cell starts that is merged into another. Their range follows, as in C2:C4."""

_MERGE = re.compile(rb"""<(?:\w+:)?mergeCell ref=["']([A-Z]+\d+:[A-Z]+\d+)""")
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
"""The XML tag of a formula, in a worksheet."""
_AWAITS_CALCULATION = re.compile(rb"fullCalcOnLoad=[\"'](?:1|true)")
"""A workbook's request to be recalculated. Its formulas' values may then be a placeholder of 0."""


class NumericCell(str):
    """A number that a workbook holds as one, so that its point is a decimal point."""

    __slots__ = ()


def worksheets(data: bytes, path: Path) -> list[Iterator[list[str]]]:
    """Give the rows of each visible sheet, with formulas as their values."""
    with _explained(path):
        has_formulas, awaits_calculation = _inspect(data, path)
        sheets = _visible_sheets(data, values=True)
        # openpyxl gives either values or formulas, so it reads the file twice.
        with_formulas = _visible_sheets(data, values=False) if has_formulas else []
        found = []
        for at, sheet in enumerate(sheets):
            if has_formulas:
                formulas = with_formulas[at].iter_rows()
                values = _computed(sheet.iter_rows(), formulas, awaits_calculation)
            else:
                values = sheet.iter_rows(values_only=True)
            rows = _texts(values, path)
            ranges = _merged_ranges(sheet)
            found.append(_marking_merged(rows, ranges) if ranges else rows)
        return found


def is_workbook(data: bytes) -> bool:
    """Tell whether a file is an .xlsx workbook, or a damaged ZIP archive that may have been one."""
    if not data.startswith(b"PK\x03\x04"):
        return False
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            return "[Content_Types].xml" in archive.namelist()
    except Exception:  # Opening it as a workbook will say what is wrong.
        return True


def merged_error(path: Path, cell: str) -> InputError:
    """Make the error for a cell that starts with MERGED."""
    return InputError(
        f"{path}, cells {cell.removeprefix(MERGED)}: these are merged, so their value may be meant "
        "for each or for all together. Unmerge them, and give each cell its own."
    )


def uncomputed_error(path: Path, row: int, position: int) -> InputError:
    """Make the error for a cell that holds UNCOMPUTED, which it names as in B7."""
    from openpyxl.utils import get_column_letter

    return InputError(
        f"{path}, cell {get_column_letter(position + 1)}{row}: a formula that was never computed. "
        "Open the workbook in a spreadsheet, recalculate it, and save it."
    )


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    """Turn any failure to read the workbook into an InputError."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever its parsers raise.
        cause = " ".join(str(error).split())
        raise InputError(
            f"{path}: not a readable .xlsx workbook ({cause}). Save it as CSV."
        ) from error


def _inspect(data: bytes, path: Path) -> tuple[bool, bool]:
    """Check the archive, and tell if it has formulas and if they still await calculation.

    This searches the raw XML, which is far quicker than parsing it.
    """
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = archive.namelist()
        if "[Content_Types].xml" not in names:
            raise InputError(f"{path}: this is a ZIP archive, which is not read. Unpack it.")
        if sum(entry.file_size for entry in archive.infolist()) > limits.TABLE_BYTES:
            megabytes = limits.TABLE_BYTES // 10**6
            raise InputError(f"{path}: unpacks to over the limit of {megabytes:,} MB. Save as CSV.")

        def holds(part: str, pattern: re.Pattern[bytes]) -> bool:
            return any(pattern.search(archive.read(name)) for name in names if part in name)

        return holds("worksheets/", _FORMULA), holds("workbook", _AWAITS_CALCULATION)


def _visible_sheets(data: bytes, values: bool) -> list[Any]:
    """Open the sheets that a user sees, with each formula as its stored value or as itself."""
    import openpyxl  # Here, as it is slow to load and most tables are text.

    with warnings.catch_warnings(action="ignore"):  # They concern styles, which are not read.
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values)
    sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    for sheet in sheets:
        sheet.reset_dimensions()  # Some programs record a wrong size, which cuts rows off.
    return sheets


def _merged_ranges(sheet: Any) -> list[str]:
    """List a sheet's merged ranges, which openpyxl does not give when it reads row by row."""
    with sheet._get_source() as source:
        return [found.decode() for found in _MERGE.findall(source.read())]


def _marking_merged(rows: Iterable[list[str]], ranges: Sequence[str]) -> Iterator[list[str]]:
    """Put MERGED into the cells that show another's value. An empty row stays empty."""
    from openpyxl.utils import range_boundaries

    starting = defaultdict(list)
    for name in ranges:
        left, top, right, bottom = (bound or 0 for bound in range_boundaries(name))
        starting[top].append((name, left - 1, min(right, limits.TABLE_COLUMNS), bottom))

    covering: list[tuple[str, int, int, int]] = []
    for number, row in enumerate(rows, start=1):
        covering = [each for each in covering if each[-1] >= number]
        covering += [each for each in starting.get(number, ()) if any(row[each[1] : each[1] + 1])]
        for name, start, end, _ in covering if row else ():
            row += [""] * (end - len(row))
            row[start:end] = [cell or MERGED + name for cell in row[start:end]]
        yield row


def _computed(
    values: Iterable[Sequence[Any]], formulas: Iterable[Sequence[Any]], awaits_calculation: bool
) -> Iterator[list[object]]:
    """Give the rows' values, with UNCOMPUTED for a formula that has none but a placeholder."""
    from openpyxl.utils import range_boundaries

    for cells, sources in zip(values, formulas, strict=True):
        row = [cell.value for cell in cells]
        for at, (cell, source) in enumerate(zip(cells, sources, strict=True)):
            if source.data_type != "f":
                continue
            # A formula that gave an empty text has no value either, but has the type "str".
            is_missing = cell.value is None and cell.data_type != "str"
            is_placeholder = awaits_calculation and not cell.value
            if is_missing or is_placeholder:
                # An array formula is written in its first cell only, and fills a range.
                width = 1
                if filled_range := getattr(source.value, "ref", None):
                    _, _, last_column, _ = range_boundaries(filled_range)
                    width = max(1, min(last_column or 0, limits.TABLE_COLUMNS) - at)
                row[at : at + width] = [UNCOMPUTED] * width
        yield row


def _texts(rows: Iterable[Sequence[object]], path: Path) -> Iterator[list[str]]:
    """Turn each row's values into text, without the empty cells at its end."""
    with _explained(path):
        for row in rows:
            texts = [_text(cell) for cell in row]
            while texts and not texts[-1]:  # Formatting alone can stretch a row to the far edge.
                texts.pop()
            yield texts


def _text(cell: object) -> str:
    """Turn a value into text. A cell that is formatted as a duration gives its seconds."""
    if isinstance(cell, timedelta):
        return NumericCell(cell.total_seconds())
    if type(cell) in (int, float):
        return NumericCell(cell)
    return "" if cell is None else str(cell)
