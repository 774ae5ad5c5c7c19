"""The sheets of an .xlsx workbook, as rows of text."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from typing import Any

from m2msched.core.errors import InputError
from m2msched.text import limits

UNCOMPUTED = "=(never computed)"
"""The text of a cell whose formula has no value."""

_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_AWAITS_CALCULATION = re.compile(rb"fullCalcOnLoad=[\"'](?:1|true)")


class NumericCell(str):
    """A number that a workbook holds as one, so that its point is a decimal point."""

    __slots__ = ()


def worksheets(data: bytes, path: Path) -> list[Iterator[list[str]]]:
    """The rows of each visible sheet, with formulas as their values."""
    with _explained(path):
        has_formulas, awaits_calculation = _inspect(data, path)
        sheets = _visible(data, values=True)
        rows = [sheet.iter_rows(values_only=not has_formulas) for sheet in sheets]
        if has_formulas:  # openpyxl gives either values or formulas, so it reads the file twice.
            rows = [
                _computed(values, formulas.iter_rows(), awaits_calculation)
                for values, formulas in zip(rows, _visible(data, values=False), strict=True)
            ]
        return [_texts(each, path) for each in rows]


def uncomputed_error(path: Path, row: int, position: int) -> InputError:
    """The refusal of a cell that holds UNCOMPUTED."""
    from openpyxl.utils import get_column_letter

    return InputError(
        f"{path}, cell {get_column_letter(position + 1)}{row}: a formula that was never computed. "
        "Open the workbook in a spreadsheet, recalculate it, and save it."
    )


@contextmanager
def _explained(path: Path) -> Iterator[None]:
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
    """Whether there are formulas, and whether their writer left them for a spreadsheet to do."""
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


def _visible(data: bytes, values: bool) -> list[Any]:
    import openpyxl  # Here, as it is slow to load and most tables are text.

    with warnings.catch_warnings(action="ignore"):  # They concern styles, which are not read.
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values)
    sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    for sheet in sheets:
        sheet.reset_dimensions()  # Some programs record a wrong size, which cuts rows off.
    return sheets


def _computed(
    values: Iterable[Sequence[Any]], formulas: Iterable[Sequence[Any]], awaits_calculation: bool
) -> Iterator[list[object]]:
    """The rows' values, with UNCOMPUTED for a formula that has none, or only a placeholder."""
    from openpyxl.utils import range_boundaries

    for cells, sources in zip(values, formulas, strict=True):
        row = [cell.value for cell in cells]
        for at, (cell, source) in enumerate(zip(cells, sources, strict=True)):
            # A formula that gave an empty text has no value either, but has the type "str".
            is_missing = cell.value is None and cell.data_type != "str"
            if source.data_type == "f" and (is_missing or (awaits_calculation and not cell.value)):
                # An array formula is written in its first cell only, and fills a range.
                cover = getattr(source.value, "ref", None)
                end = min(range_boundaries(cover)[2] or 0, limits.TABLE_COLUMNS) if cover else 0
                width = max(1, end - at)
                row[at : at + width] = [UNCOMPUTED] * width
        yield row


def _texts(rows: Iterable[Sequence[object]], path: Path) -> Iterator[list[str]]:
    with _explained(path):
        for row in rows:
            texts = [_text(cell) for cell in row]
            while texts and not texts[-1]:  # Formatting alone can stretch a row to the far edge.
                texts.pop()
            yield texts


def _text(cell: object) -> str:
    if isinstance(cell, timedelta):
        return NumericCell(cell.total_seconds())
    if type(cell) in (int, float):
        return NumericCell(cell)
    return "" if cell is None else str(cell)
